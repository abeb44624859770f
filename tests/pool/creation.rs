//! Creates that are slow, fail or hang.

use std::error::Error;

use ringpool::{Event, Lease, Manager, async_trait};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use crate::backend::{Act, Backend, Call, Refused};
use crate::support::*;

#[tokio::test(start_paused = true)]
async fn full_capacity_returns_after_ten_failed_creates() {
    let (backend, events) = (Backend::new(), Journal::new());
    backend.plan(Call::Create, Act::Fail);
    let builder = backend.builder().capacity(5).on_event(events.hook());
    let pool = builder.build().unwrap();
    while backend.calls(Call::Create) < 10 {
        assert!(pool.acquire_timeout(ms(1)).await.is_err());
    }
    assert_whole(&pool, &backend, 5).await;

    let recoveries = events.pick(|event| match event {
        Event::Recovered { failures, .. } => Some(failures),
        _ => None,
    });
    assert_eq!((recoveries, pool.status().create_failures), (vec![10], 10));
    finish(pool, &backend, 5).await;
}

#[tokio::test(start_paused = true)]
async fn a_create_outlives_the_callers_who_gave_up_and_serves_a_later_one() {
    let backend = Backend::new();
    backend.plan(Call::Create, Act::Take(ms(200)));
    let builder = backend.builder().min_capacity(0).max_capacity(1);
    let pool = builder.build().unwrap();
    for _ in 0..3 {
        assert!(timeout(ms(50), pool.acquire()).await.is_err());
    }
    sleep(ms(25)).await;
    drop(timeout(ms(50), pool.acquire()).await.unwrap().unwrap());
    assert_eq!(backend.calls(Call::Create), 1);
    finish(pool, &backend, 1).await;
}

#[tokio::test(start_paused = true)]
async fn a_waiter_takes_a_returned_item_at_once_while_the_backend_admits_no_more() {
    let backend = Backend::new();
    backend.books().admits = Some(2);
    let pool = warm(backend.builder().max_capacity(10)).await;
    let mut held = hold(&pool, 2).await;
    let third = spawn_acquire(&pool);
    sleep(secs(2)).await;
    assert!(backend.calls(Call::Create) > 2);

    held.pop();
    let lease = third.await.unwrap().unwrap();
    assert_eq!(Lease::elapsed(&lease), secs(2));
    drop((lease, held));
    finish(pool, &backend, 10).await;
}

#[tokio::test(start_paused = true)]
async fn hung_creates_are_cancelled_at_the_factory_timeout_and_tried_again() {
    let backend = Backend::new();
    backend.plan(Call::Create, Act::Hang);
    let builder = backend.builder().capacity(4).factory_timeout(secs(2));
    let pool = builder.build().unwrap();
    let caller = spawn_acquire(&pool);
    run_others().await;
    assert_eq!(backend.live(), 4);
    backend.heal();

    let waited = Lease::elapsed(&caller.await.unwrap().unwrap());
    assert!((secs(2)..ms(2_020)).contains(&waited), "{waited:?}");
    let failure = pool.status().last_error.unwrap();
    assert_eq!(failure.to_string(), "create failed: timed out after 2s");
    finish(pool, &backend, 4).await;
}

#[tokio::test(start_paused = true)]
async fn a_timeout_carries_the_factorys_error_only_while_creation_fails() {
    for sizing in Sizing::ALL {
        let backend = Backend::new();
        backend.plan(Call::Create, Act::Fail);
        let pool = sizing.builder(&backend, [1, 1, 2]).build().unwrap();
        let error = pool.acquire().await.unwrap_err();
        let cause = error.source().and_then(|cause| cause.downcast_ref());
        assert_eq!(cause, Some(&Refused(Call::Create)));
        assert!(error.to_string().ends_with("refused a Create"), "{error}");

        assert_whole(&pool, &backend, 2).await;
        let held = hold(&pool, 2).await;
        let error = pool.acquire().await.unwrap_err();
        assert!(error.is_timeout() && error.source().is_none(), "{error}");
        drop(held);
        finish(pool, &backend, 2).await;
    }
}

#[tokio::test(start_paused = true)]
async fn an_outage_gets_one_probe_at_a_time_and_then_a_quick_ramp() {
    for limits in [[25, 25, 25], [1, 1, 25], [0, 0, 25]] {
        let backend = Backend::new();
        // Refusals take time, so that attempts could overlap.
        backend.books().admits = Some(0);
        backend.plan(Call::Create, Act::Take(ms(20)));
        let pool = Sizing::Adaptive.builder(&backend, limits).build().unwrap();
        let mut callers = JoinSet::new();
        for _ in 0..500 {
            let pool = pool.clone();
            callers.spawn(async move {
                loop {
                    if let Ok(lease) = pool.acquire_timeout(ms(700)).await {
                        return lease;
                    }
                }
            });
        }
        sleep(ms(100)).await;
        backend.take_most_at_once(Call::Create);
        sleep(secs(10)).await;
        assert_eq!(backend.take_most_at_once(Call::Create), 1);
        let attempts = backend.calls(Call::Create);
        assert!((10..40).contains(&attempts), "{attempts} attempts");

        backend.books().admits = None;
        sleep(ms(1_500)).await;
        assert_eq!(backend.created(), 25, "{limits:?}");
        callers.shutdown().await;
        finish(pool, &backend, 25).await;
    }
}

#[tokio::test(start_paused = true)]
async fn creates_run_side_by_side_up_to_create_concurrency() {
    for (setting, at_once, rounds) in [(None, 8, 3), (Some(3), 3, 8)] {
        let backend = Backend::new();
        backend.plan(Call::Create, Act::Take(ms(100)));
        let mut builder = backend.builder().capacity(24);
        if let Some(creates) = setting {
            builder = builder.create_concurrency(creates);
        }
        let began = Instant::now();
        let pool = warm(builder).await;
        assert_eq!(began.elapsed(), ms(100) * rounds);
        assert_eq!(backend.take_most_at_once(Call::Create), at_once);
        finish(pool, &backend, 24).await;
    }
}

#[tokio::test(start_paused = true)]
async fn each_new_item_is_lent_as_soon_as_it_exists() {
    let backend = Backend::new();
    backend.plan(Call::Create, Act::Take(ms(100)));
    let builder = backend.builder().capacity(3).create_concurrency(1);
    let pool = builder.build().unwrap();
    let waits: Vec<_> = hold(&pool, 3).await.iter().map(Lease::elapsed).collect();
    assert_eq!(waits, [ms(100), ms(200), ms(300)]);
    finish(pool, &backend, 3).await;
}

#[tokio::test(start_paused = true)]
async fn items_that_are_born_broken_count_as_failed_creates() {
    struct Stillborn(Backend);

    #[async_trait]
    impl Manager for Stillborn {
        type Item = crate::backend::Item;

        async fn create(&self) -> Result<Self::Item, ringpool::BoxError> {
            self.0.create().await
        }

        fn is_broken(&self, item: &Self::Item) -> bool {
            item.id <= 15
        }

        async fn destroy(&self, item: Self::Item) {
            self.0.destroy(item).await;
        }
    }

    let backend = Backend::new();
    let builder = repeatable("test").manager(Stillborn(backend.clone()));
    let pool = builder.capacity(1).build().unwrap();
    let error = pool.acquire_timeout(secs(1)).await.unwrap_err();
    assert!(error.to_string().contains("new item broken"), "{error}");
    assert!(backend.created() < 12, "{} made", backend.created());
    finish(pool, &backend, 1).await;
}
