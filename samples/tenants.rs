//! Two hundred tenants, each with a pool of its own, on twenty PostgreSQL connections.
//!
//! ```text
//! cargo run --release --features postgres --example tenants -- postgres://user:password@localhost
//! ```
//!
//! It writes nothing. A real service would give each tenant a database or a role; here a tenant's
//! connections differ only in their `application_name`, by which the server counts them.

use std::process::ExitCode;
use std::time::Duration;

use ringpool::postgres::tokio_postgres::Config;
use ringpool::postgres::{Connection, Connections, NoTls};
use ringpool::{BoxError, Budget, KeyedPool, Pool};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

const TENANTS: u32 = 200;
const CONNECTIONS: usize = 20;
const CLIENTS: usize = 16;
const BUSY: Duration = Duration::from_secs(5);
const IDLE_TIMEOUT: Duration = Duration::from_secs(3);

type Tenants = KeyedPool<u32, Connection>;

#[tokio::main]
async fn main() -> ExitCode {
    let Some(url) = std::env::args().nth(1) else {
        eprintln!("usage: tenants postgres://user:password@host");
        return ExitCode::FAILURE;
    };
    match run(&url).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("{error}");
            ExitCode::FAILURE
        }
    }
}

async fn run(url: &str) -> Result<(), BoxError> {
    let monitor = Pool::builder("monitor").manager(Connections::from_url(url, NoTls)?);
    let monitor = monitor.capacity(1).build()?;
    let monitor = monitor.acquire().await?;

    let tenants = tenants(url.parse()?)?;
    if let Err(refusal) = tenants.acquire(&TENANTS).await {
        println!("{refusal}");
    }

    let end = Instant::now() + BUSY;
    let clients: JoinSet<_> = (0..CLIENTS).map(|_| client(tenants.clone(), end)).collect();
    println!("tenants with a pool   queries   in use   waiting   on the server");
    while Instant::now() < end || tenants.key_count() > 0 {
        sleep(Duration::from_secs(1)).await;
        let sql = "select count(*) from pg_stat_activity where application_name like 'tenant-%'";
        let on_server: i64 = monitor.query_one(sql, &[]).await?.get(0);
        let (keys, sum) = (tenants.key_count(), tenants.status());
        let (queries, in_use, waiting) = (sum.acquired, sum.in_use, sum.waiting);
        println!("{keys:>19} {queries:>9} {in_use:>8} {waiting:>9} {on_server:>15}");
    }

    tenants.close().await;
    clients.join_all().await.into_iter().collect()
}

fn tenants(server: Config) -> Result<Tenants, BoxError> {
    let budget = Budget::named("server", CONNECTIONS);
    let builder = KeyedPool::builder("tenants").idle_timeout(IDLE_TIMEOUT);
    Ok(builder.build(move |&tenant| {
        // Keys come from requests, so this is the place to refuse the ones that mean nothing.
        if tenant >= TENANTS {
            return Err(format!("there is no tenant {tenant}").into());
        }
        let (name, mut config) = (format!("tenant-{tenant}"), server.clone());
        config.application_name(&name);
        let pool = Pool::builder(name).manager(Connections::new(config, NoTls));
        // With no minimum, a quiet tenant's connections can go to another.
        Ok(pool.min_capacity(0).max_capacity(8).budget(&budget))
    })?)
}

/// Queries until `end`, mostly for the first few tenants.
async fn client(tenants: Tenants, end: Instant) -> Result<(), BoxError> {
    while Instant::now() < end {
        let tenant = (f64::from(TENANTS) * fastrand::f64().powi(12)) as u32;
        let connection = tenants.acquire(&tenant).await?;
        connection.execute("select pg_sleep(0.01)", &[]).await?;
    }
    Ok(())
}
