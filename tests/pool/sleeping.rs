//! A pool that is seldom used runs no rounds, and keeps its promises all the same.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::SystemTime;

use futures_util::FutureExt;
use ringpool::{Budget, Builder, Event};
use tokio::time::sleep;

use crate::backend::{Act, Backend, Call, Item};
use crate::support::*;

/// The count is of rounds, each of which reads the wall clock.
fn counted(backend: &Backend) -> (Builder<Item>, Arc<AtomicUsize>) {
    let rounds = Arc::<AtomicUsize>::default();
    let counter = Arc::clone(&rounds);
    let builder = repeatable("test").manager(backend.without_backpressure());
    let builder = builder.wall_clock(move || {
        counter.fetch_add(1, Relaxed);
        SystemTime::now()
    });
    (builder, rounds)
}

#[tokio::test(start_paused = true)]
async fn after_use_it_wakes_only_to_shrink_and_does_so_on_time() {
    for (leases, most_rounds) in [(1, 0), (50, 2)] {
        let backend = Backend::new();
        let (builder, rounds) = counted(&backend);
        let pool = builder
            .min_capacity(0)
            .budget(&Budget::new(5))
            .build()
            .unwrap();
        for _ in 0..leases {
            let _lease = pool.acquire().await.unwrap();
            run_others().await;
        }
        run_others().await;

        rounds.store(0, Relaxed);
        sleep(ms(29_900)).await;
        assert!(rounds.load(Relaxed) <= most_rounds, "{rounds:?}");
        assert_eq!(backend.live(), 1);
        sleep(ms(400)).await;
        assert_eq!(backend.live(), 0);

        rounds.store(0, Relaxed);
        sleep(secs(1200)).await;
        assert_eq!(rounds.load(Relaxed), 0);
    }
}

#[tokio::test(start_paused = true)]
async fn it_wakes_when_an_item_expires() {
    let backend = Backend::new();
    let (builder, rounds) = counted(&backend);
    let _pool = warm(builder.capacity(3).max_lifetime(secs(100))).await;
    sleep(secs(1)).await;
    rounds.store(0, Relaxed);
    sleep(secs(78)).await;
    assert_eq!((rounds.load(Relaxed), backend.created()), (0, 3));
    sleep(ms(22_100)).await;
    assert_eq!((backend.created(), backend.live()), (6, 3));
}

#[tokio::test(start_paused = true)]
async fn idle_time_counts_from_a_return_that_it_slept_until() {
    let backend = Backend::new();
    let (builder, rounds) = counted(&backend);
    let pool = builder.capacity(1).build().unwrap();
    let lease = pool.acquire().await.unwrap();
    run_others().await;
    rounds.store(0, Relaxed);
    sleep(ms(900)).await;
    assert_eq!(rounds.load(Relaxed), 0);

    drop(lease);
    sleep(ms(50)).await;
    assert_eq!(pool.acquire().await.unwrap().checks, 0);
    sleep(ms(501)).await;
    assert_eq!(pool.acquire().await.unwrap().checks, 1);
    assert_eq!(backend.calls(Call::Check), 1);
}

#[tokio::test(start_paused = true)]
async fn an_item_that_expires_on_a_long_loan_is_destroyed_at_its_return() {
    let backend = Backend::new();
    let builder = counted(&backend).0.capacity(1).max_lifetime(secs(100));
    let pool = builder.build().unwrap();
    let lease = pool.acquire().await.unwrap();
    sleep(secs(150)).await;
    drop(lease);
    run_others().await;
    assert_eq!((backend.calls(Call::Destroy), backend.created()), (1, 2));
}

#[tokio::test(start_paused = true)]
async fn it_shrinks_on_time_after_a_caller_leaves_its_item_uncollected() {
    let backend = Backend::new();
    let builder = counted(&backend).0.min_capacity(0);
    let pool = builder.max_lifetime(secs(100_000)).build().unwrap();
    let mut acquire = Box::pin(pool.acquire());
    assert!((&mut acquire).now_or_never().is_none());
    sleep(secs(1)).await;
    assert_eq!(pool.status().in_use, 1);

    drop(acquire);
    sleep(secs(31)).await;
    assert_eq!(backend.live(), 0);
}

#[tokio::test(start_paused = true)]
async fn it_wakes_to_report_the_last_failed_acquires() {
    let (backend, events) = (Backend::new(), Journal::new());
    let builder = counted(&backend).0.capacity(1);
    let pool = warm(builder.on_event(events.hook())).await;
    let _held = pool.acquire().await.unwrap();
    for _ in 0..3 {
        assert!(pool.acquire_timeout(ms(150)).await.is_err());
    }
    sleep(secs(2)).await;
    let sums = events.pick(|event| match event {
        Event::AcquiresFailed { timeouts, .. } => Some(timeouts),
        _ => None,
    });
    assert_eq!(sums, [1, 2]);
}

#[tokio::test(start_paused = true)]
async fn an_item_that_expires_before_its_waiter_collects_it_is_not_lent() {
    // Lifetimes vary, and only one in twenty ends after the last sweep.
    for _ in 0..100 {
        let backend = Backend::new();
        backend.plan(Call::Create, Act::Take(ms(900)));
        let builder = counted(&backend).0.capacity(1).max_lifetime(secs(100));
        let pool = builder.acquire_timeout(secs(200)).build().unwrap();
        let mut acquire = Box::pin(pool.acquire());
        assert!((&mut acquire).now_or_never().is_none());
        sleep(ms(100_950)).await;
        assert_eq!(acquire.await.unwrap().id, 2);
    }
}
