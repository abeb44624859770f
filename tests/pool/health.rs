//! Items that break, go stale, need a reset or are invalidated.

use std::time::Duration;

use futures_util::future::join_all;
use ringpool::{Lease, Pool};
use tokio::time::{Instant, sleep};

use crate::backend::{Act, Backend, Call};
use crate::support::*;

#[tokio::test(start_paused = true)]
async fn everyone_is_served_though_every_item_comes_back_broken() {
    for limits in [[5, 5, 5], [0, 0, 5]] {
        let backend = Backend::new();
        let pool = warm(Sizing::Adaptive.builder(&backend, limits)).await;
        let callers = (0..10).map(async |_| {
            let mut lease = pool.acquire().await.unwrap();
            assert!(!lease.broken);
            sleep(ms(10)).await;
            lease.broken = true;
        });
        join_all(callers).await;
        run_others().await;
        assert_eq!(backend.calls(Call::Destroy), 10);
        finish(pool, &backend, 5).await;
    }
}

#[tokio::test(start_paused = true)]
async fn an_item_that_breaks_while_idle_is_never_lent() {
    struct Flagged(Journal<usize>, Backend);

    #[ringpool::async_trait]
    impl ringpool::Manager for Flagged {
        type Item = crate::backend::Item;

        async fn create(&self) -> Result<Self::Item, ringpool::BoxError> {
            self.1.create().await
        }

        fn is_broken(&self, item: &Self::Item) -> bool {
            self.0.entries().contains(&item.id)
        }
    }

    let (broken, backend) = (Journal::new(), Backend::new());
    let manager = Flagged(broken.clone(), backend.clone());
    let pool = warm(Pool::builder("test").manager(manager).capacity(1)).await;
    broken.push(1);
    assert_eq!(pool.acquire().await.unwrap().id, 2);
    broken.push(2);
    assert!(pool.try_acquire().is_none());
    assert_whole(&pool, &backend, 1).await;
}

#[tokio::test(start_paused = true)]
async fn items_that_are_slow_to_destroy_still_count_toward_the_maximum() {
    for sizing in Sizing::ALL {
        let backend = Backend::new();
        backend.plan(Call::Create, Act::Take(ms(1)));
        backend.plan(Call::Destroy, Act::Take(ms(200)));
        let pool = warm(sizing.builder(&backend, [1, 3, 4])).await;
        let callers = (0..8).map(async |_| {
            for _ in 0..20 {
                Lease::invalidate(pool.acquire().await.unwrap());
            }
        });
        join_all(callers).await;
        assert!(backend.created() >= 160);
        finish(pool, &backend, 4).await;
    }
}

#[tokio::test(start_paused = true)]
async fn hung_checks_and_destroys_on_every_item_cost_about_one_check_timeout() {
    let (backend, pool) = fixed(20).await;
    sleep(secs(10)).await;
    for call in [Call::Check, Call::Reset, Call::Destroy] {
        backend.plan_for_existing(call, Act::Hang);
    }
    let lease = pool.acquire().await.unwrap();
    assert!(lease.id > 20);
    assert!(Lease::elapsed(&lease) <= ms(1_300), "{lease:?}");
    drop(lease);
    sleep(ms(1_100)).await;
    assert_eq!(backend.created(), 40);
    finish(pool, &backend, 20).await;
}

#[tokio::test(start_paused = true)]
async fn hung_resets_and_destroys_on_every_item_cost_about_one_check_timeout() {
    let backend = Backend::new();
    let pool = warm(backend.builder().capacity(20).check_timeout(ms(200))).await;
    for call in [Call::Check, Call::Reset, Call::Destroy] {
        backend.plan_for_existing(call, Act::Hang);
    }
    for mut lease in hold(&pool, 20).await {
        lease.dirty = true;
    }
    for lease in hold(&pool, 20).await {
        assert!(lease.id > 20);
        assert!(Lease::elapsed(&lease) <= ms(260), "{lease:?}");
    }
    finish(pool, &backend, 20).await;
}

#[tokio::test(start_paused = true)]
async fn only_an_item_idle_for_longer_than_check_after_idle_is_checked() {
    for (setting, limit) in [(None, ms(500)), (Some(secs(20)), secs(20))] {
        let backend = Backend::new();
        let mut builder = backend.builder().capacity(1).check_interval(Duration::MAX);
        if let Some(idle) = setting {
            builder = builder.check_after_idle(idle);
        }
        let pool = warm(builder).await;
        for round in 0..20 {
            sleep(limit / 2 + ms(round)).await;
            let lease = pool.acquire().await.unwrap();
            assert_eq!(lease.checks as u64, round, "checked too soon");
            // Time on loan is not time idle.
            sleep(limit * 2).await;
            drop(lease);
            assert_eq!(pool.acquire().await.unwrap().checks as u64, round);
            sleep(limit + ms(1)).await;
            assert_eq!(pool.acquire().await.unwrap().checks as u64, round + 1);
        }
        finish(pool, &backend, 1).await;
    }
}

#[tokio::test(start_paused = true)]
async fn check_after_idle_can_mean_always_or_never() {
    for (idle, checks) in [(Duration::ZERO, 4), (Duration::MAX, 0)] {
        let backend = Backend::new();
        let pool = warm(backend.builder().capacity(1).check_after_idle(idle)).await;
        for pause in [0, 0, 600, 0] {
            sleep(secs(pause)).await;
            drop(pool.acquire().await.unwrap());
        }
        assert_eq!(backend.calls(Call::Check), checks);
        finish(pool, &backend, 1).await;
    }
}

#[tokio::test(start_paused = true)]
async fn one_caller_has_one_item_checked_but_a_failure_has_them_all_checked() {
    let (backend, pool) = fixed(10).await;
    sleep(secs(1)).await;
    drop(pool.acquire().await.unwrap());
    assert_eq!(backend.calls(Call::Check), 1);

    sleep(secs(1)).await;
    backend.plan_for_existing(Call::Check, Act::Fail);
    assert!(pool.acquire().await.unwrap().id > 10);
    run_others().await;
    assert_eq!(backend.calls(Call::Destroy), 10);
    assert_eq!(pool.status().check_failures, 10);
    finish(pool, &backend, 10).await;
}

#[tokio::test(start_paused = true)]
async fn a_dirty_item_is_reset_before_its_next_loan_or_else_replaced() {
    let (backend, pool) = fixed(1).await;
    drop(pool.acquire().await.unwrap());
    for (act, next_id) in [(Act::Take(ms(30)), 1), (Act::Fail, 2)] {
        backend.plan(Call::Reset, act);
        pool.acquire().await.unwrap().dirty = true;
        assert!(pool.try_acquire().is_none());
        let lease = pool.acquire().await.unwrap();
        assert_eq!((lease.id, lease.dirty), (next_id, false));
    }
    assert_eq!(backend.calls(Call::Reset), 2);
    finish(pool, &backend, 1).await;
}

#[tokio::test(start_paused = true)]
async fn nothing_idle_leased_in_upkeep_or_being_created_is_lent_after_invalidate_all() {
    let (backend, pool) = fixed(5).await;
    backend.plan(Call::Create, Act::Take(ms(100)));
    backend.plan(Call::Reset, Act::Take(ms(100)));
    let [leased, replaced, mut dirty] = hold(&pool, 3).await.try_into().unwrap();
    Lease::invalidate(replaced);
    dirty.dirty = true;
    drop(dirty);
    sleep(ms(50)).await;
    assert_eq!((backend.live(), backend.created()), (5, 5));

    pool.invalidate_all();
    run_others().await;
    assert_eq!(backend.calls(Call::Destroy), 3, "idle items go at once");
    drop(leased);
    // The create that was under way ends first, and makes item 6.
    assert!(hold(&pool, 5).await.iter().all(|lease| lease.id > 6));
    finish(pool, &backend, 5).await;
}

#[tokio::test(start_paused = true)]
async fn a_detached_item_is_the_callers_and_is_replaced() {
    let (backend, pool) = fixed(1).await;
    let lease = pool.acquire().await.unwrap();
    let waiter = spawn_acquire(&pool);
    run_others().await;

    let (mine, detached_at) = (Lease::detach(lease), Instant::now());
    assert_eq!((mine.id, waiter.await.unwrap().unwrap().id), (1, 2));
    assert_eq!(detached_at.elapsed(), Duration::ZERO);
    assert_whole(&pool, &backend, 1).await;
    pool.close().await;
    assert_eq!(backend.live(), 1);
    drop(mine);
    backend.assert_each_item_destroyed_once(1);
}

#[tokio::test(start_paused = true)]
async fn a_manager_may_need_a_mutable_item_to_find_it_broken_on_return() {
    struct Draining;

    #[ringpool::async_trait]
    impl ringpool::Manager for Draining {
        type Item = Vec<&'static str>;

        async fn create(&self) -> Result<Self::Item, ringpool::BoxError> {
            Ok(vec!["new"])
        }

        fn is_broken_on_return(&self, notices: &mut Self::Item) -> bool {
            std::mem::take(notices).contains(&"fatal")
        }
    }

    let builder = repeatable("test").manager(Draining).capacity(1);
    let pool = builder.build().unwrap();
    pool.acquire().await.unwrap().push("harmless");
    assert!(pool.acquire().await.unwrap().is_empty());
    pool.acquire().await.unwrap().push("fatal");
    assert_eq!(*pool.acquire().await.unwrap(), ["new"]);
}
