//! The size follows demand, and throughput trials cost callers and connections little.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use ringpool::{BoxError, Builder, Lease, Pool};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use crate::model::{Backend, Load, Scenario};
use crate::throughput::the_configuration;

const WINDOW: Duration = Duration::from_secs(30);

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// Also returns how many creates have begun.
fn counting(create_time: Duration) -> (Builder<()>, Arc<AtomicUsize>) {
    let creates = Arc::new(AtomicUsize::new(0));
    let counter = Arc::clone(&creates);
    let builder = Pool::builder("test").factory(move || {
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

fn scenario(peak: usize, latency: Duration, load: Load, length: Duration) -> Scenario {
    let backend = Backend {
        latency,
        noise: 0.5,
        peaks: vec![peak],
        phase: length,
        decay: 0.5,
        create_time: ms(50),
    };
    Scenario {
        backend,
        load,
        length,
        seed: 1,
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
async fn callers_who_hold_for_minutes_are_all_served_within_a_few_create_times() {
    let pool = the_configuration(counting(ms(100)).0)
        .build_warmup()
        .await
        .unwrap();
    let longest = burst(&pool, 30, Duration::from_secs(180)).await;
    println!("longest wait {longest:?}");
    // The 28 missing items are made 8 at a time.
    assert!(longest <= ms(420), "{longest:?}");
}

#[tokio::test(start_paused = true)]
async fn a_limit_found_under_quick_leases_does_not_starve_long_ones() {
    let pool = the_configuration(counting(ms(20)).0)
        .build_warmup()
        .await
        .unwrap();
    let one_at_a_time = Arc::new(tokio::sync::Mutex::new(()));
    let mut callers = JoinSet::new();
    for _ in 0..50 {
        let (pool, backend) = (pool.clone(), Arc::clone(&one_at_a_time));
        callers.spawn(async move {
            loop {
                let _lease = pool.acquire().await;
                let _turn = backend.lock().await;
                sleep(ms(2)).await;
            }
        });
    }
    sleep(ms(5000)).await;
    assert!(pool.status().target <= 4, "{:?}", pool.target_changes());
    callers.shutdown().await;
    let longest = burst(&pool, 30, Duration::from_secs(180)).await;
    assert!(longest < ms(1000), "{longest:?}");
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
    for (latency, high) in [(ms(10), 1500.0), (ms(100), 500.0), (ms(500), 100.0)] {
        let load = Load::Arrivals {
            low: high / 25.0,
            high,
        };
        let day = scenario(1000, latency, load, Duration::from_secs(24 * 60));
        let peak = day.run(|pool| pool.capacity(200)).peak;
        let outcome = day.run(the_configuration);
        let share = outcome.item_seconds() / (peak as f64 * day.length.as_secs_f64());
        let p99 = outcome.p99_wait(Duration::ZERO..day.length);
        println!("leases of {latency:?}: {share:.2} of a fixed {peak}, p99 wait {p99:?}");
        assert!(share <= 0.5 && p99 < day.backend.create_time);
    }
}

#[test]
fn a_pool_that_is_not_saturated_adds_no_wait() {
    for latency in [ms(5), ms(80)] {
        let length = latency * 3000;
        let outcome = scenario(1000, latency, Load::Loop(20), length).run(the_configuration);
        let late_waits = outcome
            .served
            .iter()
            .filter(|(at, wait)| *at > length / 10 && !wait.is_zero());
        assert_eq!(late_waits.count(), 0, "{latency:?}");
    }
}

#[test]
fn trials_close_no_connection_and_each_says_why() {
    let length = Duration::from_secs(120);
    let outcome = scenario(10, ms(10), Load::Loop(100), length).run(the_configuration);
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
    let pool = the_configuration(Pool::builder("test").factory(admits_two));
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
