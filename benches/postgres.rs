//! ringpool against deadpool-postgres, with 200 callers on a private PostgreSQL server.
//!
//! ```text
//! cargo bench -p ringpool-benches --features postgres --bench postgres -- [LOAD].. [PART].. [SIZE].. [trace]
//! ```
//!
//! The loads are `select`, `hot-row` and `sleep`. With no load or no part named, all of them run.
//!
//! - `sweep`: deadpool-postgres at each of several fixed sizes, or at the sizes given.
//! - `fixed`: both pools at the same size, in alternating rounds.
//! - `adaptive`: ringpool from 2 to 90, starting cold. Its rate from second 6 on is compared with
//!   deadpool-postgres, measured just before and after. `trace` prints each change of the target.
//!
//! The last two parts use the sweep's best size. Without a sweep they use each size given; with
//! none given either, `fixed` uses 16 and `adaptive` runs alone.

#[path = "../tests/integration/support/port.rs"]
mod port;
#[allow(dead_code)]
#[path = "../tests/integration/support/postgres.rs"]
mod server;

use std::iter::zip;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use deadpool_postgres::{ManagerConfig, RecyclingMethod};
use futures_util::future::try_join_all;
use ringpool::postgres::tokio_postgres::{Client, Config};
use ringpool::postgres::{Connection, Connections, NoTls};
use ringpool::{BoxError, Builder, Event, Pool};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

const CALLERS: usize = 200;
const LOADS: [(&str, &str); 3] = [
    ("select", "select 1"),
    ("hot-row", "update hot set n = n + 1 where id = 1"),
    ("sleep", "select pg_sleep(0.005)"),
];
const PARTS: [&str; 3] = ["sweep", "fixed", "adaptive"];
const SWEEP: [usize; 7] = [2, 4, 8, 16, 32, 64, 90];
const DEFAULT_FIXED_SIZE: usize = 16;

// Many short turns, so that a machine whose speed drifts treats all contenders alike.
const RAMP: Duration = Duration::from_millis(50);
const TURN: Duration = Duration::from_millis(150);
const SWEEP_ROUNDS: usize = 6;
const FIXED_ROUNDS: usize = 30;
const PEER_SPAN: Duration = Duration::from_secs(2);
const TICK: Duration = Duration::from_millis(500);
const TICKS_TO_SETTLE: usize = 12;
const TICKS_MEASURED: usize = 8;

#[derive(Clone)]
enum Contender {
    Ringpool(Pool<Connection>),
    Deadpool(deadpool_postgres::Pool),
}

impl Contender {
    async fn query(&self, sql: &str) -> Result<u64, BoxError> {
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
struct Callers {
    tally: Arc<Tally>,
    tasks: JoinSet<Result<(), BoxError>>,
}

#[derive(Default)]
struct Tally {
    done: AtomicU64,
    stop: AtomicBool,
}

impl Callers {
    fn start(contender: &Contender, sql: &'static str) -> Self {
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
        let tasks = (0..CALLERS).map(caller).collect();
        Self { tally, tasks }
    }

    /// Queries a second over the next `span`.
    async fn rate(&self, span: Duration) -> f64 {
        let (since, before) = (Instant::now(), self.tally.done.load(Relaxed));
        sleep(span).await;
        (self.tally.done.load(Relaxed) - before) as f64 / since.elapsed().as_secs_f64()
    }

    async fn stop(self) -> Result<(), BoxError> {
        self.tally.stop.store(true, Relaxed);
        self.tasks.join_all().await.into_iter().collect()
    }
}

/// One load on one server.
struct Bench<'a> {
    config: &'a Config,
    admin: &'a Client,
    sql: &'static str,
    trace: bool,
}

impl Bench<'_> {
    async fn deadpool(&self, size: usize) -> Result<Contender, BoxError> {
        let fast = ManagerConfig {
            recycling_method: RecyclingMethod::Fast,
        };
        let manager = deadpool_postgres::Manager::from_config(self.config.clone(), NoTls, fast);
        let pool = deadpool_postgres::Pool::builder(manager)
            .max_size(size)
            .build()?;
        try_join_all((0..size).map(|_| pool.get())).await?;
        Ok(Contender::Deadpool(pool))
    }

    fn ringpool(&self) -> Builder<Connection> {
        Pool::builder("bench").manager(Connections::new(self.config.clone(), NoTls))
    }

    /// Starts on a fresh table, or each run would wade through the last one's dead rows.
    async fn start(&self, contender: &Contender) -> Result<Callers, BoxError> {
        let renew = "truncate hot; insert into hot values (1, 0)";
        self.admin.batch_execute(renew).await?;
        Ok(Callers::start(contender, self.sql))
    }

    async fn measure(&self, contender: &Contender, span: Duration) -> Result<f64, BoxError> {
        let callers = self.start(contender).await?;
        sleep(RAMP).await;
        let rate = callers.rate(span).await;
        callers.stop().await?;
        Ok(rate)
    }

    /// Returns each contender's rate in each round. The order of turns flips every round.
    async fn take_turns(
        &self,
        contenders: &[Contender],
        rounds: usize,
    ) -> Result<Vec<Vec<f64>>, BoxError> {
        // Unmeasured, to prepare the statement on every connection.
        for contender in contenders {
            self.measure(contender, RAMP).await?;
        }
        let mut rates = vec![Vec::new(); contenders.len()];
        let mut order = Vec::from_iter(0..contenders.len());
        for _ in 0..rounds {
            for &turn in &order {
                rates[turn].push(self.measure(&contenders[turn], TURN).await?);
            }
            order.reverse();
        }
        Ok(rates)
    }

    /// Returns the best size.
    async fn sweep(&self, sizes: &[usize]) -> Result<usize, BoxError> {
        let mut pools = Vec::new();
        for &size in sizes {
            pools.push(self.deadpool(size).await?);
        }
        let mut best = (0, 0.0);
        for (&size, rates) in zip(sizes, self.take_turns(&pools, SWEEP_ROUNDS).await?) {
            let rate = mean(&rates);
            println!("sweep: deadpool-postgres at {size:>2}: {rate:>6.0}/s");
            if rate > best.1 {
                best = (size, rate);
            }
        }
        Ok(best.0)
    }

    async fn fixed(&self, size: usize) -> Result<(), BoxError> {
        let ringpool = self.ringpool().capacity(size).build_warmup().await?;
        let contenders = [Contender::Ringpool(ringpool), self.deadpool(size).await?];
        let rates = self.take_turns(&contenders, FIXED_ROUNDS).await?;
        let (ours, theirs) = (mean(&rates[0]), mean(&rates[1]));
        let leads = Vec::from_iter(zip(&rates[0], &rates[1]).map(|(ours, theirs)| ours - theirs));
        println!(
            "fixed at {size}: ringpool {ours:.0}/s, deadpool-postgres {theirs:.0}/s: {:.1}% \
             (standard error {:.1} points; the bar is 95%)",
            100.0 * ours / theirs,
            100.0 * standard_error(&leads) / theirs,
        );
        Ok(())
    }

    async fn adaptive(&self, size: usize) -> Result<(), BoxError> {
        let peer = async || self.measure(&self.deadpool(size).await?, PEER_SPAN).await;
        let (before, ours, after) = (peer().await?, self.follow().await?, peer().await?);
        println!(
            "adaptive: {:.1}% of deadpool-postgres at {size} \
             ({before:.0}/s before, {after:.0}/s after; the bar is 85%)",
            100.0 * ours / mean(&[before, after]),
        );
        Ok(())
    }

    /// Prints the autoscaler's course, and returns the rate once it has had time to settle.
    async fn follow(&self) -> Result<f64, BoxError> {
        let (started, trace) = (Instant::now(), self.trace);
        let print_changes = move |event: &Event| {
            if trace && let Event::TargetChanged(change) = event {
                println!("  {:>7.3} s  {change}", started.elapsed().as_secs_f64());
            }
        };
        let builder = self.ringpool().min_capacity(2).max_capacity(90);
        let pool = builder.on_event(print_changes).build_warmup().await?;
        let callers = self.start(&Contender::Ringpool(pool.clone())).await?;
        let mut rates = Vec::new();
        for _ in 0..TICKS_TO_SETTLE + TICKS_MEASURED {
            let rate = callers.rate(TICK).await;
            rates.push(rate);
            let status = pool.status();
            println!(
                "adaptive: {:>4.1} s  target {:>2}  size {:>2}  {rate:>6.0}/s",
                started.elapsed().as_secs_f64(),
                status.target,
                status.size,
            );
        }
        callers.stop().await?;
        pool.close().await;
        let settled = mean(&rates[TICKS_TO_SETTLE..]);
        println!("adaptive: {settled:.0}/s from second 6 on");
        Ok(settled)
    }
}

fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

fn standard_error(values: &[f64]) -> f64 {
    let centre = mean(values);
    let squares = Vec::from_iter(values.iter().map(|value| (value - centre).powi(2)));
    (mean(&squares) / (values.len() - 1) as f64).sqrt()
}

#[derive(Default)]
struct Selection {
    loads: Vec<(&'static str, &'static str)>,
    parts: Vec<&'static str>,
    sizes: Vec<usize>,
    trace: bool,
}

impl Selection {
    fn parse(arguments: impl Iterator<Item = String>) -> Result<Self, String> {
        let mut chosen = Self::default();
        for word in arguments.filter(|word| word != "--bench") {
            if let Some(load) = LOADS.into_iter().find(|load| load.0 == word) {
                chosen.loads.push(load);
            } else if let Some(part) = PARTS.into_iter().find(|&part| part == word) {
                chosen.parts.push(part);
            } else if let Ok(size @ 1..=90) = word.parse() {
                chosen.sizes.push(size);
            } else if word == "trace" {
                chosen.trace = true;
            } else {
                let loads = LOADS.map(|load| load.0);
                return Err(format!(
                    "{word} is none of {loads:?}, {PARTS:?}, 1 to 90, trace"
                ));
            }
        }
        if chosen.loads.is_empty() {
            chosen.loads = LOADS.into();
        }
        if chosen.parts.is_empty() {
            chosen.parts = PARTS.into();
        }
        Ok(chosen)
    }

    async fn run(&self, bench: &Bench<'_>) -> Result<(), BoxError> {
        let mut sizes = self.sizes.clone();
        if self.parts.contains(&"sweep") {
            let candidates = if sizes.is_empty() { &SWEEP[..] } else { &sizes };
            sizes = vec![bench.sweep(candidates).await?];
        }
        if self.parts.contains(&"fixed") {
            if sizes.is_empty() {
                bench.fixed(DEFAULT_FIXED_SIZE).await?;
            }
            for &size in &sizes {
                bench.fixed(size).await?;
            }
        }
        if self.parts.contains(&"adaptive") {
            if sizes.is_empty() {
                bench.follow().await?;
            }
            for &size in &sizes {
                bench.adaptive(size).await?;
            }
        }
        Ok(())
    }
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    // `cargo test --all-targets` runs this too, unoptimised and without the flag.
    if !std::env::args().any(|argument| argument == "--bench") {
        return Ok(());
    }
    let selection = Selection::parse(std::env::args().skip(1))?;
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

    for &(name, sql) in &selection.loads {
        println!("\n{name}: {sql}");
        let bench = Bench {
            config: &config,
            admin: &admin,
            sql,
            trace: selection.trace,
        };
        selection.run(&bench).await?;
    }
    Ok(())
}
