//! Runs the real pool against a simulated server whose best concurrency moves every minute, and
//! draws the run. Then runs a fleet of replicas. Both are compared with plain pools.
//!
//! `cargo run --release --example simulator [-- picture.svg]`

mod chart;
#[expect(dead_code, unused_imports, reason = "the tests use the rest")]
mod model;

use std::path::PathBuf;

use model::{Capacity, Contender, Load, Outcome, Replica, Scenario, Steps, Work};
use ringpool::BoxError;

const MAX: usize = 90;

fn main() -> Result<(), BoxError> {
    let default_path = || std::env::temp_dir().join("ringpool-sizing.svg");
    let path = std::env::args_os()
        .nth(1)
        .map_or_else(default_path, PathBuf::from);
    let peaks = vec![30, 30, 60, 12, 60, 30, 30, 30];
    println!("The server's best concurrency, minute by minute: {peaks:?}");
    let capacity = Capacity::Peaks {
        peaks,
        phase: 60.0,
        decay: 0.5,
    };
    let load = Load::Daily {
        low: 100.0,
        high: 2000.0,
    };
    let work = Work::log_normal(Steps::constant(0.02), 0.5);
    let day = Scenario {
        max: MAX,
        length: 480.0,
        ..Scenario::new(capacity, load, work)
    };

    let adaptive = day.run(Contender::Adaptive);
    println!("\n{:<20} {:>10} {:>10}", "pool", "served/s", "failed");
    print_row(&format!("adaptive, {} to {MAX}", day.min), &adaptive);
    for size in [10, 30, 60, MAX] {
        print_row(&format!("plain, {size}"), &day.run(Contender::Plain(size)));
    }

    println!("\nFour replicas with 100 callers each, on a server with 16 cores:\n");
    let fleet = Scenario {
        replicas: vec![Replica::default(); 4],
        ..Scenario::new(
            Capacity::Cores(16),
            Load::Loop(Steps::constant(100.0)),
            work,
        )
    };
    print_row(
        &format!("adaptive, {} to {}", fleet.min, fleet.max),
        &fleet.run(Contender::Adaptive),
    );
    for size in [fleet.best_fixed().0, fleet.max] {
        print_row(
            &format!("plain, {size}"),
            &fleet.run(Contender::Plain(size)),
        );
    }

    chart::draw(&path, &day, &adaptive)
        .map_err(|error| format!("cannot draw {path:?}: {error}"))?;
    println!("\nDrew {}", path.display());
    Ok(())
}

fn print_row(name: &str, outcome: &Outcome) {
    let rate = outcome.throughput(0.0..outcome.length);
    println!("{name:<20} {rate:>10.0} {:>10}", outcome.failures.len());
}
