//! Steps between the three capacities.

use ringpool::{Builder, Lease, Pool, Scale, ScaleError};
use tokio::time::sleep;

use crate::backend::{Act, Backend, Call, Item};
use crate::support::*;

fn tolerating(faults: u32, backend: &Backend, limits: [usize; 3]) -> Builder<Item> {
    let builder = Sizing::AcquireFault.builder(backend, limits);
    builder
        .autoscale_acquire_fault(faults)
        .scale_timer(20, secs(2))
}

fn steps(pool: &Pool<Item>) -> Vec<usize> {
    let changes = pool.target_changes();
    changes.iter().rev().map(|change| change.to).collect()
}

#[tokio::test(start_paused = true)]
async fn a_miss_is_one_fault_and_each_ten_milliseconds_of_waiting_another() {
    for faults in [0, 1, 5, 30] {
        let backend = Backend::new();
        let pool = warm(tolerating(faults, &backend, [2, 2, 6])).await;
        let held = hold(&pool, 2).await;
        let lease = pool.acquire().await.unwrap();
        assert_eq!(Lease::elapsed(&lease), ms(10) * faults);
        drop((lease, held));
        run_others().await;
        assert_eq!(backend.live(), 6);
        finish(pool, &backend, 6).await;
    }
}

#[tokio::test(start_paused = true)]
async fn the_size_steps_through_each_tier_down_and_up() {
    let backend = Backend::new();
    let pool = warm(tolerating(2, &backend, [2, 5, 9])).await;
    sleep(ms(1_900)).await;
    assert_eq!(backend.live(), 5);
    sleep(ms(300)).await;
    assert_eq!(backend.live(), 2);

    for (callers, size) in [(3, 5), (6, 9)] {
        drop(hold(&pool, callers).await);
        run_others().await;
        assert_eq!(backend.live(), size);
    }
    for size in [5, 2] {
        sleep(ms(2_200)).await;
        assert_eq!(backend.live(), size);
    }
    assert_eq!(steps(&pool), [2, 5, 9, 5, 2]);
    finish(pool, &backend, 9).await;
}

#[tokio::test(start_paused = true)]
async fn the_median_use_decides_a_step_down_and_not_the_peak() {
    for (busy, size) in [(ms(700), 2), (ms(1_300), 6)] {
        let backend = Backend::new();
        let pool = warm(tolerating(0, &backend, [2, 6, 6])).await;
        let held = hold(&pool, 6).await;
        sleep(busy).await;
        drop(held);
        sleep(ms(2_200) - busy).await;
        assert_eq!(backend.live(), size);
        finish(pool, &backend, 6).await;
    }
}

#[tokio::test(start_paused = true)]
async fn faults_add_up_within_a_window_but_not_across_windows() {
    for (gap, size) in [(ms(100), 4), (secs(5), 1)] {
        let backend = Backend::new();
        let pool = warm(tolerating(3, &backend, [1, 1, 4])).await;
        let held = pool.acquire().await.unwrap();
        for _ in 0..4 {
            sleep(gap).await;
            let _ = pool.acquire_timeout(ms(2)).await;
        }
        assert_eq!(backend.created(), size);
        drop(held);
        finish(pool, &backend, 4).await;
    }
}

#[tokio::test(start_paused = true)]
async fn faults_that_wake_an_unused_pool_count_in_full() {
    let backend = Backend::new();
    let builder = tolerating(5, &backend, [1, 1, 4]).check_after_idle(secs(3_600));
    let pool = warm(builder).await;
    sleep(secs(10)).await;
    let waits: Vec<_> = hold(&pool, 2).await.iter().map(Lease::elapsed).collect();
    assert_eq!(waits, [ms(0), ms(50)]);
    finish(pool, &backend, 4).await;
}

#[tokio::test(start_paused = true)]
async fn a_waiters_faults_outlast_the_window() {
    let backend = Backend::new();
    let pool = warm(tolerating(300, &backend, [1, 1, 2])).await;
    assert_eq!(Lease::elapsed(&hold(&pool, 2).await[1]), secs(3));
    finish(pool, &backend, 2).await;
}

#[tokio::test(start_paused = true)]
async fn an_empty_pool_grows_for_its_first_caller_however_many_faults_it_tolerates() {
    let backend = Backend::new();
    let pool = warm(tolerating(u32::MAX, &backend, [0, 0, 3])).await;
    assert_eq!(Lease::elapsed(&pool.acquire().await.unwrap()), ms(0));
    finish(pool, &backend, 3).await;
}

#[tokio::test(start_paused = true)]
async fn lock_when_scaling_holds_newcomers_during_a_step_but_serves_the_waiter() {
    let backend = Backend::new();
    let builder = tolerating(0, &backend, [1, 1, 4]).lock_when_scaling();
    let pool = warm(builder.create_concurrency(1)).await;
    backend.plan(Call::Create, Act::Take(ms(100)));
    let held = hold(&pool, 2).await;
    assert_eq!(Lease::elapsed(&held[1]), ms(100));
    drop(held);
    assert_eq!(Lease::elapsed(&pool.acquire().await.unwrap()), ms(200));
    finish(pool, &backend, 4).await;
}

#[tokio::test(start_paused = true)]
async fn a_switch_is_refused_with_the_reason() {
    let backend = Backend::new();
    let pool = warm(tolerating(0, &backend, [1, 1, 4])).await;
    let error = pool.switch_to(Scale::Max).unwrap_err();
    assert_eq!(error, ScaleError::AcquireFaultMode);
    assert!(error.to_string().contains("autoscale_acquire_fault"));
    assert_eq!(pool.switch_for(Scale::Max, secs(1)), Err(error));
    run_others().await;
    assert_eq!(backend.live(), 1);
    finish(pool, &backend, 4).await;
}
