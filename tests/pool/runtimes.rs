//! Pools that outlive their runtime, or never had one.

use std::sync::{Arc, Barrier, LazyLock};
use std::task::{Context, Poll, Waker};
use std::{io, thread};

use ringpool::{AcquireError, Builder, Event, Lease, Pool, Registry, Scale, WarmupError};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::runtime::{self, Runtime};
use tokio::time::sleep;
use tokio_test::task;

use crate::backend::{Act, Backend, Call, Item, Trap};
use crate::support::*;

fn threaded_runtime() -> Runtime {
    let mut builder = runtime::Builder::new_multi_thread();
    builder.enable_time().worker_threads(2).build().unwrap()
}

/// An executor that is not tokio's.
fn poll_to_end<F: Future>(future: F) -> F::Output {
    let (mut future, began) = (std::pin::pin!(future), std::time::Instant::now());
    let mut cx = Context::from_waker(Waker::noop());
    loop {
        if let Poll::Ready(output) = future.as_mut().poll(&mut cx) {
            return output;
        }
        assert!(began.elapsed() < PATIENCE, "it never ended");
        thread::sleep(ms(1));
    }
}

#[test]
fn a_static_pool_works_on_one_runtime_after_another() {
    static BACKEND: LazyLock<Backend> = LazyLock::new(Backend::new);
    static POOL: LazyLock<Pool<Item>> =
        LazyLock::new(|| BACKEND.builder().max_capacity(4).build().unwrap());
    for _ in 0..3 {
        let (returned, spoilt) = paused_runtime().block_on(async {
            assert_whole(&POOL, &BACKEND, 4).await;
            sleep(secs(120)).await;
            assert_eq!(BACKEND.live(), 1);
            let mut leases = hold(&POOL, 2).await;
            (leases.pop(), leases.pop().unwrap())
        });
        let plain_thread = thread::spawn(|| {
            drop(returned);
            Lease::invalidate(spoilt);
        });
        plain_thread.join().unwrap();
    }
    paused_runtime().block_on(finish(POOL.clone(), &BACKEND, 4));
}

#[test]
fn items_left_from_an_ended_runtime_are_checked_before_they_are_lent() {
    let (backend, pool) = paused_runtime().block_on(fixed(3));
    backend.plan_for_existing(Call::Check, Act::Fail);
    paused_runtime().block_on(async {
        assert!(pool.acquire().await.unwrap().id > 3);
        finish(pool, &backend, 3).await;
    });
}

#[test]
fn work_that_dies_with_its_runtime_costs_no_capacity() {
    let (backend, pool) = paused_runtime().block_on(async {
        let (backend, pool) = fixed(4).await;
        let [replaced, destroyed, mut reset] = hold(&pool, 3).await.try_into().unwrap();
        backend.plan(Call::Create, Act::Hang);
        Lease::invalidate(replaced);
        sleep(secs(1)).await;
        for call in [Call::Check, Call::Reset, Call::Destroy] {
            backend.plan(call, Act::Hang);
        }
        Lease::invalidate(destroyed);
        reset.dirty = true;
        drop(reset);
        assert!(pool.acquire_timeout(ms(10)).await.is_err());
        assert_eq!((pool.status().in_upkeep, backend.live()), (3, 4));
        (backend, pool)
    });
    assert_eq!(backend.live(), 0);
    paused_runtime().block_on(assert_whole(&pool, &backend, 4));
    assert_eq!(backend.books().most_live, 4);
}

#[test]
fn a_waiter_on_another_runtime_takes_over_when_the_first_ends() {
    let (backend, first, second) = (Backend::new(), threaded_runtime(), threaded_runtime());
    backend.plan(Call::Create, Act::Hang);
    let builder = backend.builder().capacity(1).acquire_timeout(PATIENCE);
    let pool = builder.factory_timeout(PATIENCE * 2).build().unwrap();
    assert!(first.block_on(async { pool.try_acquire() }).is_none());
    let waiter = {
        let _context = second.enter();
        spawn_acquire(&pool)
    };
    eventually(|| pool.status().waiting == 1 && backend.calls(Call::Create) == 1);

    backend.heal();
    drop(first);
    assert_eq!(second.block_on(waiter).unwrap().unwrap().id, 1);
    second.block_on(assert_whole(&pool, &backend, 1));
}

#[test]
fn a_shutdown_that_cancels_jobs_under_a_running_supervisor_is_no_panic() {
    let (backend, runtime) = (Backend::new(), threaded_runtime());
    backend.plan(Call::Create, Act::Hang);
    // A hook keeps the supervisor in the middle of a round while the other worker shuts down.
    let turnstile = Arc::new(Barrier::new(2));
    let in_hook = Arc::clone(&turnstile);
    let builder = backend.builder().capacity(3).on_event(move |event| {
        if matches!(event, Event::BackpressureBegan { .. }) {
            in_hook.wait();
            in_hook.wait();
        }
    });
    let pool = builder.factory_timeout(PATIENCE).build().unwrap();
    assert!(runtime.block_on(async { pool.try_acquire() }).is_none());
    eventually(|| backend.calls(Call::Create) == 3);
    backend.books().backpressure = Some("paused".into());
    turnstile.wait();
    runtime.shutdown_background();
    eventually(|| backend.live() == 0);
    turnstile.wait();

    threaded_runtime().block_on(finish(pool, &backend, 3));
    assert_the_library_never_panicked();
}

#[test]
fn a_pool_dropped_after_its_runtime_drops_every_item_though_destructors_panic() {
    let (backend, pool) = paused_runtime().block_on(async {
        let (backend, pool) = fixed(3).await;
        for mut lease in hold(&pool, 3).await {
            lease.panics_in = Some(Trap::Destructor);
        }
        (backend, pool)
    });
    drop(pool);
    assert_eq!((backend.live(), backend.books().dropped), (0, 3));
}

#[test]
fn every_async_method_works_on_an_executor_that_is_not_tokios() {
    let backend = Backend::new();
    let builder = backend.builder().capacity(2).acquire_timeout(ms(20));
    let pool = poll_to_end(builder.build_warmup()).unwrap();
    poll_to_end(pool.settled());
    let held = poll_to_end(hold(&pool, 2));
    assert!(poll_to_end(pool.acquire()).unwrap_err().is_timeout());
    drop(held);
    poll_to_end(assert_whole(&pool, &backend, 2));
    poll_to_end(pool.close());
    backend.assert_each_item_destroyed_once(0);
}

#[test]
fn an_acquire_that_moves_off_its_runtime_still_times_out() {
    let runtime = threaded_runtime();
    let (_backend, pool) = runtime.block_on(fixed(1));
    let _held = runtime.block_on(hold(&pool, 1));
    let mut acquire = task::spawn(pool.acquire_timeout(ms(50)));
    let result = match runtime.block_on(async { acquire.poll() }) {
        Poll::Pending => poll_to_end(acquire),
        Poll::Ready(result) => result,
    };
    assert!(result.unwrap_err().is_timeout());
}

#[test]
fn an_acquire_that_outlives_its_runtime_times_out_on_the_next() {
    let (_backend, pool) = paused_runtime().block_on(fixed(1));
    let _held = paused_runtime().block_on(hold(&pool, 1));
    let mut acquire = task::spawn(pool.acquire_timeout(PATIENCE));
    assert!(paused_runtime().block_on(async { acquire.poll().is_pending() }));
    let Err(AcquireError::Timeout { waited, .. }) = paused_runtime().block_on(acquire) else {
        panic!("it did not time out");
    };
    assert!(waited >= PATIENCE);
}

#[test]
fn a_warm_up_times_out_on_an_executor_that_is_not_tokios() {
    let backend = Backend::new();
    backend.plan(Call::Create, Act::Hang);
    let builder = backend.builder().factory_timeout(PATIENCE * 2);
    let pool = builder.warmup_timeout(ms(20)).build().unwrap();
    let result = poll_to_end(pool.warmup());
    assert!(matches!(result, Err(WarmupError::Timeout { .. })));
}

#[test]
fn an_acquire_that_need_not_wait_restarts_the_upkeep() {
    let backend = Backend::new();
    let builder = backend.builder().capacity(2).check_after_idle(secs(3600));
    let (pool, mut leases) = paused_runtime().block_on(async {
        let pool = warm(builder).await;
        let leases = hold(&pool, 2).await;
        (pool, leases)
    });
    Lease::invalidate(leases.pop().unwrap());
    drop(leases);
    paused_runtime().block_on(async {
        drop(pool.acquire().await.unwrap());
        run_others().await;
        assert_eq!((backend.created(), backend.live()), (3, 2));
    });
}

#[test]
fn items_that_were_set_aside_when_the_runtime_ended_are_checked_too() {
    let backend = Backend::new();
    let builder = Sizing::Manual.builder(&backend, [1, 2, 2]);
    let pool = paused_runtime().block_on(async {
        let pool = warm(builder.check_after_idle(secs(3600))).await;
        pool.switch_to(Scale::Min).unwrap();
        assert_eq!(pool.status().set_aside, 1);
        pool
    });
    backend.plan_for_existing(Call::Check, Act::Fail);
    paused_runtime().block_on(async {
        pool.switch_to(Scale::Max).unwrap();
        assert!(hold(&pool, 2).await.iter().all(|item| item.id > 2));
    });
}

#[test]
fn a_registry_warms_up_on_an_executor_that_is_not_tokios() {
    let (backend, registry) = (Backend::new(), Registry::new());
    let pool = backend.builder().capacity(2).build().unwrap();
    registry.register(&pool).unwrap();
    poll_to_end(registry.warmup(PATIENCE)).unwrap();
    assert_eq!(backend.live(), 2);
}

/// Leases a socket made at the request of a runtime that then ends, and sends a byte through it.
fn echo_after_the_first_runtime_ends(builder: Builder<TcpStream>) -> io::Result<u8> {
    let listener = std::net::TcpListener::bind("127.0.0.1:0")?;
    let address = listener.local_addr()?;
    let server = thread::spawn(move || {
        let (stream, _) = listener.accept()?;
        io::copy(&mut &stream, &mut &stream)
    });
    let builder = builder.factory(move || TcpStream::connect(address));
    let pool = builder
        .capacity(1)
        .acquire_timeout(PATIENCE)
        .build()
        .unwrap();
    let (short, long) = (Runtime::new()?, Runtime::new()?);
    drop(short.block_on(pool.acquire()).unwrap());
    let mut lease = long.block_on(pool.acquire()).unwrap();
    drop(short);
    let echoed = long.block_on(async move {
        lease.write_u8(7).await?;
        lease.read_u8().await
    });
    long.block_on(pool.close());
    server.join().unwrap()?;
    echoed
}

#[test]
fn a_leased_socket_outlives_its_first_callers_runtime_only_with_a_dedicated_one() {
    let builder = || Pool::builder("test");
    assert!(echo_after_the_first_runtime_ends(builder()).is_err());
    let echoed = echo_after_the_first_runtime_ends(builder().dedicated_runtime());
    assert_eq!(echoed.unwrap(), 7);
}

#[test]
fn a_dedicated_runtime_ends_once_its_pool_is_dropped_and_the_leases_are_back() {
    let token = Arc::new(());
    let weak = Arc::downgrade(&token);
    let builder = Pool::builder("test").factory(move || {
        let token = weak.upgrade();
        tokio::spawn(async move {
            let _kept = token;
            std::future::pending::<()>().await;
        });
        async { Ok::<_, io::Error>(()) }
    });
    let builder = builder.capacity(1).acquire_timeout(PATIENCE);
    let pool = builder.dedicated_runtime().build().unwrap();
    let lease = threaded_runtime().block_on(pool.acquire()).unwrap();
    drop(pool);
    assert_eq!(Arc::strong_count(&token), 2);
    drop(lease);
    eventually(|| Arc::strong_count(&token) == 1);
}
