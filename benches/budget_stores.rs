//! What a shared budget's requests cost with 1,000 members, on private PostgreSQL and Redis servers,
//! beside the cheapest request that each server has.
//!
//! `cargo bench -p ringpool-benches --features budget_stores --bench budget_stores`

#[allow(dead_code)]
#[path = "../tests/integration/support/daemon.rs"]
mod daemon;
#[path = "../tests/integration/support/port.rs"]
mod port;
#[allow(dead_code)]
#[path = "../tests/integration/support/postgres.rs"]
mod postgres;
#[path = "../tests/integration/support/redis.rs"]
mod redis_server;

use std::time::{Duration, Instant};

use ringpool::postgres::{BudgetTable, Connections, NoTls};
use ringpool::redis::{BudgetKeys, redis};
use ringpool::{BoxError, BudgetStore, Manager};

const MEMBERS: usize = 1000;
const ROUNDS: usize = 20;
const REPORT: &str = "v1 term=0 follows=1800000004000 lost=0 total=2000 pools=1 limit=2 held=2 \
                      demand=5 target=5 waiting=3";
const GRANT: &str =
    "v1 term=0 issued=1800000060200 permits=2 share=2 reserved=2 since=1800000004000";

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), BoxError> {
    println!("Medians      ping   renewal          reading all   writing 100 grants");

    let server = postgres::Server::start(&[], &[]);
    let connections = || Connections::from_url(&server.url(), NoTls);
    let connection = connections()?.create().await?;
    let ping = async || Ok(connection.batch_execute("select 1").await?);
    measure("PostgreSQL", BudgetTable::new(connections()?), ping).await?;

    let server = redis_server::start();
    let client = redis::Client::open(redis_server::url_at(server.port()))?;
    let mut connection = client.get_multiplexed_async_connection().await?;
    let ping = async || Ok(redis::cmd("PING").exec_async(&mut connection).await?);
    measure("Redis", BudgetKeys::new(client), ping).await
}

async fn measure(
    name: &str,
    store: impl BudgetStore,
    mut ping: impl AsyncFnMut() -> Result<(), BoxError>,
) -> Result<(), BoxError> {
    let records = |prefix: &str, value: &str| -> Vec<_> {
        let record = |member| (format!("{prefix}:{member:016x}"), Some(value.to_owned()));
        (0..MEMBERS).map(record).collect()
    };
    let (reports, grants) = (records("report", REPORT), records("grant", GRANT));
    let all = [&*reports, &*grants].concat();
    store
        .compare_and_set("orders", "header", None, "v1", &all)
        .await?;

    let mut times: [Vec<Duration>; 4] = Default::default();
    for _ in 0..ROUNDS {
        for ((report, _), (grant, _)) in reports.iter().zip(&grants).step_by(20) {
            times[0].push(time(ping()).await?);
            let others = ["header", "rebalancer", grant];
            times[1].push(time(store.set_and_get("orders", report, REPORT, &others)).await?);
        }
        times[2].push(time(store.get_all("orders")).await?);
        let commit = store.compare_and_set("orders", "header", Some("v1"), "v1", &grants[..100]);
        times[3].push(time(commit).await?);
    }
    let [ping, renewal, read, write] = times.map(|mut times| {
        times.sort_unstable();
        times[times.len() / 2]
    });
    let ratio = renewal.div_duration_f64(ping);
    println!("{name:<10}{ping:>7.0?}{renewal:>10.0?} ({ratio:.1}x){read:>14.1?}{write:>21.1?}");
    Ok(())
}

async fn time<T>(request: impl Future<Output = Result<T, BoxError>>) -> Result<Duration, BoxError> {
    let start = Instant::now();
    request.await?;
    Ok(start.elapsed())
}
