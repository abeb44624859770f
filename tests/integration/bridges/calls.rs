//! Each bridge calls a manager as the manager's home pool does.

use std::error::Error;
use std::io;
use std::time::{Duration, Instant};

use ringpool::bridge::{Bb8, Deadpool, R2d2};
use ringpool::{Lease, Manager, Pool};
use tokio::time::sleep;

use crate::cases::{PATIENCE, pool_of};
use crate::recorder::{Connection, Recorder};

/// Makes three loans with `$get`, and gives the calls that they caused.
macro_rules! three_loans {
    ($recorder:ident, $get:expr) => {{
        for _ in 0..3 {
            $get.unwrap().note("use");
        }
        $recorder.calls()
    }};
}

/// The calls for three loans from a warm pool of one.
async fn bridged<M: Manager<Item = Connection>>(bridge: impl Fn(Recorder) -> M) -> Vec<String> {
    let recorder = Recorder::default();
    let pool = pool_of(1, bridge(recorder.clone())).await;
    three_loans!(recorder, pool.acquire().await)
}

#[tokio::test]
async fn a_bb8_manager_is_called_as_at_home() {
    for test in [true, false] {
        let recorder = Recorder::default();
        let home = bb8::Pool::builder().max_size(1).min_idle(1);
        let home = home.test_on_check_out(test).build(recorder.clone()).await;
        let home = home.unwrap();
        let expected = three_loans!(recorder, home.get().await);
        let bridge = |manager| match test {
            true => Bb8::new(manager),
            false => Bb8::new(manager).test_on_check_out(false),
        };
        assert_eq!(bridged(bridge).await, expected);
    }
}

#[tokio::test]
async fn an_r2d2_manager_is_called_as_at_home() {
    for test in [true, false] {
        let recorder = Recorder::default();
        let home = r2d2::Pool::builder().max_size(1).test_on_check_out(test);
        let home = home.build(recorder.clone()).unwrap();
        let expected = three_loans!(recorder, home.get());
        let bridge = |manager| match test {
            true => R2d2::new(manager),
            false => R2d2::new(manager).test_on_check_out(false),
        };
        assert_eq!(bridged(bridge).await, expected);
    }
}

#[tokio::test]
async fn a_deadpool_manager_is_called_as_at_home_and_with_the_same_metrics() {
    let counts = |recorder: &Recorder| {
        let metrics = recorder.metrics.lock();
        Vec::from_iter(
            metrics
                .iter()
                .map(|it| (it.recycle_count, it.recycled.is_some())),
        )
    };
    let (theirs, ours) = (Recorder::default(), Recorder::default());
    let home = deadpool::managed::Pool::<Recorder>::builder(theirs.clone());
    let home = home.max_size(1).build().unwrap();
    let expected = three_loans!(theirs, home.get().await);

    let began = Instant::now();
    let pool = Pool::builder("lazy").manager(Deadpool::new(ours.clone()));
    let pool = pool
        .capacity(1)
        .check_interval(Duration::MAX)
        .build()
        .unwrap();
    assert_eq!(three_loans!(ours, pool.acquire().await), expected);
    assert_eq!(counts(&ours), counts(&theirs));
    let metrics = ours.metrics.lock().clone();
    assert!(metrics[0].created >= began && metrics[1].created == metrics[0].created);
    assert!(metrics[1].recycled >= Some(metrics[1].created));

    drop(deadpool::managed::Object::take(home.get().await.unwrap()));
    drop(Lease::detach(pool.acquire().await.unwrap()));
    assert_eq!(ours.calls(), theirs.calls());
}

#[tokio::test]
async fn a_deadpool_manager_hears_of_every_object_that_leaves() {
    let recorder = Recorder::default();
    let pool = pool_of(1, Deadpool::new(recorder.clone())).await;
    pool.acquire().await.unwrap().valid = false;
    Lease::invalidate(pool.acquire().await.unwrap());
    assert_eq!(pool.acquire().await.unwrap().id, 3);
    pool.close().await;
    let mut calls = recorder.calls();
    calls.retain(|call| call.starts_with("detach"));
    assert_eq!(calls, ["detach 1", "detach 2", "detach 3"]);

    let failing = Deadpool::new(recorder.clone()).after_connect(|_| Box::pin(async { Err("no")? }));
    assert!(failing.create().await.is_err());
    assert_eq!(recorder.calls(), ["connect 4", "detach 4", "drop 4"]);
}

#[tokio::test]
async fn a_connection_that_is_broken_or_invalid_is_replaced() {
    async fn spoil_two(manager: impl Manager<Item = Connection>) {
        let pool = pool_of(1, manager).await;
        pool.acquire().await.unwrap().broken = true;
        pool.acquire().await.unwrap().valid = false;
        assert_eq!(pool.acquire().await.unwrap().id, 3);
    }
    spoil_two(Bb8::new(Recorder::default())).await;
    spoil_two(R2d2::new(Recorder::default())).await;
}

#[tokio::test]
async fn hooks_run_after_a_connect_and_ahead_of_each_test() {
    let note = |call| {
        move |connection: &mut Connection| {
            connection.note(call);
            Ok(())
        }
    };
    let bb8 = bridged(|manager| {
        Bb8::new(manager)
            .test_on_check_out(false)
            .after_connect(move |it| Box::pin(async move { note("set_up")(it) }))
            .before_acquire(move |it| Box::pin(async move { note("tidy")(it) }))
    });
    let r2d2 = bridged(|manager| {
        R2d2::new(manager)
            .test_on_check_out(false)
            .after_connect(note("set_up"))
            .before_acquire(note("tidy"))
    });
    let deadpool = bridged(|manager| {
        Deadpool::new(manager)
            .after_connect(move |it| Box::pin(async move { note("set_up")(it) }))
            .before_acquire(move |it| Box::pin(async move { note("tidy")(it) }))
    });
    let expected =
        |loan: &[&'static str]| [&["connect 1", "set_up 1"], &loan.repeat(3)[..]].concat();
    let tested = expected(&["tidy 1", "is_valid 1", "use 1", "has_broken 1"]);
    assert_eq!(bb8.await, tested);
    assert_eq!(r2d2.await, tested);
    assert_eq!(deadpool.await, expected(&["tidy 1", "recycle 1", "use 1"]));
}

#[tokio::test]
async fn a_managers_error_is_the_source_of_the_pools() {
    async fn cause(manager: impl Manager<Item = Connection>) -> io::ErrorKind {
        let pool = Pool::builder("down").manager(manager).build().unwrap();
        let began = Instant::now();
        loop {
            let error = pool.acquire_timeout(Duration::from_millis(10)).await;
            if let Some(source) = error.unwrap_err().source() {
                return source.downcast_ref::<io::Error>().unwrap().kind();
            }
            assert!(began.elapsed() < PATIENCE);
        }
    }
    let mut down = Recorder::default();
    down.refuses = true;
    let refused = io::ErrorKind::ConnectionRefused;
    assert_eq!(cause(Bb8::new(down.clone())).await, refused);
    assert_eq!(cause(Deadpool::new(down.clone())).await, refused);
    assert_eq!(cause(R2d2::new(down.clone())).await, refused);
    let mapped = Bb8::with_map_err(down, |error| io::Error::other(error).into());
    assert_eq!(cause(mapped).await, io::ErrorKind::Other);
}

#[tokio::test]
async fn of_an_r2d2_managers_calls_only_has_broken_runs_on_the_async_worker() {
    let recorder = Recorder::default();
    let pool = pool_of(1, R2d2::new(recorder.clone())).await;
    pool.acquire().await.unwrap().broken = true;
    pool.acquire().await.unwrap().valid = false;
    Lease::invalidate(pool.acquire().await.unwrap());
    pool.close().await;
    let here = recorder.calls_on_async_workers();
    assert_eq!(here, ["has_broken 1", "has_broken 2"]);
    let calls = recorder.calls();
    for call in ["is_valid 2", "drop 1", "drop 2", "drop 3"] {
        assert!(calls.contains(&call.to_owned()), "{call}: {calls:?}");
    }
}

#[tokio::test]
#[expect(clippy::await_holding_lock, reason = "it stalls a blocking thread")]
async fn an_r2d2_test_that_hangs_stalls_no_worker_and_its_connection_is_not_lent() {
    let recorder = Recorder::default();
    let limit = Duration::from_millis(50);
    let pool = Pool::builder("hung").manager(R2d2::new(recorder.clone()));
    let pool = pool
        .capacity(2)
        .check_timeout(limit)
        .acquire_timeout(PATIENCE);
    let pool = pool.build_warmup().await.unwrap();

    let stall = recorder.stall.lock();
    let caller = pool.clone();
    let caller = tokio::spawn(async move { caller.acquire().await.unwrap().id });
    // The other connection is tested only once the pool has given up on the first.
    let (began, mut tests) = (Instant::now(), Vec::new());
    while tests.len() < 2 {
        assert!(began.elapsed() < PATIENCE, "{tests:?}");
        sleep(limit).await;
        tests.extend((recorder.calls().into_iter()).filter(|call| call.starts_with("is_valid")));
    }
    drop(stall);
    assert_ne!(format!("is_valid {}", caller.await.unwrap()), tests[0]);
}
