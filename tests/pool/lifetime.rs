//! Items that grow old.

use std::time::Duration;

use ringpool::Lease;
use tokio::time::{Instant, sleep};

use crate::backend::{Act, Backend, Call};
use crate::support::*;

#[tokio::test(start_paused = true)]
async fn items_made_together_retire_apart_and_no_caller_stalls() {
    let backend = Backend::new();
    let builder = backend.builder().capacity(50).create_concurrency(50);
    let pool = warm(builder.max_lifetime(secs(100))).await;
    backend.plan(Call::Create, Act::Take(ms(200)));

    let mut retired_by_second = Vec::new();
    for _ in 0..102 {
        let before = backend.calls(Call::Destroy);
        for _ in 0..10 {
            let leases = hold(&pool, 5).await;
            assert!(leases.iter().all(|lease| Lease::elapsed(lease).is_zero()));
            sleep(ms(100)).await;
        }
        retired_by_second.push(backend.calls(Call::Destroy) - before);
    }
    assert_eq!(retired_by_second[..79], [0; 79]);
    assert_eq!(retired_by_second.iter().sum::<usize>(), 50);
    assert!(
        retired_by_second.iter().all(|&retired| retired < 20),
        "{retired_by_second:?}"
    );
    finish(pool, &backend, 50).await;
}

#[tokio::test(start_paused = true)]
async fn an_unused_pool_renews_its_items_after_thirty_minutes() {
    let (backend, pool) = fixed(3).await;
    sleep(secs(23 * 60)).await;
    assert_eq!(backend.created(), 3);
    sleep(secs(8 * 60)).await;
    assert_eq!((backend.created(), backend.live()), (6, 3));
    finish(pool, &backend, 3).await;
}

#[tokio::test(start_paused = true)]
async fn an_item_that_is_never_idle_still_retires() {
    let backend = Backend::new();
    let pool = warm(backend.builder().capacity(1).max_lifetime(secs(10))).await;
    let born = Instant::now();
    let mut held = pool.acquire().await.unwrap();
    while held.id == 1 {
        assert!(born.elapsed() <= ms(10_100));
        let next = spawn_acquire(&pool);
        sleep(ms(50)).await;
        drop(held);
        held = next.await.unwrap().unwrap();
    }
    assert!(born.elapsed() >= secs(8));
    drop(held);
    finish(pool, &backend, 1).await;
}

#[tokio::test(start_paused = true)]
async fn a_lease_outlasts_its_items_lifetime() {
    let backend = Backend::new();
    let pool = warm(backend.builder().capacity(1).max_lifetime(secs(10))).await;
    let held = pool.acquire().await.unwrap();
    sleep(secs(60)).await;
    assert_eq!(backend.calls(Call::Destroy), 0);
    drop(held);
    assert_eq!(pool.acquire().await.unwrap().id, 2);
    finish(pool, &backend, 1).await;
}

#[tokio::test(start_paused = true)]
async fn an_endless_lifetime_keeps_items_for_good() {
    let backend = Backend::new();
    let pool = warm(backend.builder().capacity(1).max_lifetime(Duration::MAX)).await;
    sleep(secs(365 * 24 * 60 * 60)).await;
    assert_eq!(pool.acquire().await.unwrap().id, 1);
    finish(pool, &backend, 1).await;
}
