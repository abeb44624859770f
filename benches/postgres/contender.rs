//! The two pools behind one interface, and the callers who load them.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use deadpool_postgres::{ManagerConfig, RecyclingMethod};
use futures_util::future::try_join_all;
use ringpool::postgres::tokio_postgres::Config;
use ringpool::postgres::{Connection, Connections, NoTls};
use ringpool::{BoxError, Builder, Pool};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until};

/// Filled, and with its cheapest recycling.
pub async fn deadpool(config: &Config, size: usize) -> Result<Contender, BoxError> {
    let fast = ManagerConfig {
        recycling_method: RecyclingMethod::Fast,
    };
    let manager = deadpool_postgres::Manager::from_config(config.clone(), NoTls, fast);
    let pool = deadpool_postgres::Pool::builder(manager)
        .max_size(size)
        .build()?;
    try_join_all((0..size).map(|_| pool.get())).await?;
    Ok(Contender::Deadpool(pool))
}

pub fn ringpool(config: &Config) -> Builder<Connection> {
    Pool::builder("bench").manager(Connections::new(config.clone(), NoTls))
}

/// Spawns `call` at random moments, `rate` times a second for `span`, and waits for all the calls.
/// Each is told how far into the span it arrived.
pub async fn arrivals<F>(rate: f64, span: Duration, call: impl Fn(Duration) -> F) -> Vec<F::Output>
where
    F: Future<Output: Send> + Send + 'static,
{
    let (start, mut rng, mut calls) = (Instant::now(), fastrand::Rng::with_seed(1), JoinSet::new());
    let mut at = Duration::ZERO;
    while at < span {
        sleep_until(start + at).await;
        calls.spawn(call(at));
        at += Duration::from_secs_f64(-(1.0 - rng.f64()).ln() / rate);
    }
    calls.join_all().await
}

#[derive(Clone)]
pub enum Contender {
    Ringpool(Pool<Connection>),
    Deadpool(deadpool_postgres::Pool),
}

impl Contender {
    pub async fn query(&self, sql: &str) -> Result<u64, BoxError> {
        Ok(match self {
            Self::Ringpool(pool) => pool.acquire().await?.execute(sql, &[]).await?,
            Self::Deadpool(pool) => {
                let client = pool.get().await?;
                let statement = client.prepare_cached(sql).await?;
                client.execute(&statement, &[]).await?
            }
        })
    }
}

/// Callers that query in a loop until they are stopped.
pub struct Callers {
    tally: Arc<Tally>,
    tasks: JoinSet<Result<(), BoxError>>,
}

#[derive(Default)]
struct Tally {
    done: AtomicU64,
    stop: AtomicBool,
}

impl Callers {
    pub fn start(contender: &Contender, sql: &'static str, count: usize) -> Self {
        let tally = Arc::new(Tally::default());
        let caller = |_| {
            let (contender, tally) = (contender.clone(), Arc::clone(&tally));
            async move {
                while !tally.stop.load(Relaxed) {
                    contender.query(sql).await?;
                    tally.done.fetch_add(1, Relaxed);
                }
                Ok(())
            }
        };
        let tasks = (0..count).map(caller).collect();
        Self { tally, tasks }
    }

    /// Queries a second over the next `span`.
    pub async fn rate(&self, span: Duration) -> f64 {
        let (since, before) = (Instant::now(), self.tally.done.load(Relaxed));
        sleep(span).await;
        (self.tally.done.load(Relaxed) - before) as f64 / since.elapsed().as_secs_f64()
    }

    pub async fn stop(self) -> Result<(), BoxError> {
        self.tally.stop.store(true, Relaxed);
        self.tasks.join_all().await.into_iter().collect()
    }
}
