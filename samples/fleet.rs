//! One replica of a fleet that shares 10 connections to PostgreSQL. Run it in several terminals, and
//! watch the shares move as you start, interrupt and kill replicas.
//!
//! ```text
//! DATABASE_URL=postgres://app:secret@localhost/shop cargo run --example fleet --features postgres
//! ```
//!
//! The budget is kept in the table `ringpool_budgets`, which is created in that database. With the
//! feature `redis` and a `REDIS_URL`, it is kept in Redis instead.

use std::env;
use std::time::Duration;

use ringpool::postgres::{BudgetTable, Connection, Connections, NoTls};
use ringpool::{BoxError, Budget, Pool};
use tokio::task::JoinSet;
use tokio::time::sleep;

const NAME: &str = "fleet-sample";
const TOTAL: usize = 10;
const CALLERS: usize = 20;

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let url = env::var("DATABASE_URL").map_err(|_| "DATABASE_URL must name a PostgreSQL server")?;
    let budget = shared_budget(&url)?;
    let db = Pool::builder("db")
        .manager(Connections::from_url(&url, NoTls)?)
        .max_capacity(TOTAL)
        .budget(&budget)
        .build()?;

    let mut tasks = JoinSet::new();
    for _ in 0..CALLERS {
        tasks.spawn(keep_querying(db.clone()));
    }
    tasks.spawn(keep_printing(budget));
    tokio::signal::ctrl_c().await?;

    // Closing gives the share back. Without it, the others would have to wait for the lease to end.
    tasks.shutdown().await;
    db.close().await;
    Ok(())
}

fn shared_budget(database_url: &str) -> Result<Budget, BoxError> {
    #[cfg(feature = "redis")]
    if let Ok(url) = env::var("REDIS_URL") {
        let store = ringpool::redis::BudgetKeys::new(redis::Client::open(url)?);
        return Ok(Budget::shared(NAME, TOTAL, store));
    }
    let store = BudgetTable::new(Connections::from_url(database_url, NoTls)?);
    Ok(Budget::shared(NAME, TOTAL, store))
}

async fn keep_querying(db: Pool<Connection>) {
    loop {
        if let Err(error) = query(&db).await {
            eprintln!("{error}");
            sleep(Duration::from_secs(1)).await;
        }
    }
}

async fn query(db: &Pool<Connection>) -> Result<(), BoxError> {
    let connection = db.acquire().await?;
    connection.execute("select pg_sleep(0.05)", &[]).await?;
    Ok(())
}

async fn keep_printing(budget: Budget) {
    loop {
        sleep(Duration::from_secs(1)).await;
        let status = budget.status();
        let trouble = status.store_error.map(|error| format!(" ({error})"));
        println!(
            "{} open, of a share of {} in {TOTAL}{}",
            status.in_use,
            status.limit,
            trouble.unwrap_or_default()
        );
    }
}
