//! The renewing task's start and end.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use ringpool::Budget;
use tokio::runtime::{Builder, Runtime};
use tokio::time::sleep;

use super::{Fleet, Link, Replica, Store, TOTAL, secs};

fn paused_runtime() -> Runtime {
    let mut builder = Builder::new_current_thread();
    builder.enable_time().start_paused(true).build().unwrap()
}

#[test]
fn a_budget_made_outside_a_runtime_starts_with_its_pool_and_outlives_that_runtime() {
    let store = Store::new();
    let replica = Replica::start(&Arc::default(), TOTAL, Link::to(&store));
    let lease = paused_runtime().block_on(replica.pool.acquire()).unwrap();

    let (before, start) = (store.requests.load(Relaxed), Instant::now());
    while store.requests.load(Relaxed) == before {
        assert!(start.elapsed() < secs(30.0), "the lease is not renewed");
        thread::sleep(Duration::from_millis(5));
    }
    drop(lease);
}

#[test]
fn a_task_that_held_nothing_resumes_on_the_next_runtime() {
    let store = Store::new();
    let start = async { Replica::start(&Arc::default(), TOTAL, Link::to(&store)) };
    let replica = paused_runtime().block_on(start);
    paused_runtime().block_on(async {
        drop(replica.pool.acquire().await.unwrap());
        replica.stop().await;
    });
}

#[tokio::test(start_paused = true)]
async fn a_budget_with_no_pool_takes_no_share_and_its_task_ends_with_it() {
    let mut fleet = Fleet::settled(1).await;
    let unused = Budget::shared("orders", 1, Link::to(&fleet.store));
    sleep(secs(10.0)).await;
    assert_eq!(
        (fleet.connections(), unused.status().limit),
        (vec![TOTAL], 0)
    );

    drop(unused);
    fleet.stop(0).await;
    // The thread that publishes metrics holds each budget for a moment, on the real clock.
    let start = Instant::now();
    while Arc::strong_count(&fleet.store) > 1 {
        assert!(start.elapsed() < secs(30.0), "the task has not ended");
        sleep(secs(1.0)).await;
    }
}
