//! On a server with cores to spare, the pool does as well as one that only grows.

use crate::cases::{healthy, healthy_cases};
use crate::model::{Contender, Outcome, Scenario};
use crate::report::{Report, drawn, seeds, summarise};

struct Harm {
    throughput: f64,
    /// Of the adaptive pool and the plain one, over the whole run.
    failures: [usize; 2],
    added_wait: f64,
}

impl Harm {
    fn of(name: &str, scenario: &Scenario) -> (Self, String) {
        let runs = [Contender::Adaptive, Contender::Plain(scenario.max)].map(|it| scenario.run(it));
        let both = |figure: fn(&Outcome) -> f64| runs.each_ref().map(figure);
        let [ours, plain] = both(|run| run.throughput(run.counted()));
        let [our_wait, plain_wait] = both(|run| run.p99_wait(run.counted()));
        let [our_start, plain_start] = both(|run| run.throughput(0.0..run.counted().start));
        let harm = Self {
            throughput: ours / plain,
            failures: runs.each_ref().map(|run| run.failures.len()),
            added_wait: our_wait - plain_wait,
        };
        let text = format!(
            "{name}: throughput {:.3} ({:.3} while starting), failures {:?}, p99 wait {:+.3} s",
            harm.throughput,
            our_start / plain_start,
            harm.failures,
            harm.added_wait
        );
        (harm, text)
    }

    fn is_none(&self) -> bool {
        self.failures[0] <= self.failures[1] && self.throughput >= 0.97 && self.added_wait <= 0.25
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
        let fails_alone = harm.failures[0] > 0 && harm.failures[1] == 0;
        report.add(harm.throughput >= 0.97 && !fails_alone, text, &scenario);
    }
    summarise("past the maximum, of a plain pool", shares);
    report.finish();
}
