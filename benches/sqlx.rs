//! ringpool against sqlx's own pool at the same size, on private PostgreSQL and MariaDB servers.
//!
//! ```text
//! cargo bench -p ringpool-benches --features sqlx --bench sqlx -- [ROUNDS]
//! ```
//!
//! Both pools have their default settings: sqlx's pings a connection on each acquire and return,
//! and ringpool resets it after a use that it could not follow.

#[allow(dead_code)]
#[path = "../tests/integration/support/daemon.rs"]
mod daemon;
#[path = "../tests/integration/support/mariadb.rs"]
mod mariadb;
#[path = "../tests/integration/support/port.rs"]
mod port;
#[allow(dead_code)]
#[path = "../tests/integration/support/postgres.rs"]
mod postgres;

use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use ringpool::sqlx::Connections;
use ringpool::{BoxError, Pool};
use sqlx::pool::PoolOptions;
use sqlx::{Database, Executor, IntoArguments, MySql, Postgres};
use tokio::task::JoinSet;

const SIZE: u32 = 16;
const CALLERS: [usize; 3] = [1, 16, 200];
// Many short turns, so that a machine whose speed drifts treats both pools alike.
const TURN: Duration = Duration::from_millis(150);
const DEFAULT_ROUNDS: u32 = 12;

#[derive(Clone, Copy, Debug)]
enum Load {
    Query,
    Lease,
    Transaction,
}

type Request<'a> = BoxFuture<'a, sqlx::Result<()>>;

/// The same text for both pools, whose `begin` is in no common trait.
macro_rules! request {
    ($pool:expr, $load:expr) => {
        async move {
            let query = sqlx::query("select 1");
            match $load {
                Load::Query => query.fetch_one($pool).await.map(drop),
                Load::Lease => {
                    let mut connection = $pool.acquire().await?;
                    query.fetch_one(&mut *connection).await.map(drop)
                }
                Load::Transaction => {
                    let mut transaction = $pool.begin().await?;
                    query.fetch_one(&mut *transaction).await?;
                    transaction.commit().await
                }
            }
        }
        .boxed()
    };
}

/// Requests a second over one turn.
async fn rate<P: Clone + Send + Sync + 'static>(
    pool: &P,
    request: fn(&P, Load) -> Request<'_>,
    load: Load,
    callers: usize,
) -> sqlx::Result<f64> {
    let began = Instant::now();
    let caller = |_| {
        let pool = pool.clone();
        async move {
            let mut done = 0.0;
            while began.elapsed() < TURN {
                request(&pool, load).await?;
                done += 1.0;
            }
            Ok(done)
        }
    };
    let counts = JoinSet::from_iter((0..callers).map(caller))
        .join_all()
        .await;
    let done = counts.into_iter().sum::<sqlx::Result<f64>>()?;
    Ok(done / began.elapsed().as_secs_f64())
}

async fn compare<DB>(url: &str, rounds: u32) -> Result<(), BoxError>
where
    DB: Database<Arguments: IntoArguments<DB>>,
    for<'c> &'c mut DB::Connection: Executor<'c, Database = DB>,
{
    let manager = Connections::<DB::Connection>::from_url(url)?;
    let builder = Pool::builder("bench").manager(manager);
    let ringpool = builder.capacity(SIZE as usize).build_warmup().await?;
    let options = PoolOptions::<DB>::new().max_connections(SIZE);
    let own = options.min_connections(SIZE).connect(url).await?;

    for load in [Load::Query, Load::Lease, Load::Transaction] {
        for callers in CALLERS {
            let ours = || rate(&ringpool, |pool, load| request!(pool, load), load, callers);
            let theirs = || rate(&own, |pool, load| request!(pool, load), load, callers);
            // Unmeasured, to prepare the statement.
            ours().await?;
            theirs().await?;
            let (mut our_sum, mut their_sum) = (0.0, 0.0);
            for _ in 0..rounds.div_ceil(2) {
                our_sum += ours().await?;
                their_sum += theirs().await? + theirs().await?;
                our_sum += ours().await?;
            }
            let turns = f64::from(rounds.next_multiple_of(2));
            println!(
                "{}, {load:?}, {callers} callers on {SIZE}: ringpool {:.0}/s, sqlx {:.0}/s: {:.0}%",
                DB::NAME,
                our_sum / turns,
                their_sum / turns,
                100.0 * our_sum / their_sum,
            );
        }
    }
    ringpool.close().await;
    own.close().await;
    Ok(())
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let (flags, words): (Vec<_>, Vec<_>) = std::env::args().skip(1).partition(|it| it == "--bench");
    // `cargo test --all-targets` runs this too, unoptimised and without the flag.
    if flags.is_empty() {
        return Ok(());
    }
    let rounds = match words.first() {
        None => DEFAULT_ROUNDS,
        Some(word) => match word.parse() {
            Ok(rounds @ 1..=1000) => rounds,
            _ => return Err(format!("{word} is not a number of rounds from 1 to 1000").into()),
        },
    };
    compare::<Postgres>(&postgres::Server::start(&[], &[]).url(), rounds).await?;
    compare::<MySql>(&mariadb::url_at(mariadb::start().port()), rounds).await
}
