//! Shared budgets, against private PostgreSQL and Redis servers.

#[path = "../support/daemon.rs"]
mod daemon;
#[allow(dead_code)]
#[path = "../support/pgbouncer.rs"]
mod pgbouncer;
#[path = "../support/port.rs"]
mod port;
#[path = "../support/proxy.rs"]
mod proxy;
#[path = "../support/redis.rs"]
mod redis_server;
#[path = "../support/postgres.rs"]
mod server;

mod backend;
mod fleets;
mod postgres_store;
mod process;
mod redis_store;
mod store_contract;

use ringpool::postgres::tokio_postgres::{self, Client, Error, NoTls};

async fn connect(url: &str) -> Result<Client, Error> {
    let (client, connection) = tokio_postgres::connect(url, NoTls).await?;
    tokio::spawn(connection);
    Ok(client)
}
