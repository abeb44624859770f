//! Defaults, rules and extreme values.

use std::time::Duration;

use ringpool::{BuildError, Builder, Mode, Pool};
use tokio::time::{sleep, timeout};

use crate::backend::{Backend, Item, Refused};
use crate::support::*;

type Setter<V> = fn(Builder<Item>, V) -> Builder<Item>;

/// Each setting that takes a duration, and whether zero is allowed.
const DURATIONS: [(&str, Setter<Duration>, bool); 12] = [
    ("acquire_timeout", Builder::acquire_timeout, false),
    ("factory_timeout", Builder::factory_timeout, false),
    ("warmup_timeout", Builder::warmup_timeout, false),
    ("check_after_idle", Builder::check_after_idle, true),
    ("check_interval", Builder::check_interval, false),
    ("check_timeout", Builder::check_timeout, false),
    ("keepalive", Builder::keepalive, false),
    ("max_lifetime", Builder::max_lifetime, false),
    ("shed_after", Builder::shed_after, false),
    ("leak_warning", Builder::leak_warning, false),
    ("scale_timer window", |b, d| b.scale_timer(10, d), false),
    ("heartbeat", with_heartbeat, false),
];

fn with_heartbeat(builder: Builder<Item>, pulse: Duration) -> Builder<Item> {
    builder.heartbeat(pulse, |_| async { Ok::<_, Refused>(()) })
}

#[track_caller]
fn assert_refused(builder: Builder<Item>, name: &str, shown: &str) {
    let error = builder.build().unwrap_err().to_string();
    let start = format!("invalid pool setting: `{name}` is {shown}, but ");
    assert!(error.starts_with(&start), "{error}");
}

async fn assert_works_in_every_mode(configure: impl Fn(Builder<Item>) -> Builder<Item>) {
    for sizing in Sizing::ALL {
        let backend = Backend::new();
        let pool = warm(configure(sizing.builder(&backend, [1, 2, 3]))).await;
        pool.acquire().await.unwrap().dirty = true;
        sleep(secs(3)).await;
        assert_whole(&pool, &backend, 3).await;
        let held = hold(&pool, 3).await;
        let waited = timeout(ms(10), pool.acquire()).await;
        assert!(!waited.is_ok_and(|acquired| acquired.is_ok()));
        drop(held);
        finish(pool, &backend, 3).await;
    }
    assert_the_library_never_panicked();
}

#[tokio::test(start_paused = true)]
async fn every_duration_works_at_its_extremes_or_is_refused_by_name() {
    for (name, set, may_be_zero) in DURATIONS {
        for value in [ms(1), secs(u64::MAX / 2), secs(u64::MAX), Duration::MAX] {
            assert_works_in_every_mode(|builder| set(builder, value)).await;
        }
        for value in [Duration::ZERO, Duration::from_nanos(1)] {
            if may_be_zero {
                assert_works_in_every_mode(|builder| set(builder, value)).await;
            } else {
                let builder = set(Backend::new().builder(), value);
                assert_refused(builder, name, &format!("{value:?}"));
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn all_durations_may_be_endless_together() {
    let endless = |builder, (_, set, _): (_, Setter<_>, _)| set(builder, Duration::MAX);
    assert_works_in_every_mode(|builder| DURATIONS.into_iter().fold(builder, endless)).await;
}

#[tokio::test(start_paused = true)]
async fn counts_work_at_their_largest_and_are_refused_at_zero() {
    assert_works_in_every_mode(|builder| builder.create_concurrency(usize::MAX)).await;
    assert_works_in_every_mode(|builder| builder.max_waiters(usize::MAX)).await;
    for samples in [1, u32::MAX] {
        for window in [ms(1), Duration::MAX] {
            assert_works_in_every_mode(|builder| builder.scale_timer(samples, window)).await;
        }
    }
    let builder = || Backend::new().builder();
    assert_refused(builder().create_concurrency(0), "create_concurrency", "0");
    assert_refused(builder().max_waiters(0), "max_waiters", "0");
    assert_refused(
        builder().scale_timer(0, secs(1)),
        "scale_timer samples",
        "0",
    );
}

#[tokio::test(start_paused = true)]
async fn the_largest_maximum_works_and_makes_only_what_is_needed() {
    let backend = Backend::new();
    let pool = warm(backend.builder().max_capacity(10_000_000)).await;
    drop(hold(&pool, 300).await);
    assert_eq!(backend.created(), 300);
}

#[test]
fn impossible_capacities_and_modes_are_refused_by_name() {
    let builder = || Backend::new().builder();
    let huge = usize::MAX.to_string();
    assert_refused(builder().capacity(usize::MAX), "capacity", &huge);
    assert_refused(builder().min_capacity(usize::MAX), "min_capacity", &huge);
    assert_refused(builder().max_capacity(usize::MAX), "max_capacity", &huge);
    assert_refused(builder().capacity(0), "capacity", "0");
    assert_refused(builder().max_capacity(0), "max_capacity", "0");
    let up_to_two = || builder().max_capacity(2);
    assert_refused(up_to_two().min_capacity(3), "min_capacity", "3");
    assert_refused(up_to_two().capacity(3), "capacity", "3");
    assert_refused(up_to_two().min_capacity(2).capacity(1), "capacity", "1");
    let two_modes = builder().manual_scale().autoscale_acquire_fault(4);
    assert_refused(two_modes, "autoscale_acquire_fault", "4");
}

#[test]
fn a_pool_needs_a_name_and_a_source() {
    assert_refused(Pool::builder("").manager(Backend::new()), "name", "\"\"");
    let sourceless = Pool::<u8>::builder("bytes").build();
    assert!(matches!(sourceless, Err(BuildError::NoSource)));
}

#[test]
fn capacities_that_are_not_set_follow_from_those_that_are() {
    let builder = || Backend::new().builder();
    for (builder, expected, mode) in [
        (builder(), [1, 1, 10], Mode::Adaptive),
        (builder().capacity(4), [4, 4, 4], Mode::Fixed),
        (builder().min_capacity(0), [0, 0, 10], Mode::Adaptive),
        (builder().min_capacity(30), [30, 30, 30], Mode::Fixed),
        (builder().max_capacity(5), [1, 1, 5], Mode::Adaptive),
        (
            builder().capacity(4).min_capacity(2),
            [2, 4, 4],
            Mode::Adaptive,
        ),
        (
            builder().capacity(4).max_capacity(9),
            [4, 4, 9],
            Mode::Adaptive,
        ),
    ] {
        let got = builder.build().unwrap().status();
        let capacities = [got.min_capacity, got.initial_capacity, got.max_capacity];
        assert_eq!((capacities, got.mode), (expected, mode));
    }
}

#[tokio::test(start_paused = true)]
async fn debug_output_names_the_pool_and_never_shows_an_item() {
    let secrets = || async { Ok::<_, Refused>("hunter2") };
    let pool = Pool::builder("vault").factory(secrets).build().unwrap();
    let lease = pool.acquire().await.unwrap();
    let shown = format!("{pool:?} {lease:?} {:?}", pool.status());
    assert!(shown.contains(pool.name()) && !shown.contains(*lease));
}
