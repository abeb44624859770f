//! One pool comes close to the best fixed size, wherever the server's peak is.

use fastrand::Rng;

use crate::cases::*;
use crate::model::{Capacity, Scenario};
use crate::report::*;

fn assert_near_the_best(name: &str, family: u64, draw: impl Fn(&mut Rng, DrawLoad) -> Scenario) {
    let (mut report, mut quick, mut slow) = (Report::default(), Vec::new(), Vec::new());
    for (family, load) in [
        (family, many_callers as DrawLoad),
        (family + 4, arrivals_near_capacity),
    ] {
        for scenario in drawn(family, 4, |rng| draw(rng, load)) {
            let (shares, is_slow) = (Shares::of(&scenario), is_too_slow_to_learn_from(&scenario));
            (if is_slow { &mut slow } else { &mut quick }).push(shares.of_best);
            let meets_bar = shares.of_max >= 0.97 && (is_slow || shares.of_best >= 0.9);
            report.add(
                meets_bar,
                format!("{name}, slow {is_slow}: {shares:.3?}"),
                &scenario,
            );
        }
    }
    summarise(&format!("{name}, quick leases"), quick);
    summarise(&format!("{name}, slow leases"), slow);
    report.finish();
}

#[test]
fn on_a_server_that_scales_freely() {
    assert_near_the_best("free", 4, |rng, load| steady_peak(rng, FREE, load));
}

#[test]
fn on_a_small_peak() {
    assert_near_the_best("small peak", 5, |rng, load| steady_peak(rng, SMALL, load));
}

#[test]
fn on_a_middling_peak() {
    assert_near_the_best("middling peak", 6, |rng, load| {
        steady_peak(rng, MIDDLING, load)
    });
}

#[test]
fn on_a_peak_that_moves_every_minute() {
    assert_near_the_best("moving peak", 7, moving_peak);
}

/// Each item adds less than the last, but the maximum is still the best size.
#[test]
fn on_a_server_that_gains_a_little_from_every_item() {
    let mut report = Report::default();
    for gain in [0.3, 0.45, 0.6] {
        let capacity = Capacity::Peaks {
            peaks: vec![4],
            phase: f64::MAX,
            decay: -gain,
        };
        let scenario = Scenario {
            seed: 1000,
            ..Scenario::new(capacity, in_a_loop(100), work(0.02, 0.5))
        };
        let shares = Shares::of(&scenario);
        report.add(
            shares.of_max >= 0.97,
            format!("gain {gain}: {shares:.3?}"),
            &scenario,
        );
    }
    report.finish();
}
