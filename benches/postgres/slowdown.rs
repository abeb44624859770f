//! An idle server whose queries merely get slower: the right thing is to grow.

use std::time::Duration;

use ringpool::BoxError;
use tokio::time::Instant;

use crate::Database;
use crate::contender::{Contender, arrivals, deadpool, ringpool};

const RATE: f64 = 250.0;
const MAX: usize = 80;
/// Of the quick queries, and then of the slow ones.
const PHASE: Duration = Duration::from_secs(12);

pub async fn run(database: &Database) -> Result<(), BoxError> {
    println!("{RATE} arrivals a second, whose queries turn from 5 ms to 120 ms");
    let builder = ringpool(&database.config).min_capacity(2).max_capacity(MAX);
    for (name, contender) in [
        (
            "ringpool",
            Contender::Ringpool(builder.build_warmup().await?),
        ),
        ("deadpool-postgres", deadpool(&database.config, MAX).await?),
    ] {
        let call = |at| {
            let contender = contender.clone();
            let sql = match at < PHASE {
                true => "select pg_sleep(0.005)",
                false => "select pg_sleep(0.12)",
            };
            async move {
                let began = Instant::now();
                contender.query(sql).await.ok().map(|_| began.elapsed())
            }
        };
        let calls = arrivals(RATE, 2 * PHASE, call).await;
        let mut times = Vec::from_iter(calls.iter().flatten());
        times.sort();
        let p99 = times
            .get(times.len() * 99 / 100)
            .ok_or("every call failed")?;
        let failed = calls.len() - times.len();
        println!(
            "{name}: {failed} of {} failed, p99 of a call {p99:.0?}",
            calls.len()
        );
    }
    Ok(())
}
