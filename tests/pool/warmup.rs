//! Filling a pool before its first use.

use std::error::Error;

use ringpool::{BuildError, Scale, WarmupError};
use tokio::time::{Instant, sleep, timeout};

use crate::backend::{Act, Backend, Call, Refused};
use crate::support::*;

#[tokio::test(start_paused = true)]
async fn nothing_is_created_until_first_use() {
    let backend = Backend::new();
    let pool = backend.builder().capacity(3).build().unwrap();
    sleep(secs(60)).await;
    assert!(!pool.status().warm);
    assert_eq!(backend.calls(Call::Create), 0);

    assert!(pool.try_acquire().is_none());
    run_others().await;
    assert_eq!(backend.live(), 3);
    finish(pool, &backend, 3).await;
}

#[tokio::test(start_paused = true)]
async fn a_failed_warm_up_gives_the_last_cause_and_can_be_tried_again() {
    for sizing in Sizing::ALL {
        let backend = Backend::new();
        backend.books().admits = Some(2);
        let builder = sizing.builder(&backend, [1, 4, 9]).scale_timer(10, secs(1));
        let pool = builder.warmup_timeout(secs(3)).build().unwrap();

        let began = Instant::now();
        let error = pool.warmup().await.unwrap_err();
        assert_eq!(began.elapsed(), secs(3));
        assert!(error.source().is_some_and(|cause| cause.is::<Refused>()));
        assert!(error.to_string().contains("2 of 4 items"), "{error}");

        sleep(secs(5)).await;
        backend.heal();
        pool.warmup().await.unwrap();
        assert_eq!(backend.live(), 4, "{sizing:?}");
        assert_eq!(backend.books().most_live, 4, "{sizing:?}");
        finish(pool, &backend, 9).await;
    }
}

#[tokio::test(start_paused = true)]
async fn warm_ups_that_overlap_repeat_or_are_cancelled_make_only_the_initial_capacity() {
    for sizing in Sizing::ALL {
        let backend = Backend::new();
        backend.plan(Call::Create, Act::Take(ms(100)));
        let pool = sizing.builder(&backend, [1, 12, 20]).build().unwrap();
        assert!(timeout(ms(50), pool.warmup()).await.is_err());
        tokio::try_join!(pool.warmup(), pool.warmup()).unwrap();
        assert_eq!(backend.created(), 12);
        pool.warmup().await.unwrap();
        sleep(secs(1)).await;
        assert_eq!(backend.calls(Call::Create), 12);
        finish(pool, &backend, 20).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_warm_up_rides_out_failures_within_its_timeout() {
    let backend = Backend::new();
    backend.plan(Call::Create, Act::Fail);
    let (pool, ()) = tokio::join!(warm(backend.builder().capacity(3)), async {
        sleep(secs(28)).await;
        backend.heal();
    });
    assert_eq!(backend.live(), 3);
    finish(pool, &backend, 3).await;
}

#[tokio::test(start_paused = true)]
async fn a_failed_build_warmup_destroys_what_it_had_made() {
    let backend = Backend::new();
    backend.books().admits = Some(2);
    let began = Instant::now();
    let error = backend.builder().capacity(3).build_warmup().await;
    let error = error.unwrap_err();
    assert!(matches!(error, BuildError::Warmup(_)), "{error}");
    assert_eq!((began.elapsed(), backend.created()), (secs(30), 2));
    run_others().await;
    backend.assert_each_item_destroyed_once(0);
}

#[tokio::test(start_paused = true)]
async fn closing_ends_a_warm_up_at_once() {
    let backend = Backend::new();
    backend.plan(Call::Create, Act::Fail);
    let pool = backend.builder().build().unwrap();
    let began = Instant::now();
    let (result, ()) = tokio::join!(pool.warmup(), async {
        sleep(secs(1)).await;
        pool.close().await;
    });
    assert!(matches!(result, Err(WarmupError::Closed { .. })));
    assert_eq!(began.elapsed(), secs(1));
}

#[tokio::test(start_paused = true)]
async fn a_warm_up_leaves_a_manual_pool_at_the_size_it_was_switched_to() {
    let backend = Backend::new();
    let pool = warm(Sizing::Manual.builder(&backend, [1, 4, 8])).await;
    pool.switch_to(Scale::Exactly(2)).unwrap();
    pool.switch_for(Scale::Max, secs(1)).unwrap();
    sleep(secs(2)).await;
    pool.warmup().await.unwrap();
    assert_lends_exactly(&pool, 2).await;
    finish(pool, &backend, 8).await;
}

#[tokio::test(start_paused = true)]
async fn a_pool_that_never_filled_does_not_become_warm_by_shrinking() {
    for sizing in Sizing::ALL {
        let backend = Backend::new();
        backend.plan(Call::Create, Act::Fail);
        let pool = sizing.builder(&backend, [0, 5, 10]).build().unwrap();
        pool.warmup().await.unwrap_err();
        sleep(secs(120)).await;
        assert!(!pool.status().warm, "{sizing:?}");

        backend.heal();
        sleep(secs(2)).await;
        assert!(pool.status().warm && backend.created() == 5, "{sizing:?}");
    }
}

fn refusing_for_good() -> Backend {
    let backend = Backend::new();
    backend.books().refusals_are_permanent = true;
    backend.plan(Call::Create, Act::Fail);
    backend
}

#[tokio::test(start_paused = true)]
async fn a_warm_up_gives_up_after_three_permanent_errors() {
    // The first creates of a larger pool run side by side.
    for (capacity, attempts) in [(1, 3), (2, 3), (20, 8)] {
        let (backend, began) = (refusing_for_good(), Instant::now());
        let error = backend.builder().capacity(capacity).build_warmup().await;
        let error = error.unwrap_err();
        assert!(began.elapsed() < ms(50));
        assert!(matches!(
            error,
            BuildError::Warmup(WarmupError::Refused { .. })
        ));
        assert!(error.source().is_some_and(|cause| cause.is::<Refused>()));
        sleep(secs(60)).await;
        assert_eq!(backend.calls(Call::Create), attempts);
    }
}

fn locking_out() -> Backend {
    let backend = refusing_for_good();
    backend.books().can_be_locked_out = true;
    backend
}

#[tokio::test(start_paused = true)]
async fn a_backend_that_can_lock_an_account_sees_three_attempts_at_any_capacity() {
    for act in [Act::Fail, Act::FailInTurn(ms(1)), Act::FailInTurn(secs(3))] {
        for capacity in [1, 2, 3, 20] {
            for concurrency in [None, Some(1), Some(2), Some(20)] {
                let backend = locking_out();
                backend.plan(Call::Create, act);
                let mut builder = backend.builder().capacity(capacity);
                if let Some(creates) = concurrency {
                    builder = builder.create_concurrency(creates);
                }
                let error = builder.build_warmup().await.unwrap_err();
                assert!(matches!(
                    error,
                    BuildError::Warmup(WarmupError::Refused { .. })
                ));
                sleep(secs(60)).await;
                let attempts = backend.calls(Call::Create);
                assert_eq!(attempts, 3, "{act:?}, {capacity}, {concurrency:?}");
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_refused_warm_up_leaves_its_caller_time_to_close_the_pool() {
    let backend = locking_out();
    let pool = backend.builder().capacity(20).build().unwrap();
    pool.warmup().await.unwrap_err();
    sleep(ms(490)).await;
    assert_eq!(backend.calls(Call::Create), 3);

    backend.heal();
    sleep(ms(520)).await;
    assert_eq!(backend.live(), 20);
    finish(pool, &backend, 20).await;
}

#[tokio::test(start_paused = true)]
async fn one_login_that_works_lifts_the_limit_of_three_at_once() {
    let backend = locking_out();
    backend.plan(Call::Create, Act::Take(ms(100)));
    let (pool, ()) = tokio::join!(warm(backend.builder().capacity(20)), async {
        sleep(ms(50)).await;
        assert_eq!(backend.take_most_at_once(Call::Create), 3);
    });
    assert_eq!(backend.take_most_at_once(Call::Create), 8);
    finish(pool, &backend, 20).await;
}

#[tokio::test(start_paused = true)]
async fn creates_that_fail_one_after_another_are_not_retried_before_the_warm_up_ends() {
    let backend = refusing_for_good();
    backend.plan(Call::Create, Act::FailInTurn(ms(100)));
    let pool = backend.builder().capacity(3).build().unwrap();
    pool.warmup().await.unwrap_err();
    sleep(ms(4)).await;
    assert_eq!(backend.calls(Call::Create), 3);
    // The three count as one attempt, so the delay is still the first.
    sleep(ms(7)).await;
    assert_eq!(backend.calls(Call::Create), 4);
}

#[tokio::test(start_paused = true)]
async fn a_pool_keeps_trying_after_permanent_errors_and_each_warm_up_counts_its_own() {
    let backend = refusing_for_good();
    let pool = backend.builder().capacity(1).build().unwrap();
    for attempts in [3, 6] {
        pool.warmup().await.unwrap_err();
        assert_eq!(backend.calls(Call::Create), attempts);
    }
    assert!(pool.acquire().await.unwrap_err().is_timeout());
    backend.heal();
    pool.warmup().await.unwrap();
    finish(pool, &backend, 1).await;
}

#[tokio::test(start_paused = true)]
async fn permanent_errors_end_a_warm_up_only_if_they_come_in_a_row() {
    let backend = refusing_for_good();
    let books = backend.clone();
    let builder = backend.builder().on_error(move |_| {
        let is_third_next = books.calls(Call::Create) % 3 == 2;
        books.books().refusals_are_permanent = !is_third_next;
    });
    let error = builder.build().unwrap().warmup().await.unwrap_err();
    assert!(matches!(error, WarmupError::Timeout { .. }), "{error}");
}

#[tokio::test(start_paused = true)]
async fn what_main_prints_for_an_error_is_its_message() {
    let (backend, registry) = (refusing_for_good(), ringpool::Registry::new());
    let pool = backend.builder().build().unwrap();
    registry.register(&pool).unwrap();
    let errors: [ringpool::BoxError; 5] = [
        backend.builder().build_warmup().await.unwrap_err().into(),
        pool.warmup().await.unwrap_err().into(),
        pool.acquire().await.unwrap_err().into(),
        registry.warmup(secs(60)).await.unwrap_err().into(),
        pool.status().last_error.unwrap().into(),
    ];
    for error in errors {
        let printed = format!("{error:?}");
        assert_eq!(printed, error.to_string());
        assert!(
            printed.ends_with("the backend refused a Create"),
            "{printed}"
        );
        assert!(printed.len() < 200, "{printed}");
    }
}
