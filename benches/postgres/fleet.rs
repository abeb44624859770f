//! Six processes that update one hot row, each with a pool of its own.
//!
//! The fixed sizes run before and after each adaptive run, because the disk's speed drifts.

use std::time::Duration;

use futures_util::future::try_join_all;
use ringpool::BoxError;
use tokio::process::Command;
use tokio::time::sleep;

use crate::contender::{Callers, Contender, deadpool, ringpool};
use crate::{Database, HOT_ROW, mean};

/// The first argument of a child process.
pub const REPLICA: &str = "replica";

const PROCESSES: usize = 6;
const CALLERS: usize = 40;
const MAX: usize = 15;
const FIXED_SIZES: [usize; 4] = [1, 2, 4, MAX];
const ROUNDS: usize = 3;
/// The time that is left out, and the time that is then measured.
const FIXED_RUN: [Duration; 2] = [Duration::from_millis(500), Duration::from_secs(2)];
const ADAPTIVE_RUN: [Duration; 2] = [Duration::from_secs(25), Duration::from_secs(5)];

pub async fn run(database: &Database) -> Result<(), BoxError> {
    println!("{PROCESSES} processes of {CALLERS} callers, with a maximum of {MAX}: {HOT_ROW}");
    let mut before = sweep(database).await?;
    for _ in 0..ROUNDS {
        let rates = measure(database, "adaptive").await?;
        let after = sweep(database).await?;
        let fixed = Vec::from_iter(before.iter().zip(&after).map(|(a, b)| (a + b) / 2.0));
        let best = fixed.iter().copied().fold(0.0, f64::max);
        let (ours, least) = (
            rates.iter().sum::<f64>(),
            rates.iter().copied().fold(f64::MAX, f64::min),
        );
        println!(
            "ringpool, seconds 25 to 30: {ours:.0}/s, {:.1}% of the best fixed size (the bar is 85%); \
             the slowest process got {:.2} of the mean; deadpool-postgres at {MAX}: {:.1}%",
            100.0 * ours / best,
            least / mean(&rates),
            100.0 * fixed[FIXED_SIZES.len() - 1] / best,
        );
        before = after;
    }
    Ok(())
}

async fn sweep(database: &Database) -> Result<Vec<f64>, BoxError> {
    let mut totals = Vec::new();
    for size in FIXED_SIZES {
        totals.push(measure(database, &size.to_string()).await?.iter().sum());
    }
    println!("deadpool-postgres at {FIXED_SIZES:?}: {totals:.0?}/s");
    Ok(totals)
}

/// Returns each process's rate.
async fn measure(database: &Database, size: &str) -> Result<Vec<f64>, BoxError> {
    database.renew_hot_row().await?;
    let process = async || {
        let mut command = Command::new(std::env::current_exe()?);
        command
            .args([REPLICA, &database.server.url(), size])
            .kill_on_drop(true);
        let output = command.output().await?;
        eprint!("{}", String::from_utf8_lossy(&output.stderr));
        Ok::<f64, BoxError>(String::from_utf8(output.stdout)?.trim().parse()?)
    };
    try_join_all((0..PROCESSES).map(|_| process())).await
}

/// Runs in a child process, and prints its rate.
pub async fn replica(arguments: &[String]) -> Result<(), BoxError> {
    let [url, size] = arguments else {
        return Err("a replica takes a URL, and a size or `adaptive`".into());
    };
    let config = url.parse()?;
    let (contender, [ramp, span]) = match size.parse() {
        Ok(size) => (deadpool(&config, size).await?, FIXED_RUN),
        Err(_) => {
            let pool = ringpool(&config).max_capacity(MAX).build_warmup().await?;
            (Contender::Ringpool(pool), ADAPTIVE_RUN)
        }
    };
    let callers = Callers::start(&contender, HOT_ROW, CALLERS);
    sleep(ramp).await;
    println!("{}", callers.rate(span).await);
    // So that no process measures a server that the others have left.
    sleep(Duration::from_millis(300)).await;
    callers.stop().await
}
