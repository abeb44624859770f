//! Closing a pool, and dropping its last handle.

use std::cell::RefCell;
use std::sync::{Arc, OnceLock};

use ringpool::{Event, Lease, Pool};
use tokio::runtime::Handle;
use tokio::task::{JoinSet, yield_now};
use tokio::time::{Instant, sleep, timeout};
use tokio_test::{assert_pending, assert_ready_err, task};

use crate::backend::{Act, Backend, Call, Item};
use crate::support::*;

fn live_tasks() -> usize {
    Handle::current().metrics().num_alive_tasks()
}

#[tokio::test(start_paused = true)]
async fn close_fails_waiters_at_once_and_returns_when_nothing_is_alive() {
    let (backend, pool) = fixed(2).await;
    backend.plan(Call::Create, Act::Take(ms(300)));
    backend.plan(Call::Destroy, Act::Take(ms(100)));
    let [held, replaced] = hold(&pool, 2).await.try_into().unwrap();
    Lease::invalidate(replaced);
    let waiter = spawn_acquire(&pool);
    sleep(ms(200)).await;

    let began = Instant::now();
    tokio::join!(pool.close(), pool.close(), async {
        assert!(waiter.await.unwrap().unwrap_err().is_closed());
        assert!(pool.acquire().await.unwrap_err().is_closed());
        assert!(pool.try_acquire().is_none());
        assert_eq!(began.elapsed(), ms(0));
        sleep(secs(10)).await;
        assert_eq!((backend.created(), backend.live()), (3, 1));
        drop(held);
    });
    assert_eq!(began.elapsed(), ms(10_100));
    backend.assert_each_item_destroyed_once(0);
    run_others().await;
    assert_eq!(live_tasks(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_waiter_who_has_not_collected_its_item_fails_too() {
    let (backend, pool) = fixed(1).await;
    let held = pool.acquire().await.unwrap();
    let mut waiter = task::spawn(pool.acquire());
    assert_pending!(waiter.poll());
    drop(held);
    assert!(timeout(ms(1), pool.close()).await.is_err());
    assert!(assert_ready_err!(waiter.poll()).is_closed());
    run_others().await;
    backend.assert_each_item_destroyed_once(0);
}

#[tokio::test(start_paused = true)]
async fn hung_work_delays_close_by_check_timeouts_only() {
    let (backend, pool) = fixed(3).await;
    let [replaced, mut dirty] = hold(&pool, 2).await.try_into().unwrap();
    backend.plan(Call::Create, Act::Hang);
    Lease::invalidate(replaced);
    run_others().await;
    backend.plan(Call::Reset, Act::Hang);
    backend.plan(Call::Destroy, Act::Hang);
    dirty.dirty = true;
    drop(dirty);
    timeout(secs(2), pool.close()).await.unwrap();
    backend.assert_each_item_destroyed_once(0);
}

#[tokio::test(start_paused = true)]
async fn closing_an_unused_pool_creates_nothing() {
    let backend = Backend::new();
    let pool = backend.builder().capacity(3).build().unwrap();
    pool.close().await;
    pool.settled().await;
    assert_eq!(backend.calls(Call::Create), 0);
    assert!(pool.status().closed);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn close_that_races_returns_and_creates_leaves_nothing_alive() {
    for round in 0..200 {
        let backend = Backend::new();
        let builder = backend.builder().capacity(4).acquire_timeout(PATIENCE);
        let pool = builder.build().unwrap();
        let mut callers = JoinSet::new();
        for number in 0..6 {
            let pool = pool.clone();
            callers.spawn(async move {
                loop {
                    match pool.acquire().await {
                        Ok(mut lease) => (lease.broken, lease.dirty) = (number < 2, number < 4),
                        Err(error) => return assert!(error.is_closed(), "{error}"),
                    }
                }
            });
        }
        for _ in 0..round {
            yield_now().await;
        }
        timeout(PATIENCE, pool.close()).await.unwrap();
        backend.assert_each_item_destroyed_once(0);
        callers.join_all().await;
    }
}

#[tokio::test(start_paused = true)]
async fn dropping_the_last_handle_ends_items_and_tasks_as_leases_return() {
    let (backend, pool) = fixed(3).await;
    let held = pool.acquire().await.unwrap();
    let other_handle = pool.clone();
    drop(pool);
    sleep(secs(10)).await;
    assert_eq!(backend.live(), 3);

    drop(other_handle);
    run_others().await;
    assert_eq!(backend.live(), 1);
    drop(held);
    run_others().await;
    backend.assert_each_item_destroyed_once(0);
    assert_eq!(live_tasks(), 0);
}

#[tokio::test(start_paused = true)]
async fn dropping_a_pool_during_warm_up_ends_items_and_tasks() {
    for act in [Act::Take(ms(100)), Act::Fail, Act::Hang] {
        let backend = Backend::new();
        backend.plan(Call::Create, act);
        let warming = backend.builder().capacity(50).build_warmup();
        assert!(timeout(ms(150), warming).await.is_err());
        let attempts = backend.calls(Call::Create);
        sleep(ms(1_001)).await;
        assert_eq!((backend.calls(Call::Create), live_tasks()), (attempts, 0));
        backend.assert_each_item_destroyed_once(0);
    }
}

#[test]
fn dropping_the_last_handle_ends_the_pools_own_thread_and_frees_its_hooks() {
    thread_local! {
        static KEPT_BY_THREAD: RefCell<Option<Arc<()>>> = const { RefCell::new(None) };
    }
    let (backend, token) = (Backend::new(), Arc::new(()));
    let kept_by_hook = Arc::clone(&token);
    let builder = backend.builder().capacity(2).acquire_timeout(PATIENCE);
    let builder = builder.on_event(move |_| KEPT_BY_THREAD.set(Some(Arc::clone(&kept_by_hook))));
    let pool = builder.build().unwrap();
    let held = pool.acquire_blocking().unwrap();
    eventually(|| Arc::strong_count(&token) >= 3);
    drop((pool, held));
    eventually(|| Arc::strong_count(&token) == 1);
    backend.assert_each_item_destroyed_once(0);
}

#[tokio::test(start_paused = true)]
async fn a_close_in_the_middle_of_a_round_starts_no_create() {
    let backend = Backend::new();
    let own_pool = Arc::new(OnceLock::<Pool<Item>>::new());
    let in_hook = Arc::clone(&own_pool);
    let builder = Sizing::Manual
        .builder(&backend, [5, 5, 10])
        .on_event(move |event| {
            if matches!(event, Event::BackpressureEnded) {
                assert_pending!(task::spawn(in_hook.get().unwrap().close()).poll());
            }
        });
    let pool = warm(builder).await;
    own_pool.set(pool.clone()).unwrap();
    backend.books().backpressure = Some("paused".into());
    sleep(secs(1)).await;
    backend.heal();
    sleep(secs(1)).await;
    assert!(pool.status().closed);
    assert_eq!(backend.calls(Call::Create), 5);
}
