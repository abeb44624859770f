//! The wait queue: order, cancellation, timeouts and limits.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use futures_util::future::join_all;
use ringpool::{AcquireError, Lease, Pool};
use tokio::task::coop::unconstrained;
use tokio::task::{JoinSet, yield_now};
use tokio::time::{Instant, sleep, timeout};
use tokio_test::{assert_pending, assert_ready_ok, task};

use crate::backend::{Act, Backend, Call};
use crate::support::*;

#[tokio::test(start_paused = true)]
async fn a_caller_who_leaves_any_place_in_line_holds_nobody_up() {
    let (backend, pool) = fixed(1).await;
    for leaver in 0..3 {
        let held = pool.acquire().await.unwrap();
        let mut line: Vec<_> = (0..3).map(|_| task::spawn(pool.acquire())).collect();
        line.iter_mut().for_each(|w| assert_pending!(w.poll()));
        drop(line.remove(leaver));
        drop(held);
        for mut waiter in line {
            assert!(waiter.is_woken());
            drop(assert_ready_ok!(waiter.poll()));
        }
    }
    finish(pool, &backend, 1).await;
}

#[tokio::test(start_paused = true)]
async fn order_and_counts_hold_however_many_callers_leave_from_the_middle() {
    let (backend, pool) = fixed(1).await;
    let mut random = fastrand::Rng::with_seed(18);
    let mut held = pool.acquire().await.unwrap();
    let mut waiters = Vec::new();
    for step in 0..4_000 {
        // The queue grows and drains by turns.
        let arrivals = if step % 400 < 200 { 7 } else { 3 };
        match random.u8(..10) {
            roll if roll < arrivals || waiters.is_empty() => {
                let mut waiter = task::spawn(unconstrained(pool.acquire()));
                assert_pending!(waiter.poll());
                waiters.push(waiter);
            }
            9 => {
                drop(held);
                held = assert_ready_ok!(waiters.remove(0).poll());
            }
            _ => drop(waiters.remove(random.usize(..waiters.len()))),
        }
        assert!(!waiters.iter().any(task::Spawn::is_woken));
        assert_eq!(pool.status().waiting, waiters.len());
    }
    drop((held, waiters));
    finish(pool, &backend, 1).await;
}

#[tokio::test(start_paused = true)]
async fn a_caller_who_leaves_just_after_the_hand_over_passes_the_item_on() {
    let (backend, pool) = fixed(1).await;
    let held = pool.acquire().await.unwrap();
    let [mut first, mut second] = [(); 2].map(|()| task::spawn(pool.acquire()));
    assert_pending!(first.poll());
    assert_pending!(second.poll());

    drop(held);
    assert!(first.is_woken() && !second.is_woken());
    drop(first);
    assert!(second.is_woken());
    assert_eq!(assert_ready_ok!(second.poll()).id, 1);
    drop(second);
    finish(pool, &backend, 1).await;
}

#[tokio::test(start_paused = true)]
async fn a_caller_who_leaves_during_slow_work_leaves_its_result_to_the_next() {
    for call in [Call::Create, Call::Check, Call::Reset] {
        let backend = Backend::new();
        backend.plan(call, Act::Take(ms(100)));
        let pool = backend.builder().capacity(1).build().unwrap();
        if call != Call::Create {
            pool.acquire().await.unwrap().dirty = call == Call::Reset;
        }
        if call == Call::Check {
            sleep(secs(1)).await;
        }
        let (first, second) = (spawn_acquire(&pool), spawn_acquire(&pool));
        sleep(ms(50)).await;
        first.abort();

        let lease = second.await.unwrap().unwrap();
        assert_eq!((lease.id, backend.calls(call)), (1, 1), "{call:?}");
        assert_eq!(Lease::elapsed(&lease), ms(100), "{call:?}");
        drop(lease);
        finish(pool, &backend, 1).await;
    }
}

/// Nothing follows the one return of each round, so a caller that missed it would time out.
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_return_that_races_a_caller_about_to_queue_is_never_missed() {
    let backend = Backend::new();
    let builder = backend
        .builder()
        .capacity(1)
        .check_after_idle(Duration::MAX);
    let pool = warm(builder.acquire_timeout(PATIENCE)).await;
    let mut held = pool.acquire().await.unwrap();
    for _ in 0..5_000 {
        tokio::spawn(async move { drop(held) });
        held = spawn_acquire(&pool).await.unwrap().unwrap();
    }
    drop(held);
    finish(pool, &backend, 1).await;
}

#[tokio::test(start_paused = true)]
async fn callers_are_served_in_arrival_order_though_the_holder_acquires_again() {
    let (backend, pool) = fixed(1).await;
    let served = Journal::new();
    let held = pool.acquire().await.unwrap();
    let mut callers = JoinSet::new();
    for number in 0..100 {
        let (pool, served) = (pool.clone(), served.clone());
        callers.spawn(async move {
            for _ in 0..3 {
                let _lease = pool.acquire().await.unwrap();
                served.push(number);
                yield_now().await;
            }
        });
        run_others().await;
    }
    drop(held);
    callers.join_all().await;
    let in_turn: Vec<_> = (0..100).cycle().take(300).collect();
    assert_eq!(served.entries(), in_turn);
    finish(pool, &backend, 1).await;
}

#[tokio::test(start_paused = true)]
async fn a_caller_whose_item_proves_unfit_keeps_its_turn() {
    let (backend, pool) = fixed(1).await;
    let held = pool.acquire().await.unwrap();
    let [mut first, mut second] = [(); 2].map(|()| task::spawn(pool.acquire()));
    assert_pending!(first.poll());
    assert_pending!(second.poll());
    drop(held);
    pool.invalidate_all();
    assert_pending!(first.poll());

    run_others().await;
    assert_pending!(second.poll());
    assert_eq!(assert_ready_ok!(first.poll()).id, 2);
    drop((first, second));
    finish(pool, &backend, 1).await;
}

#[tokio::test(start_paused = true)]
async fn overload_with_impatient_callers_destroys_nothing_and_keeps_throughput() {
    let backend = Backend::new();
    backend.plan(Call::Check, Act::Take(ms(5)));
    let pool = warm(backend.builder().capacity(6).check_after_idle(ms(0))).await;
    // Each lease takes a 5 ms check and 13 ms of work, so six items serve one caller in 3 ms.
    let mut callers = JoinSet::new();
    for _ in 0..3_000 {
        let pool = pool.clone();
        callers.spawn(async move {
            let _lease = timeout(ms(50), pool.acquire()).await.ok()?.unwrap();
            sleep(ms(13)).await;
            Some(())
        });
        sleep(ms(1)).await;
    }
    let served = callers.join_all().await.into_iter().flatten().count();
    assert!((990..1_100).contains(&served), "{served} served");
    assert_eq!((backend.created(), backend.calls(Call::Destroy)), (6, 0));
    finish(pool, &backend, 6).await;
}

#[tokio::test(start_paused = true)]
async fn a_timeout_names_the_pool_the_wait_and_the_counts() {
    let (backend, pool) = fixed(2).await;
    let held = hold(&pool, 2).await;
    let error = pool.acquire().await.unwrap_err();
    assert!(error.is_timeout() && !error.is_overloaded() && !error.is_closed());
    assert_eq!(
        error.to_string(),
        "pool \"test\" timed out after 5s waiting for an item \
         (size 2 of max 2, 2 in use, 0 idle, 0 waiting)"
    );
    assert_eq!(pool.status().timeouts, 1);
    drop(held);
    finish(pool, &backend, 2).await;
}

#[tokio::test(start_paused = true)]
async fn each_waiter_times_out_at_its_own_time() {
    for usual in [ms(3), ms(200), secs(7)] {
        let backend = Backend::new();
        let pool = warm(backend.builder().capacity(1).acquire_timeout(usual)).await;
        let held = pool.acquire().await.unwrap();
        let callers = (0..40).map(async |number| {
            sleep(ms(number * number)).await;
            let own = (number % 3 == 0).then(|| ms(500 - 10 * number));
            let began = Instant::now();
            let result = match own {
                Some(limit) => pool.acquire_timeout(limit).await,
                None => pool.acquire().await,
            };
            let Err(AcquireError::Timeout { waited, .. }) = result else {
                panic!("{result:?}");
            };
            assert_eq!([waited, began.elapsed()], [own.unwrap_or(usual); 2]);
        });
        join_all(callers).await;
        drop(held);
        finish(pool, &backend, 1).await;
    }
}

#[tokio::test(start_paused = true)]
async fn the_timeout_covers_a_cold_start_and_a_check() {
    let backend = Backend::new();
    backend.plan(Call::Create, Act::Take(ms(300)));
    backend.plan(Call::Check, Act::Take(ms(300)));
    let builder = backend.builder().capacity(1).acquire_timeout(ms(100));
    let pool = builder.build().unwrap();
    for _cold_then_stale in 0..2 {
        let began = Instant::now();
        assert!(pool.acquire().await.unwrap_err().is_timeout());
        assert_eq!(began.elapsed(), ms(100));
        sleep(secs(2)).await;
    }
    assert_eq!(backend.calls(Call::Check), 1);
    finish(pool, &backend, 1).await;
}

#[tokio::test(start_paused = true)]
async fn an_endless_timeout_waits_and_a_zero_one_takes_only_what_is_idle() {
    let (backend, pool) = fixed(1).await;
    let held = pool.acquire_timeout(Duration::ZERO).await.unwrap();
    assert_eq!(Lease::elapsed(&held), Duration::ZERO);
    let refused = pool.acquire_timeout(Duration::ZERO).await;
    assert!(refused.unwrap_err().is_timeout());

    tokio::spawn(async move {
        sleep(secs(600)).await;
        drop(held);
    });
    let lease = pool.acquire_timeout(Duration::MAX).await.unwrap();
    assert_eq!(Lease::elapsed(&lease), secs(600));
    drop(lease);
    finish(pool, &backend, 1).await;
}

#[tokio::test(start_paused = true)]
async fn past_max_waiters_an_acquire_fails_at_once_until_a_place_is_free() {
    let backend = Backend::new();
    let pool = warm(backend.builder().capacity(1).max_waiters(2)).await;
    let held = pool.acquire().await.unwrap();
    let (first, second) = (spawn_acquire(&pool), spawn_acquire(&pool));
    run_others().await;

    let began = Instant::now();
    let error = pool.acquire().await.unwrap_err();
    assert!(error.is_overloaded(), "{error}");
    assert!(error.to_string().contains("`max_waiters` (2)"), "{error}");
    assert_eq!((began.elapsed(), pool.status().overloads), (ms(0), 1));

    first.abort();
    run_others().await;
    let third = spawn_acquire(&pool);
    run_others().await;
    drop(held);
    drop(second.await.unwrap().unwrap());
    drop(third.await.unwrap().unwrap());
    finish(pool, &backend, 1).await;
}

#[tokio::test(start_paused = true)]
async fn callers_who_wait_only_for_checks_of_idle_items_are_no_overload() {
    let backend = Backend::new();
    backend.plan(Call::Check, Act::Take(ms(5)));
    let pool = warm(backend.builder().capacity(8).max_waiters(1)).await;
    sleep(secs(10)).await;
    drop(hold(&pool, 8).await);
    assert_eq!(backend.calls(Call::Check), 8);
    finish(pool, &backend, 8).await;
}

#[tokio::test(start_paused = true)]
async fn try_acquire_neither_waits_nor_checks_nor_overtakes() {
    let (backend, pool) = fixed(1).await;
    sleep(secs(10)).await;
    let held = pool.try_acquire().unwrap();
    assert_eq!(backend.calls(Call::Check), 0);
    assert!(pool.try_acquire().is_none());

    let waiter = spawn_acquire(&pool);
    run_others().await;
    drop(held);
    assert!(pool.try_acquire().is_none());
    drop(waiter.await.unwrap().unwrap());
    finish(pool, &backend, 1).await;
}

#[tokio::test(start_paused = true)]
async fn a_loop_of_acquires_that_never_wait_lets_other_tasks_run() {
    let (backend, pool) = fixed(1).await;
    let other_ran = Arc::new(AtomicBool::new(false));
    let flag = Arc::clone(&other_ran);
    tokio::spawn(async move { flag.store(true, Relaxed) });
    for _ in 0..5_000 {
        drop(pool.acquire().await.unwrap());
    }
    assert!(other_ran.load(Relaxed));
    finish(pool, &backend, 1).await;
}

#[tokio::test(start_paused = true)]
async fn a_loop_of_acquires_that_are_refused_lets_other_tasks_run() {
    let backend = Backend::new();
    let pool = warm(backend.builder().capacity(1).max_waiters(1)).await;
    let _held = pool.acquire().await.unwrap();
    let _waiter = spawn_acquire(&pool);
    run_others().await;
    let other = tokio::spawn(async {});
    for _ in 0..1_000 {
        assert!(pool.acquire().await.unwrap_err().is_overloaded());
    }
    assert!(other.is_finished());
}

#[tokio::test(start_paused = true)]
async fn handles_leases_and_futures_cross_threads_though_the_item_is_not_sync() {
    fn shared<T: Clone + Send + Sync + 'static>(value: T) -> T {
        value
    }
    fn sent<T: Send>(value: T) -> T {
        value
    }
    let cells = || async { Ok::<_, std::io::Error>(std::cell::Cell::new(1)) };
    let built = sent(Pool::builder("cells").factory(cells).build_warmup());
    let pool = shared(built.await.unwrap());
    sent(pool.warmup()).await.unwrap();
    sent(pool.settled()).await;
    let lease = sent(pool.acquire()).await.unwrap();
    std::thread::spawn(move || lease.set(2)).join().unwrap();
    assert_eq!(sent(pool.acquire_timeout(ms(1))).await.unwrap().get(), 2);
    sent(pool.close()).await;
    assert!(shared(pool.acquire().await.unwrap_err()).is_closed());
}

#[tokio::test(start_paused = true)]
async fn a_timeout_tells_the_wait_to_the_millisecond() {
    let (_backend, pool) = fixed(1).await;
    let _held = hold(&pool, 1).await;
    let error = pool.acquire_timeout(ms(1500)).await.unwrap_err();
    assert!(error.to_string().contains("after 1.5s"), "{error}");
}

#[tokio::test(start_paused = true)]
async fn elapsed_runs_until_the_caller_has_its_item_whoever_came_meanwhile() {
    let (_backend, pool) = fixed(1).await;
    let lease = pool.acquire().await.unwrap();
    let mut first = tokio_test::task::spawn(pool.acquire());
    assert!(first.poll().is_pending());
    drop(lease);
    let _newcomer = spawn_acquire(&pool);
    sleep(ms(300)).await;
    assert_eq!(ringpool::Lease::elapsed(&first.await.unwrap()), ms(300));
}
