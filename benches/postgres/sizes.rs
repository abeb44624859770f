//! One pool with 200 callers in a loop.
//!
//! The words are `[LOAD].. [PART].. [SIZE].. [trace]`. The loads are `select`, `hot-row` and `sleep`.
//! With no load or no part named, all of them run.
//!
//! - `sweep`: deadpool-postgres at each of several fixed sizes, or at the sizes given.
//! - `fixed`: both pools at the same size, in alternating rounds.
//! - `adaptive`: ringpool from 2 to 90, starting cold. Its rate from second 6 on is compared with
//!   deadpool-postgres, measured just before and after. `trace` prints each change of the target.
//!
//! The last two parts use the sweep's best size. Without a sweep they use each size given; with
//! none given either, `fixed` uses 16 and `adaptive` runs alone.

use std::iter::zip;
use std::time::Duration;

use ringpool::{BoxError, Event};
use tokio::time::{Instant, sleep};

use crate::contender::{Callers, Contender, deadpool, ringpool};
use crate::{Database, HOT_ROW, mean};

const CALLERS: usize = 200;
const LOADS: [(&str, &str); 3] = [
    ("select", "select 1"),
    ("hot-row", HOT_ROW),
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

/// One load on one server.
struct Bench<'a> {
    database: &'a Database,
    sql: &'static str,
    trace: bool,
}

impl Bench<'_> {
    async fn deadpool(&self, size: usize) -> Result<Contender, BoxError> {
        deadpool(&self.database.config, size).await
    }

    async fn start(&self, contender: &Contender) -> Result<Callers, BoxError> {
        self.database.renew_hot_row().await?;
        Ok(Callers::start(contender, self.sql, CALLERS))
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
        let ringpool = ringpool(&self.database.config)
            .capacity(size)
            .build_warmup()
            .await?;
        let contenders = [Contender::Ringpool(ringpool), self.deadpool(size).await?];
        let rates = self.take_turns(&contenders, FIXED_ROUNDS).await?;
        let (ours, theirs) = (mean(&rates[0]), mean(&rates[1]));
        let leads = Vec::from_iter(zip(&rates[0], &rates[1]).map(|(ours, theirs)| ours - theirs));
        println!(
            "fixed at {size}: ringpool {ours:.0}/s, deadpool-postgres {theirs:.0}/s: {:.1}% \
             (standard error {:.1} points; the bar is 100%)",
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
             ({before:.0}/s before, {after:.0}/s after; the bar is 90%)",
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
        let builder = ringpool(&self.database.config)
            .min_capacity(2)
            .max_capacity(90);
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
    fn parse(words: &[String]) -> Result<Self, String> {
        let mut chosen = Self::default();
        for word in words {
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

pub async fn run(database: &Database, words: &[String]) -> Result<(), BoxError> {
    let selection = Selection::parse(words)?;
    for &(name, sql) in &selection.loads {
        println!("\n{name}: {sql}");
        let trace = selection.trace;
        selection
            .run(&Bench {
                database,
                sql,
                trace,
            })
            .await?;
    }
    Ok(())
}
