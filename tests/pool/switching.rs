//! Sizes and limits that are set by hand.

use ringpool::{Lease, Mode, Scale, ScaleError};
use tokio::time::{Instant, sleep, timeout};

use crate::backend::{Act, Backend, Call};
use crate::support::*;

#[tokio::test(start_paused = true)]
async fn a_manual_pool_stays_where_it_was_switched_whatever_the_demand() {
    let backend = Backend::new();
    let pool = warm(Sizing::Manual.builder(&backend, [2, 4, 8])).await;
    for (scale, size) in [
        (Scale::Max, 8),
        (Scale::Min, 2),
        (Scale::Initial, 4),
        (Scale::Exactly(7), 7),
    ] {
        pool.switch_to(scale).unwrap();
        pool.settled().await;
        assert_eq!(backend.live(), size);
        let held = hold(&pool, size).await;
        assert!(pool.acquire().await.unwrap_err().is_timeout());
        drop(held);
        sleep(secs(120)).await;
        assert_eq!(backend.live(), size);

        let status = pool.status();
        let tiers = [status.is_min_capacity(), status.is_max_capacity()];
        assert_eq!(tiers, [size == 2, size == 8]);
    }
    let targets: Vec<_> = pool.target_changes().iter().map(|step| step.to).collect();
    assert_eq!(targets, [7, 4, 2, 8]);
    finish(pool, &backend, 8).await;
}

#[tokio::test(start_paused = true)]
async fn only_the_last_of_several_switches_counts_when_leases_come_back() {
    for sizing in [Sizing::Manual, Sizing::Adaptive] {
        let backend = Backend::new();
        let pool = warm(sizing.builder(&backend, [1, 10, 10])).await;
        let held = hold(&pool, 10).await;
        for size in [2, 5, 1, 8] {
            pool.switch_to(Scale::Exactly(size)).unwrap();
            run_others().await;
        }
        drop(held);
        assert_lends_exactly(&pool, 8).await;
        assert_eq!((backend.created(), backend.live()), (10, 8));
        finish(pool, &backend, 10).await;
    }
}

#[tokio::test(start_paused = true)]
async fn shrinking_takes_idle_items_now_and_leased_ones_as_they_return() {
    let backend = Backend::new();
    let pool = warm(Sizing::Manual.builder(&backend, [1, 6, 6])).await;
    let mut held = hold(&pool, 3).await;
    pool.switch_to(Scale::Min).unwrap();
    for left in [3, 2] {
        assert!(timeout(secs(1), pool.settled()).await.is_err());
        assert_eq!(backend.live(), left);
        held.pop();
    }
    pool.settled().await;
    assert_eq!(backend.live(), 1);
    drop(held);
    finish(pool, &backend, 6).await;
}

#[tokio::test(start_paused = true)]
async fn a_slow_shrink_blocks_no_caller_even_with_lock_when_scaling() {
    let backend = Backend::new();
    backend.plan(Call::Destroy, Act::Take(ms(800)));
    let builder = Sizing::Manual.builder(&backend, [1, 6, 6]);
    let pool = warm(builder.lock_when_scaling()).await;
    pool.switch_to(Scale::Min).unwrap();
    assert_eq!(Lease::elapsed(&pool.acquire().await.unwrap()), ms(0));
    finish(pool, &backend, 6).await;
}

#[tokio::test(start_paused = true)]
async fn a_timed_switch_returns_a_manual_pool_to_its_size_by_itself_or_by_hand() {
    let backend = Backend::new();
    let pool = warm(Sizing::Manual.builder(&backend, [1, 3, 8])).await;
    pool.switch_for(Scale::Max, secs(60)).unwrap();
    sleep(ms(59_999)).await;
    assert_eq!(backend.live(), 8);
    sleep(ms(2)).await;
    assert_eq!(backend.live(), 3);

    pool.switch_for(Scale::Min, secs(60)).unwrap();
    assert_lends_exactly(&pool, 1).await;
    pool.resume_autoscale();
    assert_lends_exactly(&pool, 3).await;
    finish(pool, &backend, 8).await;
}

#[tokio::test(start_paused = true)]
async fn a_switch_overrides_adaptive_sizing_until_it_ends() {
    let backend = Backend::new();
    let pool = warm(Sizing::Adaptive.builder(&backend, [1, 1, 8])).await;
    pool.switch_to(Scale::Exactly(4)).unwrap();
    sleep(secs(300)).await;
    assert_eq!(pool.status().mode, Mode::Switched);
    assert_lends_exactly(&pool, 4).await;
    pool.resume_autoscale();
    assert_lends_exactly(&pool, 8).await;

    pool.switch_for(Scale::Max, secs(100)).unwrap();
    sleep(secs(99)).await;
    assert_eq!(backend.live(), 8);
    sleep(secs(62)).await;
    assert_eq!((backend.live(), pool.status().mode), (1, Mode::Adaptive));
    finish(pool, &backend, 8).await;
}

#[tokio::test(start_paused = true)]
async fn new_limits_apply_to_a_running_pool_in_every_mode() {
    for sizing in Sizing::ALL {
        let backend = Backend::new();
        let pool = warm(sizing.builder(&backend, [2, 2, 2])).await;
        pool.set_limits(5, 200).unwrap();
        pool.settled().await;
        assert_eq!(backend.live(), 5);
        assert_whole(&pool, &backend, 200).await;

        pool.set_limits(1, 3).unwrap();
        pool.settled().await;
        assert_eq!(backend.live(), 3);
        backend.books().most_live = 3;
        finish(pool, &backend, 3).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_refused_switch_or_limit_says_why_and_changes_nothing() {
    let backend = Backend::new();
    let pool = warm(Sizing::Manual.builder(&backend, [2, 3, 4])).await;
    for size in [1, 5, usize::MAX] {
        let error = pool.switch_to(Scale::Exactly(size)).unwrap_err();
        let text = format!("cannot switch to {size} items: the size must be from 2 to 4");
        assert_eq!(error.to_string(), text);
    }
    for (min, max) in [(5, 4), (0, 0), (0, usize::MAX)] {
        let error = pool.set_limits(min, max).unwrap_err();
        assert!(matches!(error, ScaleError::InvalidLimits { .. }), "{error}");
    }
    assert_lends_exactly(&pool, 3).await;
    finish(pool.clone(), &backend, 4).await;
    assert_eq!(pool.switch_to(Scale::Min), Err(ScaleError::Closed));
    assert_eq!(pool.set_limits(1, 2), Err(ScaleError::Closed));
}

#[tokio::test(start_paused = true)]
async fn only_with_lock_when_scaling_do_new_callers_wait_for_a_switch() {
    for (locks, wait) in [(false, ms(0)), (true, ms(300))] {
        let backend = Backend::new();
        let mut builder = Sizing::Manual.builder(&backend, [1, 1, 4]);
        if locks {
            builder = builder.lock_when_scaling();
        }
        let pool = warm(builder.create_concurrency(1)).await;
        backend.plan(Call::Create, Act::Take(ms(100)));
        pool.switch_to(Scale::Max).unwrap();
        let began = Instant::now();
        assert_eq!(pool.try_acquire().is_none(), locks);
        assert_eq!(pool.acquire_timeout(ms(50)).await.is_err(), locks);
        drop(pool.acquire().await.unwrap());
        assert_eq!(began.elapsed(), wait);
        finish(pool, &backend, 4).await;
    }
}

#[tokio::test(start_paused = true)]
async fn lock_when_scaling_does_not_hold_those_who_were_waiting_already() {
    let backend = Backend::new();
    let builder = Sizing::Manual.builder(&backend, [1, 1, 4]);
    let pool = warm(builder.lock_when_scaling().create_concurrency(1)).await;
    backend.plan(Call::Create, Act::Take(ms(100)));
    let held = pool.acquire().await.unwrap();
    let waiter = spawn_acquire(&pool);
    run_others().await;
    pool.switch_to(Scale::Max).unwrap();
    assert_eq!(Lease::elapsed(&waiter.await.unwrap().unwrap()), ms(101));
    drop(held);
    finish(pool, &backend, 4).await;
}

#[tokio::test(start_paused = true)]
async fn lock_when_scaling_lets_callers_through_when_the_switch_cannot_finish() {
    let backend = Backend::new();
    let builder = Sizing::Manual.builder(&backend, [1, 1, 4]);
    let pool = warm(builder.lock_when_scaling()).await;
    backend.plan(Call::Create, Act::Fail);
    pool.switch_to(Scale::Max).unwrap();
    assert_eq!(Lease::elapsed(&pool.acquire().await.unwrap()), ms(0));
    finish(pool, &backend, 4).await;
}

#[tokio::test(start_paused = true)]
async fn a_switch_on_a_fixed_pool_does_not_outlast_its_limits() {
    let (_backend, pool) = fixed(2).await;
    pool.switch_to(Scale::Max).unwrap();
    pool.set_limits(1, 4).unwrap();
    assert_eq!(pool.status().mode, ringpool::Mode::Adaptive);
}
