//! Callers on plain threads.

use std::thread;
use std::time::{Duration, Instant};

use ringpool::{Lease, Pool};

use crate::backend::{Backend, Item};
use crate::support::*;

fn patient_pool(backend: &Backend, max: usize) -> Pool<Item> {
    let builder = backend.builder().max_capacity(max);
    builder.acquire_timeout(PATIENCE).build().unwrap()
}

#[test]
fn threads_share_a_pool_with_no_runtime_anywhere() {
    let backend = Backend::new();
    let pool = patient_pool(&backend, 3);
    thread::scope(|scope| {
        for _ in 0..6 {
            scope.spawn(|| {
                (0..200).for_each(|_| drop(pool.acquire_blocking().unwrap()));
                Lease::invalidate(pool.acquire_blocking().unwrap());
            });
        }
    });
    drop([(); 3].map(|()| pool.acquire_blocking().unwrap()));
    assert_eq!(backend.books().most_live, 3);
    drop(pool);
    eventually(|| backend.live() == 0);
    backend.assert_each_item_destroyed_once(0);
}

#[test]
fn a_blocked_thread_times_out_and_leaves_the_line() {
    let backend = Backend::new();
    let builder = backend.builder().capacity(1).acquire_timeout(ms(20));
    // A periodic check would keep the returned item from `try_acquire`.
    let pool = builder.check_interval(Duration::MAX).build().unwrap();
    let held = (0..3_000)
        .find_map(|_| pool.acquire_blocking().ok())
        .unwrap();
    let began = Instant::now();
    assert!(pool.acquire_blocking().unwrap_err().is_timeout());
    assert!(began.elapsed() >= ms(20));
    drop(held);
    assert!(pool.try_acquire().is_some());
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn threads_and_tasks_wait_in_one_line() {
    let (backend, served) = (Backend::new(), Journal::new());
    let pool = patient_pool(&backend, 1);
    let held = pool.acquire().await.unwrap();
    let mut callers = Vec::new();
    for number in 0..6 {
        let (handle, served) = (pool.clone(), served.clone());
        let note = move |_lease| served.push(number);
        callers.push(match number % 2 {
            0 => tokio::task::spawn_blocking(move || handle.acquire_blocking().map(note)),
            _ => tokio::spawn(async move { handle.acquire().await.map(note) }),
        });
        eventually(|| pool.status().waiting == number + 1);
    }
    drop(held);
    for caller in callers {
        caller.await.unwrap().unwrap();
    }
    assert_eq!(served.entries(), [0, 1, 2, 3, 4, 5]);
    finish(pool, &backend, 1).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn closing_wakes_a_blocked_thread() {
    let backend = Backend::new();
    let pool = patient_pool(&backend, 1);
    let held = pool.acquire().await.unwrap();
    let handle = pool.clone();
    let blocked = thread::spawn(move || {
        let _returned_afterwards = held;
        handle.acquire_blocking()
    });
    eventually(|| pool.status().waiting == 1);
    pool.close().await;
    assert!(blocked.join().unwrap().unwrap_err().is_closed());
    backend.assert_each_item_destroyed_once(0);
}
