//! One PostgreSQL pool under a load that changes character, with the autoscaler following it.
//!
//! ```text
//! cargo run --release --features postgres --example postgres -- postgres://user:password@localhost/db
//! ```
//!
//! It opens up to 64 connections and changes no data.

use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use ringpool::postgres::{Connection, Connections, NoTls};
use ringpool::{BoxError, Pool};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

const SECONDS_PER_PHASE: u32 = 8;

struct Phase {
    title: &'static str,
    callers: usize,
    sql: &'static str,
}

const PHASES: [Phase; 4] = [
    Phase {
        title: "quick queries, limited by the processor",
        callers: 200,
        sql: "select 1",
    },
    Phase {
        title: "slow queries, limited by the number of connections",
        callers: 200,
        sql: "select pg_sleep(0.005)",
    },
    Phase {
        title: "queries that all queue for one lock",
        callers: 200,
        sql: "select pg_advisory_xact_lock(hashtext('ringpool sample')), pg_sleep(0.001)",
    },
    Phase {
        title: "a single caller",
        callers: 1,
        sql: "select pg_sleep(0.005)",
    },
];

#[tokio::main]
async fn main() -> ExitCode {
    let Some(url) = std::env::args().nth(1) else {
        eprintln!("usage: postgres postgres://user:password@host/database");
        return ExitCode::FAILURE;
    };
    let Err(error) = run(&url).await else {
        return ExitCode::SUCCESS;
    };
    eprintln!("error: {error}");
    for cause in std::iter::successors(error.source(), |&cause| cause.source()) {
        eprintln!("  caused by: {cause}");
    }
    ExitCode::FAILURE
}

async fn run(url: &str) -> Result<(), BoxError> {
    let pool = Pool::builder("sample")
        .manager(Connections::from_url(url, NoTls)?)
        .min_capacity(2)
        .max_capacity(64)
        // A short window, so that shrinking shows within a phase.
        .scale_timer(30, Duration::from_secs(3))
        .warmup_timeout(Duration::from_secs(5))
        .build_warmup()
        .await?;

    for phase in &PHASES {
        play(&pool, phase).await?;
    }
    pool.close().await;
    Ok(())
}

async fn play(pool: &Pool<Connection>, phase: &Phase) -> Result<(), BoxError> {
    println!("\n{}", phase.title);
    println!("second  target  size  waiting  queries/s");

    let done = Arc::new(AtomicU64::new(0));
    let end = Instant::now() + Duration::from_secs(SECONDS_PER_PHASE.into());
    let callers: JoinSet<_> = (0..phase.callers)
        .map(|_| call_until(end, pool.clone(), phase.sql, Arc::clone(&done)))
        .collect();

    for second in 1..=SECONDS_PER_PHASE {
        let since = Instant::now();
        sleep(Duration::from_secs(1).min(end - since)).await;
        let rate = done.swap(0, Ordering::Relaxed) as f64 / since.elapsed().as_secs_f64();
        let status = pool.status();
        println!(
            "{second:>6}  {:>6}  {:>4}  {:>7}  {rate:>9.0}",
            status.target, status.size, status.waiting
        );
    }
    callers.join_all().await.into_iter().collect()
}

async fn call_until(
    end: Instant,
    pool: Pool<Connection>,
    sql: &str,
    done: Arc<AtomicU64>,
) -> Result<(), BoxError> {
    while Instant::now() < end {
        pool.acquire().await?.execute(sql, &[]).await?;
        done.fetch_add(1, Ordering::Relaxed);
    }
    Ok(())
}
