//! ringpool against deadpool-postgres, on a private PostgreSQL server.
//!
//! ```text
//! cargo bench -p ringpool-benches --features postgres --bench postgres -- [slowdown | fleet | overload | WORD..]
//! ```
//!
//! Each of the three names runs the module of that name. Other words, or none, go to [`sizes`].

mod contender;
mod fleet;
mod overload;
#[path = "../../tests/integration/support/port.rs"]
mod port;
#[allow(dead_code)]
#[path = "../../tests/integration/support/postgres.rs"]
mod server;
mod sizes;
mod slowdown;

use ringpool::BoxError;
use ringpool::postgres::NoTls;
use ringpool::postgres::tokio_postgres::{Client, Config};

const HOT_ROW: &str = "update hot set n = n + 1 where id = 1";

struct Database {
    config: Config,
    admin: Client,
    server: server::Server,
}

impl Database {
    async fn start() -> Result<Self, BoxError> {
        let server = server::Server::start(
            // Room for all the pools of a sweep, and for sessions that are still closing.
            &["max_connections = 400", "fsync = on"],
            &[("pg_hba.conf", "host all all 127.0.0.1/32 trust")],
        );
        let config: Config = server.url().parse()?;
        let (admin, socket) = config.connect(NoTls).await?;
        tokio::spawn(socket);
        admin
            .batch_execute("create table hot (id int primary key, n bigint)")
            .await?;
        Ok(Self {
            config,
            admin,
            server,
        })
    }

    /// Or each run would wade through the last one's dead rows.
    async fn renew_hot_row(&self) -> Result<(), BoxError> {
        let renew = "truncate hot; insert into hot values (1, 0)";
        Ok(self.admin.batch_execute(renew).await?)
    }
}

fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let (flags, words): (Vec<_>, Vec<_>) = std::env::args().skip(1).partition(|it| it == "--bench");
    match words.first().map(String::as_str) {
        Some(fleet::REPLICA) => fleet::replica(&words[1..]).await,
        // `cargo test --all-targets` runs this too, unoptimised and without the flag.
        _ if flags.is_empty() => Ok(()),
        Some("slowdown") => slowdown::run(&Database::start().await?).await,
        Some("fleet") => fleet::run(&Database::start().await?).await,
        Some("overload") => overload::run(&Database::start().await?, words.get(1)).await,
        _ => sizes::run(&Database::start().await?, &words).await,
    }
}
