//! Replicas on one crowded server come close to the best fixed size, and share it fairly.

use fastrand::Rng;

use crate::cases::*;
use crate::model::{Contender, Scenario};
use crate::report::*;

const FAIR: f64 = 0.6;

fn meets_bars(shares: Shares, of_best: f64) -> bool {
    shares.of_best >= of_best && shares.of_max >= 0.97 && shares.fairness >= FAIR
}

/// Holds each of `runs` to 85% of the best fixed size, with clocks up to 50 ms apart.
fn add_case(report: &mut Report, name: &str, case: &Scenario, runs: u64) {
    let plain = PlainPools::of(case);
    let mut results = Vec::new();
    for seed in seeds(runs) {
        let scenario = Scenario {
            seed,
            ..case.clone()
        };
        let scenario = with_clock_error(scenario, 0.05, &mut Rng::with_seed(seed));
        let shares = Shares::beside(&scenario, plain);
        results.push(shares.of_best);
        report.add(
            meets_bars(shares, 0.85),
            format!("{name}: {shares:.3?}"),
            &scenario,
        );
    }
    summarise(name, results);
}

fn assert_near_the_best(name: &str, case: &Scenario) {
    let mut report = Report::default();
    add_case(&mut report, name, case, 1);
    report.finish();
}

#[test]
fn on_each_crowded_case() {
    let mut report = Report::default();
    for (name, case) in crowded_cases() {
        add_case(&mut report, name, &case, 3);
    }
    report.finish();
}

#[test]
fn on_drawn_fleets() {
    let (mut report, mut results) = (Report::default(), Vec::new());
    for scenario in drawn(2, 16, crowded) {
        let shares = Shares::of(&scenario);
        results.push(shares.of_best);
        let result = format!("fleet of {}: {shares:.3?}", scenario.replicas.len());
        report.add(meets_bars(shares, 0.75), result, &scenario);
    }
    let median = summarise("drawn fleets", results);
    report.finish();
    assert!(median >= Some(0.9));
}

/// Leases take over a second at first, and no two replicas are equally far into their trials.
#[test]
fn many_replicas_with_high_maximums_that_start_one_by_one_still_meet() {
    let mut case = Scenario {
        work: work(0.04, 1.0),
        ..fleet(12, 64, in_a_loop(130))
    };
    for (index, replica) in case.replicas.iter_mut().enumerate() {
        replica.starts_at = 4.3 * index as f64;
    }
    assert_near_the_best("12 replicas, one by one", &case);
}

#[test]
fn clocks_far_apart_do_no_worse_than_the_maximum() {
    let (mut report, mut results) = (Report::default(), Vec::new());
    for scenario in drawn(3, 4, |rng| with_clock_error(crowded(rng), 30.0, rng)) {
        let shares = Shares::of(&scenario);
        results.push(shares.of_max);
        report.add(
            shares.of_max >= 0.97,
            format!("far apart: {shares:.3?}"),
            &scenario,
        );
    }
    summarise("clocks far apart, of the maximum", results);
    report.finish();
}

#[test]
fn a_neighbour_that_takes_no_part_does_not_starve_it() {
    for replicas in [2, 4] {
        let mut scenario = Scenario {
            max: 30,
            ..fleet(replicas, 12, in_a_loop(60))
        };
        scenario.replicas[0].is_plain = true;
        let [beside, all_plain] = [Contender::Adaptive, Contender::Plain(scenario.max)]
            .map(|contender| scenario.run(contender).by_replica(replicas));
        let least = beside[1..]
            .iter()
            .zip(&all_plain[1..])
            .map(|(ours, plain)| ours / plain)
            .fold(f64::MAX, f64::min);
        println!(
            "SUMMARY one plain neighbour among {replicas}: {least:.3} of what a plain pool gets"
        );
        assert!(least >= FAIR);
    }
}

#[test]
fn clocks_that_step_together_lose_nothing() {
    for step in [-3600.3, 1.7] {
        let mut case = fleet(4, 16, in_a_loop(100));
        for (index, replica) in case.replicas.iter_mut().enumerate() {
            replica.clock_step = (90.0 + index as f64, step);
        }
        assert_near_the_best("clocks step", &case);
    }
}

#[test]
fn replicas_with_lease_times_on_either_side_of_a_slots_length_still_meet() {
    // Over this range the pairs straddle each boundary between slots on their way down.
    for time in [0.01, 0.02, 0.03] {
        let mut case = Scenario {
            work: work(time, 0.5),
            max: 40,
            ..fleet(4, 16, in_a_loop(60))
        };
        case.replicas[0].work_factor = 1.25;
        case.replicas[1].work_factor = 1.25;
        assert_near_the_best("unlike lease times", &case);
    }
}

/// Limiters that compare latency with a baseline are known to drift upward under a mild overload.
#[test]
fn a_limit_does_not_creep_up_under_an_hour_of_mild_overload() {
    let scenario = Scenario {
        work: work(0.04, 0.5),
        length: 3600.0,
        ..fleet(1, 12, arrivals(330.0))
    };
    let outcome = scenario.run(Contender::Adaptive);
    for start in [600.0, 1800.0, 3000.0] {
        let share = outcome.throughput(start..start + 600.0) / (12.0 / 0.04);
        assert!(share >= 0.9, "{share} from second {start}");
    }
}
