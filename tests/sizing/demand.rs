//! The size follows demand, and experiments cost callers and connections little.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use ringpool::{BoxError, Builder, Lease, Pool};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use crate::cases::in_a_loop;
use crate::model::{Capacity, Contender, Load, Scenario, Spread, Steps, Work};
use crate::repeatable;

const WINDOW: Duration = Duration::from_secs(30);

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

fn the_configuration(pool: Builder<()>) -> Builder<()> {
    pool.min_capacity(2).max_capacity(90)
}

/// Also returns how many creates have begun.
fn counting(create_time: Duration) -> (Builder<()>, Arc<AtomicUsize>) {
    let creates = Arc::new(AtomicUsize::new(0));
    let counter = Arc::clone(&creates);
    let builder = repeatable().factory(move || {
        counter.fetch_add(1, Relaxed);
        async move {
            sleep(create_time).await;
            Ok::<_, BoxError>(())
        }
    });
    (builder, creates)
}

/// Returns the longest wait.
async fn burst(pool: &Pool<()>, callers: usize, hold: Duration) -> Duration {
    let mut tasks = JoinSet::new();
    for _ in 0..callers {
        let pool = pool.clone();
        tasks.spawn(async move {
            let lease = pool.acquire().await.unwrap();
            sleep(hold).await;
            Lease::elapsed(&lease)
        });
    }
    tasks.join_all().await.into_iter().max().unwrap()
}

fn scenario(peak: usize, time: f64, load: Load, length: f64) -> Scenario {
    let capacity = Capacity::Peaks {
        peaks: vec![peak],
        phase: length,
        decay: 0.5,
    };
    let work = Work {
        time: Steps::constant(time),
        spread: Spread::Exponential(0.5),
        quirk: None,
    };
    Scenario {
        create_time: 0.05,
        max: 90,
        length,
        ..Scenario::new(capacity, load, work)
    }
}

/// The case is from HikariCP's study of spike demand.
#[tokio::test(start_paused = true)]
async fn a_spike_that_clears_before_a_create_could_finish_adds_nothing() {
    let (builder, creates) = counting(ms(150));
    let pool = builder
        .min_capacity(5)
        .max_capacity(50)
        .build_warmup()
        .await
        .unwrap();
    let start = Instant::now();
    burst(&pool, 50, ms(2)).await;
    println!("served in {:?}", start.elapsed());
    assert!(start.elapsed() <= ms(40));
    sleep(ms(1000)).await;
    assert_eq!(creates.load(Relaxed), 5);
}

#[tokio::test(start_paused = true)]
async fn callers_who_hold_for_minutes_are_all_served_within_about_one_create_time() {
    let pool = the_configuration(counting(ms(100)).0)
        .build_warmup()
        .await
        .unwrap();
    let longest = burst(&pool, 30, Duration::from_secs(180)).await;
    println!("longest wait {longest:?}");
    assert!(longest <= ms(120), "{longest:?}");
}

#[tokio::test(start_paused = true)]
async fn a_slow_lease_in_the_past_makes_nobody_time_out_below_the_maximum() {
    let builder = counting(ms(10)).0.min_capacity(2).max_capacity(4);
    let pool = builder
        .acquire_timeout(ms(1000))
        .build_warmup()
        .await
        .unwrap();
    burst(&pool, 1, ms(2000)).await;
    assert!(burst(&pool, 4, ms(2000)).await < ms(50));
}

#[tokio::test(start_paused = true)]
async fn repeated_bursts_cause_no_creates_after_the_first_and_then_the_pool_shrinks() {
    for (create_time, hold) in [(10, 2), (10, 100), (50, 20), (150, 20), (1, 1), (200, 1000)] {
        let (builder, creates) = counting(ms(create_time));
        let pool = the_configuration(builder).build_warmup().await.unwrap();
        burst(&pool, 50, ms(hold)).await;
        sleep(WINDOW / 3).await;
        let after_the_first = creates.load(Relaxed);
        assert!(after_the_first > 2);
        for _ in 0..12 {
            sleep(WINDOW / 3).await;
            burst(&pool, 50, ms(hold)).await;
        }
        assert_eq!(
            creates.load(Relaxed),
            after_the_first,
            "{create_time} {hold}"
        );
        sleep(2 * WINDOW).await;
        assert_eq!(pool.status().size, 2);
    }
}

#[test]
fn a_daily_load_takes_half_the_items_of_a_fixed_pool_and_waits_little() {
    for (latency, high) in [(0.01, 1500.0), (0.1, 500.0), (0.5, 100.0)] {
        let load = Load::Daily {
            low: high / 25.0,
            high,
        };
        let day = scenario(1000, latency, load, 24.0 * 60.0);
        let peak = day.run(Contender::Plain(200)).peak;
        let outcome = day.run(Contender::Adaptive);
        let share = outcome.item_seconds() / (peak as f64 * day.length);
        let p99 = outcome.p99_wait(0.0..day.length);
        println!("leases of {latency:?}: {share:.2} of a fixed {peak}, p99 wait {p99:?}");
        assert!(share <= 0.5 && p99 < day.create_time);
    }
}

/// Their number is steady, so now and then the pool tries whether fewer items would do.
#[test]
fn workers_below_the_maximum_seldom_wait() {
    for latency in [0.005, 0.08] {
        let outcome = scenario(1000, latency, in_a_loop(20), 600.0).run(Contender::Adaptive);
        let served = outcome.served_during(outcome.counted());
        let waited = served.iter().filter(|served| served.waited > 0.0).count();
        assert!(waited * 50 < served.len(), "{waited} of {}", served.len());
        assert!(outcome.p99_wait(outcome.counted()) < latency);
    }
}

#[test]
fn trials_close_no_connection_and_each_says_why() {
    let length = 120.0;
    let outcome = scenario(10, 0.01, in_a_loop(100), length).run(Contender::Adaptive);
    let settled = &outcome.frames[outcome.frames.len() / 2..];
    let (first, last) = (&settled[0].1, &settled[settled.len() - 1].1);
    assert!(
        last.created - first.created <= 3,
        "{} to {}",
        first.created,
        last.created
    );

    let reasons: Vec<_> = settled
        .iter()
        .map(|(_, status)| status.reason.to_string())
        .collect();
    for words in [
        "more items did not raise throughput",
        "fewer items cost throughput",
    ] {
        assert!(
            reasons.iter().any(|reason| reason.contains(words)),
            "{reasons:?}"
        );
    }
    assert!(settled.iter().any(|(_, status)| status.set_aside > 0));
}

#[tokio::test(start_paused = true)]
async fn growth_stops_while_creation_fails() {
    let made = AtomicUsize::new(0);
    let admits_two = move || {
        let is_admitted = made.fetch_add(1, Relaxed) < 2;
        async move { is_admitted.then_some(()).ok_or("too many connections") }
    };
    let pool = the_configuration(repeatable().factory(admits_two));
    let pool = pool.build_warmup().await.unwrap();
    let _held = (pool.acquire().await, pool.acquire().await);
    let mut waiters = JoinSet::new();
    for _ in 0..20 {
        let pool = pool.clone();
        waiters.spawn(async move { pool.acquire().await.map(drop) });
        sleep(ms(100)).await;
    }
    assert_eq!((pool.status().waiting, pool.status().target), (20, 3));
}
