//! What `reset_session()` and `transaction_pooler()` cost, beside deadpool-postgres.
//!
//! ```text
//! cargo bench -p ringpool-benches --features postgres --bench postgres_session -- [ROUNDS]
//! ```
//!
//! Every pool has 8 connections to a private server, and each lease runs one query by primary key.
//! 64 callers give the throughput. One caller that pauses between leases gives the time that it
//! waits for a connection and its row, which leaves out what a pool does in the background.

#[allow(dead_code)]
#[path = "../tests/integration/support/pgbouncer.rs"]
mod pgbouncer;
#[path = "../tests/integration/support/port.rs"]
mod port;
#[allow(dead_code)]
#[path = "../tests/integration/support/postgres.rs"]
mod server;

use std::time::Duration;

use deadpool_postgres::{ManagerConfig, RecyclingMethod};
use futures_util::future::try_join_all;
use ringpool::postgres::tokio_postgres::Config;
use ringpool::postgres::tokio_postgres::types::Type;
use ringpool::postgres::{Connection, Connections, NoTls};
use ringpool::{BoxError, Pool};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

const SIZE: usize = 8;
const CALLERS: usize = 64;
const SQL: &str = "select name from items where id = $1";

// Many short turns, so that a machine whose speed drifts treats all contenders alike.
const DEFAULT_ROUNDS: usize = 20;
const TURN: Duration = Duration::from_millis(200);
const LONE_CALLS: usize = 25;
const LONE_PAUSE: Duration = Duration::from_millis(1);

#[derive(Clone)]
enum Contender {
    Ringpool(Pool<Connection>),
    Deadpool(deadpool_postgres::Pool),
    /// With the one call of the driver that is safe behind a pooler.
    DeadpoolTyped(deadpool_postgres::Pool),
}

impl Contender {
    async fn query(&self) -> Result<(), BoxError> {
        match self {
            Self::Ringpool(pool) => pool.acquire().await?.query_one(SQL, &[&1]).await?,
            Self::Deadpool(pool) => {
                let client = pool.get().await?;
                client
                    .query_one(&client.prepare_cached(SQL).await?, &[&1])
                    .await?
            }
            Self::DeadpoolTyped(pool) => {
                pool.get()
                    .await?
                    .query_typed_one(SQL, &[(&1, Type::INT4)])
                    .await?
            }
        };
        Ok(())
    }

    /// Queries a second.
    async fn throughput(&self) -> Result<f64, BoxError> {
        let started = Instant::now();
        let caller = |contender: Self| async move {
            let mut done = 0_u32;
            while started.elapsed() < TURN {
                contender.query().await?;
                done += 1;
            }
            Ok::<_, BoxError>(done)
        };
        let callers = JoinSet::from_iter((0..CALLERS).map(|_| caller(self.clone())));
        let done: u32 = callers.join_all().await.into_iter().sum::<Result<_, _>>()?;
        Ok(f64::from(done) / started.elapsed().as_secs_f64())
    }

    /// The median, in microseconds.
    async fn lone_wait(&self) -> Result<f64, BoxError> {
        let mut waits = Vec::new();
        for _ in 0..LONE_CALLS {
            sleep(LONE_PAUSE).await;
            let started = Instant::now();
            self.query().await?;
            waits.push(started.elapsed().as_secs_f64() * 1e6);
        }
        Ok(median(waits))
    }
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

async fn ringpool(manager: Connections<NoTls>) -> Result<Contender, BoxError> {
    let builder = Pool::builder("bench").manager(manager).capacity(SIZE);
    Ok(Contender::Ringpool(builder.build_warmup().await?))
}

async fn deadpool(
    config: &Config,
    recycling_method: RecyclingMethod,
) -> Result<deadpool_postgres::Pool, BoxError> {
    let recycling = ManagerConfig { recycling_method };
    let manager = deadpool_postgres::Manager::from_config(config.clone(), NoTls, recycling);
    let pool = deadpool_postgres::Pool::builder(manager)
        .max_size(SIZE)
        .build()?;
    try_join_all((0..SIZE).map(|_| pool.get())).await?;
    Ok(pool)
}

/// Prints each contender's medians. The first is the one that the others are compared with.
async fn compare(
    title: &str,
    contenders: &[(&str, Contender)],
    rounds: usize,
) -> Result<(), BoxError> {
    // Unmeasured, to prepare the statement on every connection.
    for (_, contender) in contenders {
        contender.throughput().await?;
    }
    let mut samples = vec![(Vec::new(), Vec::new()); contenders.len()];
    let mut order = Vec::from_iter(0..contenders.len());
    for _ in 0..rounds {
        for &turn in &order {
            let ((_, contender), (rates, waits)) = (&contenders[turn], &mut samples[turn]);
            rates.push(contender.throughput().await?);
            waits.push(contender.lone_wait().await?);
        }
        order.reverse();
    }
    println!("\n{title:<44} queries/s   share   lone caller");
    let first = median(samples[0].0.clone());
    for ((name, _), (rates, waits)) in contenders.iter().zip(samples) {
        let (rate, wait) = (median(rates), median(waits));
        println!(
            "  {name:<42} {rate:>9.0}  {:>5.0}%  {wait:>9.0} µs",
            100.0 * rate / first
        );
    }
    Ok(())
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    // `cargo test --all-targets` runs this too, unoptimised and without the flag.
    if !std::env::args().any(|argument| argument == "--bench") {
        return Ok(());
    }
    let rounds = match std::env::args()
        .skip(1)
        .find(|argument| argument != "--bench")
    {
        Some(number) => number.parse::<std::num::NonZero<usize>>()?.get(),
        None => DEFAULT_ROUNDS,
    };
    let server = server::Server::start(&[], &[]);
    let direct: Config = server.url().parse()?;
    let (admin, socket) = direct.connect(NoTls).await?;
    tokio::spawn(socket);
    let items = "create table items (id int primary key, name text);
                 insert into items select n, 'item ' || n from generate_series(1, 10000) n; analyze";
    admin.batch_execute(items).await?;

    let connections = |config: &Config| Connections::new(config.clone(), NoTls);
    let with_hook = connections(&direct)
        .after_connect(|conn| async move { conn.batch_execute("set time zone 'UTC'").await });
    let resets = [
        (
            "deadpool-postgres, Clean",
            Contender::Deadpool(deadpool(&direct, RecyclingMethod::Clean).await?),
        ),
        (
            "ringpool, reset_session()",
            ringpool(connections(&direct).reset_session()).await?,
        ),
        (
            "the same, with a setting to restore",
            ringpool(with_hook.reset_session()).await?,
        ),
        ("ringpool, no reset", ringpool(connections(&direct)).await?),
    ];
    compare("Resetting the session", &resets, rounds).await?;
    drop(resets);

    let sessions = format!("default_pool_size = {SIZE}");
    let pooler = pgbouncer::PgBouncer::start(server.port(), &[&sessions], &[]);
    let pooled: Config = pooler.url("postgres").parse()?;
    let typed = deadpool(&pooled, RecyclingMethod::Fast).await?;
    let behind_pooler = [
        (
            "deadpool-postgres, query_typed",
            Contender::DeadpoolTyped(typed),
        ),
        (
            "ringpool, transaction_pooler()",
            ringpool(connections(&pooled).transaction_pooler()).await?,
        ),
    ];
    compare("Through PgBouncer", &behind_pooler, rounds).await?;

    let without_pooler = [
        ("ringpool", ringpool(connections(&direct)).await?),
        (
            "ringpool, transaction_pooler()",
            ringpool(connections(&direct).transaction_pooler()).await?,
        ),
    ];
    compare("Parsing each call, with no pooler", &without_pooler, rounds).await
}
