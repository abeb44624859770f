//! The adaptive policy, driving the real pool on paused time. It needs an optimised build:
//! `cargo test --release --test sizing -- --nocapture`.
//!
//! `RINGPOOL_SIZING_SEEDS` multiplies the number of cases drawn. The policy's constants were chosen
//! on seeds under 1000, and these start at 1000.

mod cases;
mod demand;
mod experiments;
mod fleets;
mod lone;
#[path = "../../samples/simulator/model/mod.rs"]
mod model;
mod no_harm;
mod report;
mod shedding;

use std::time::UNIX_EPOCH;

use ringpool::{Builder, Pool};
use tokio::time::Instant;

/// Experiments follow the time of day and chance, so both begin afresh for this pool.
fn repeatable() -> Builder<()> {
    fastrand::seed(1);
    let began = Instant::now();
    Pool::builder("test").wall_clock(move || UNIX_EPOCH + began.elapsed())
}
