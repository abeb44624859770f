//! Runs the real pool against a simulated backend whose best concurrency moves every minute,
//! compares it with fixed pools, and draws the run.
//!
//! `cargo run --release --example simulator [-- picture.svg]`

mod chart;
#[expect(dead_code, reason = "the tests use the rest")]
mod model;

use std::path::PathBuf;
use std::time::Duration;

use model::{Backend, Load, Outcome, Scenario};
use ringpool::BoxError;

const MIN: usize = 2;
const MAX: usize = 90;

fn main() -> Result<(), BoxError> {
    let default_path = || std::env::temp_dir().join("ringpool-sizing.svg");
    let path = std::env::args_os()
        .nth(1)
        .map_or_else(default_path, PathBuf::from);
    let backend = Backend {
        latency: Duration::from_millis(20),
        noise: 0.5,
        peaks: vec![30, 30, 60, 12, 60, 30, 30, 30],
        phase: Duration::from_secs(60),
        decay: 0.5,
        create_time: Duration::from_millis(50),
    };
    println!(
        "The backend's best concurrency, minute by minute: {:?}",
        backend.peaks
    );
    let day = Scenario {
        length: backend.phase * 8,
        backend,
        load: Load::Arrivals {
            low: 100.0,
            high: 2000.0,
        },
        seed: 1,
    };

    let adaptive = day.run(|pool| pool.min_capacity(MIN).max_capacity(MAX));
    let (best, _) = day.best_fixed(MAX, Duration::ZERO);
    println!(
        "\n{:<20} {:>10} {:>10} {:>12}",
        "pool", "served/s", "p99 wait", "item-seconds"
    );
    print_row(&format!("adaptive, {MIN} to {MAX}"), &adaptive);
    print_row(
        &format!("best fixed, {best}"),
        &day.run(|pool| pool.capacity(best)),
    );
    for size in [10, MAX] {
        print_row(
            &format!("fixed, {size}"),
            &day.run(|pool| pool.capacity(size)),
        );
    }
    println!(
        "\nThe adaptive pool had at most {} requests at the backend at once.",
        adaptive.peak
    );

    chart::draw(&path, &day, &adaptive)
        .map_err(|error| format!("cannot draw {path:?}: {error}"))?;
    println!("Drew {}", path.display());
    Ok(())
}

fn print_row(name: &str, outcome: &Outcome) {
    let rate = outcome.throughput(Duration::ZERO);
    let p99 = outcome.p99_wait(Duration::ZERO..outcome.length());
    println!(
        "{name:<20} {rate:>10.0} {p99:>10.0?} {:>12.0}",
        outcome.item_seconds()
    );
}
