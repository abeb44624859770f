//! On a server with cores to spare, the pool does as well as one that only grows.

use crate::cases::{fleet, healthy, healthy_cases, in_a_loop, work};
use crate::model::{Contender, Scenario};
use crate::report::{Report, drawn, seeds, summarise};

/// With fewer, chance alone moves the throughput of workers in a loop by more than the bar allows.
/// So a small case is run several times.
const ENOUGH_REQUESTS: usize = 20_000;
const MOST_RUNS: u64 = 6;

#[derive(Debug)]
struct Harm {
    throughput: f64,
    /// Over the whole run, its start included.
    added_failures: i64,
    /// Whether it failed callers in a run in which the plain pool failed none.
    fails_alone: bool,
    added_wait: f64,
}

impl Harm {
    /// The failures and the wait are the worst of the runs, and the throughput is their sum.
    fn of(name: &str, scenario: &Scenario) -> (Self, String) {
        let mut harm = Self {
            throughput: 0.0,
            added_failures: i64::MIN,
            fails_alone: false,
            added_wait: f64::MIN,
        };
        let (mut served, mut served_early) = ([0; 2], [0; 2]);
        for seed in (0..MOST_RUNS).map(|run| scenario.seed.wrapping_add(run << 32)) {
            let scenario = Scenario {
                seed,
                ..scenario.clone()
            };
            let runs =
                [Contender::Adaptive, Contender::Plain(scenario.max)].map(|it| scenario.run(it));
            for (index, run) in runs.iter().enumerate() {
                served[index] += run.served_during(run.counted()).len();
                served_early[index] += run.served_during(0.0..run.counted().start).len();
            }
            let [ours, plain] = runs.each_ref().map(|run| run.failures.len() as i64);
            harm.added_failures = harm.added_failures.max(ours - plain);
            harm.fails_alone |= ours > 0 && plain == 0;
            let [ours, plain] = runs.each_ref().map(|run| run.p99_wait(run.counted()));
            harm.added_wait = harm.added_wait.max(ours - plain);
            if served[1] >= ENOUGH_REQUESTS {
                break;
            }
        }
        let share = |[ours, plain]: [usize; 2]| ours as f64 / plain as f64;
        harm.throughput = share(served);
        let text = format!(
            "{name}: {harm:.3?}, throughput while starting {:.3}",
            share(served_early)
        );
        (harm, text)
    }

    fn is_none(&self) -> bool {
        self.added_failures <= 0 && self.throughput >= 0.97 && self.added_wait <= 0.25
    }
}

#[test]
fn on_each_healthy_case() {
    let mut report = Report::default();
    for (name, case) in healthy_cases() {
        for seed in seeds(1) {
            let scenario = Scenario {
                seed,
                ..case.clone()
            };
            let (harm, text) = Harm::of(name, &scenario);
            report.add(harm.is_none(), text, &scenario);
        }
    }
    report.finish();
}

#[test]
fn on_drawn_healthy_cases() {
    let (mut report, mut shares) = (Report::default(), Vec::new());
    for scenario in drawn(0, 100, |rng| healthy(rng, 0.1..=0.95)) {
        let (harm, text) = Harm::of("healthy", &scenario);
        shares.push(harm.throughput);
        report.add(harm.is_none(), text, &scenario);
    }
    summarise("healthy, of a plain pool", shares);
    report.finish();
}

/// Any pool fails callers here, or keeps them waiting for seconds. Only an experiment tells this
/// from a crowded server, and what it costs shows as a few more failures.
#[test]
fn demand_past_the_maximum_keeps_a_plain_pools_throughput() {
    let (mut report, mut shares) = (Report::default(), Vec::new());
    for scenario in drawn(1, 20, |rng| healthy(rng, 0.95..=2.0)) {
        let (harm, text) = Harm::of("past the maximum", &scenario);
        shares.push(harm.throughput);
        report.add(
            harm.throughput >= 0.97 && !harm.fails_alone,
            text,
            &scenario,
        );
    }
    summarise("past the maximum, of a plain pool", shares);
    report.finish();
}

/// Under the best limit they wait for 3 s of their 5 on average, and a plain pool has an item for each.
#[test]
fn workers_whom_the_maximum_has_room_for_never_time_out_under_a_limit() {
    for seed in seeds(10) {
        let scenario = Scenario {
            work: work(0.3, 0.7),
            length: 480.0,
            seed,
            ..fleet(1, 6, in_a_loop(60))
        };
        let outcome = scenario.run(Contender::Adaptive);
        assert!(outcome.frames.iter().any(|(_, it)| it.limit.is_some()));
        assert_eq!(outcome.failures.len(), 0, "seed {seed}");
    }
}
