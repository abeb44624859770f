//! Runs a family of cases, prints each result, and fails at the end if any missed its bar.

use std::ops::Range;

use fastrand::Rng;

use crate::model::{Contender, Load, Scenario};

const FIRST_SEED: u64 = 1000;
/// If leases take longer than this many seconds at the maximum, experiments may take minutes.
const SLOW_LEASE: f64 = 1.0;

pub fn seeds(count: u64) -> Range<u64> {
    let factor = std::env::var("RINGPOOL_SIZING_SEEDS").map_or(1, |it| it.parse().unwrap());
    FIRST_SEED..FIRST_SEED + count * factor
}

/// Each `family` draws from seeds of its own.
pub fn drawn(
    family: u64,
    count: u64,
    draw: impl Fn(&mut Rng) -> Scenario,
) -> impl Iterator<Item = Scenario> {
    seeds(count).map(move |seed| draw(&mut Rng::with_seed(family * 100_000 + seed)))
}

/// The adaptive pools' counted throughput, as shares of that of plain pools.
#[derive(Clone, Copy, Debug)]
pub struct Shares {
    pub of_best: f64,
    pub of_max: f64,
    /// The least served replica's, as a share of the mean.
    pub fairness: f64,
}

/// The counted throughput of plain pools.
#[derive(Clone, Copy)]
pub struct PlainPools {
    at_best: f64,
    at_max: f64,
}

impl PlainPools {
    pub fn of(scenario: &Scenario) -> Self {
        let at_max = scenario.run(Contender::Plain(scenario.max));
        let at_max = at_max.throughput(at_max.counted());
        let at_best = scenario.best_fixed().1.max(at_max);
        Self { at_best, at_max }
    }
}

impl Shares {
    pub fn of(scenario: &Scenario) -> Self {
        Self::beside(scenario, PlainPools::of(scenario))
    }

    pub fn beside(scenario: &Scenario, plain: PlainPools) -> Self {
        let adaptive = scenario.run(Contender::Adaptive);
        let ours = adaptive.throughput(adaptive.counted());
        let served = adaptive.by_replica(scenario.replicas.len());
        let mean = served.iter().sum::<f64>() / served.len() as f64;
        Self {
            of_best: ours / plain.at_best,
            of_max: ours / plain.at_max,
            fairness: served.into_iter().fold(mean, f64::min) / mean,
        }
    }
}

pub fn is_too_slow_to_learn_from(scenario: &Scenario) -> bool {
    let each = match scenario.load {
        Load::Loop(callers) => scenario.max.min(callers.most() as usize),
        _ => scenario.max,
    };
    let slowdown = |minute| {
        scenario
            .capacity
            .slowdown(each * scenario.replicas.len(), 60.0 * minute)
    };
    [0.0, 1.0, 2.0]
        .into_iter()
        .any(|minute| scenario.work.time.most() * slowdown(minute) > SLOW_LEASE)
}

#[derive(Default)]
#[must_use = "only `finish` can fail the test"]
pub struct Report {
    cases: usize,
    misses: Vec<String>,
}

impl Report {
    pub fn add(&mut self, meets_bar: bool, result: String, scenario: &Scenario) {
        println!("{result}");
        self.cases += 1;
        if !meets_bar {
            self.misses.push(format!("{result}: {scenario:.3?}"));
        }
    }

    pub fn finish(self) {
        assert!(self.cases > 0);
        assert!(self.misses.is_empty(), "{:#?}", self.misses);
    }
}

/// Prints the spread of `shares`, and returns their median.
pub fn summarise(name: &str, mut shares: Vec<f64>) -> Option<f64> {
    shares.sort_by(f64::total_cmp);
    let median = *shares.get(shares.len() / 2)?;
    println!(
        "SUMMARY {name}: {} cases, median {median:.3}, worst {:.3}",
        shares.len(),
        shares[0]
    );
    Some(median)
}
