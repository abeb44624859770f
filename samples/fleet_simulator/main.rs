//! Simulates 1,000 replicas on one shared budget, and reports how long each change takes to settle
//! and how many requests the store gets.
//!
//! `cargo run --release --example fleet_simulator [-- REPLICAS]`

mod model;

use ringpool::BoxError;

#[tokio::main(flavor = "current_thread", start_paused = true)]
async fn main() -> Result<(), BoxError> {
    let size = std::env::args()
        .nth(1)
        .map_or(Ok(1000), |size| size.parse())?;
    if size < 10 {
        return Err("the simulation needs at least 10 replicas".into());
    }
    println!("{size} replicas               converged  requests/s  full reads/s  over the total");
    for phase in model::run(size).await {
        let model::Phase { name, excess, .. } = phase;
        println!(
            "{name:<26}{:>9.1} s{:>12.0}{:>14.1}{excess:>16}",
            phase.converged.as_secs_f64(),
            phase.requests_per_second,
            phase.full_reads_per_second,
        );
    }
    Ok(())
}
