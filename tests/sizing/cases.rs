//! The workloads that the policy is judged on: fixed cases, and families drawn from seeds.

use std::ops::RangeInclusive;

use fastrand::Rng;

use crate::model::{Capacity, Load, Quirk, Replica, Scenario, Spread, Steps, Work};

pub type Case = (&'static str, Scenario);

pub const FREE: RangeInclusive<usize> = 1000..=1000;
pub const SMALL: RangeInclusive<usize> = 2..=6;
pub const MIDDLING: RangeInclusive<usize> = 12..=40;

/// Keeps a run to some hundred thousand requests.
const HIGHEST_RATE: f64 = 2500.0;

pub fn arrivals(rate: f64) -> Load {
    Load::Arrivals(Steps::constant(rate))
}

pub fn in_a_loop(callers: usize) -> Load {
    Load::Loop(Steps::constant(callers as f64))
}

pub fn work(time: f64, sigma: f64) -> Work {
    Work::log_normal(Steps::constant(time), sigma)
}

/// Evenly spread over the orders of magnitude.
fn between(rng: &mut Rng, low: f64, high: f64) -> f64 {
    low * (high / low).powf(rng.f64())
}

/// The server has cores to spare, so the right thing is to grow.
#[rustfmt::skip]
pub fn healthy_cases() -> Vec<Case> {
    let case = |name, load, work| (name, Scenario::new(Capacity::Ample, load, work));
    let stepping = |low, high, high_for, period| Load::Arrivals(Steps::new(low, high, high_for, period));
    let changing = |quick, slow, period: f64, sigma| Work::log_normal(Steps::new(quick, slow, period / 2.0, period), sigma);
    let reports = Quirk::Reports { callers: 30, time: 20.0, period: 60.0 };
    let lock = Quirk::Lock { share: 0.1, held_for: 2.5, period: 20.0 };
    vec![
        case("mix turns heavy", arrivals(300.0), changing(0.005, 0.12, 90.0, 0.8)),
        case("held over a slow call", arrivals(100.0), changing(0.02, 0.5, 80.0, 0.6)),
        case("nested acquires", stepping(100.0, 600.0, 20.0, 60.0), work(0.015, 0.8).with(Quirk::Nested { share: 0.5 })),
        case("slow leases", stepping(4.0, 20.0, 60.0, 120.0), work(2.0, 1.0)),
        case("reports each minute", arrivals(300.0), work(0.005, 0.5).with(reports)),
        case("a lock blocks a tenth", arrivals(200.0), work(0.005, 0.5).with(lock)),
        case("load steps up", stepping(100.0, 1000.0, 120.0, 240.0), work(0.04, 1.0)),
        case("heavy tail", arrivals(400.0), work(0.02, 1.6)),
        case("rare slow calls", arrivals(400.0), work(0.004, 0.5).with(Quirk::SlowCalls { share: 0.03, time: 2.0 })),
        case("workers", in_a_loop(60), work(0.1, 1.8)),
    ]
}

/// A server with cores to spare, and a demand whose busiest spells need `share` of the maximum.
pub fn healthy(rng: &mut Rng, share: RangeInclusive<f64>) -> Scenario {
    let max = between(rng, 10.0, 200.0).round();
    let demand = max * (share.start() + rng.f64() * (share.end() - share.start()));
    let steps = |rng: &mut Rng, high: f64, least: f64| {
        let low = (high / between(rng, 2.0, 30.0)).max(least);
        let period = between(rng, 20.0, 160.0);
        let part = period * (0.2 + 0.6 * rng.f64());
        match rng.u8(..4) {
            0 => Steps::new(low, high, part, period),
            1 => Steps::new(high, low, part, period),
            _ => Steps::constant(high),
        }
    };
    let slowest = between(rng, 0.001, 5.0);
    let mut work = Work::log_normal(steps(rng, slowest, 0.001), 0.2 + 1.6 * rng.f64());
    let load = if rng.u8(..3) == 0 {
        let quickest = work.time.usual.min(work.time.changed);
        let callers = demand.min(HIGHEST_RATE * quickest).ceil();
        Load::Loop(steps(rng, callers, 1.0))
    } else {
        // A caller that nests holds one item for two requests, and a second for one.
        let share = if rng.u8(..5) == 0 {
            0.5 * rng.f64()
        } else {
            0.0
        };
        work = work.with(Quirk::Nested { share });
        // Any pool deadlocks if such callers fill it, by chance or within the time of one create.
        let (demand, highest) = match share > 0.0 {
            true => (demand.min(0.7 * max), max / 0.08),
            false => (demand, HIGHEST_RATE),
        };
        let rate = (demand / slowest / (1.0 + 2.0 * share)).min(highest);
        Load::Arrivals(steps(rng, rate, 0.0))
    };
    Scenario {
        min: rng.usize(0..=5),
        max: max as usize,
        seed: rng.u64(..),
        ..Scenario::new(Capacity::Ample, load, work)
    }
}

pub fn fleet(replicas: usize, cores: usize, load: Load) -> Scenario {
    Scenario {
        replicas: vec![Replica::default(); replicas],
        ..Scenario::new(Capacity::Cores(cores), load, work(0.02, 0.5))
    }
}

pub fn with_clock_error(mut scenario: Scenario, most: f64, rng: &mut Rng) -> Scenario {
    for replica in &mut scenario.replicas {
        replica.clock_error = most * rng.f64();
    }
    scenario
}

/// The callers are too many for the server's cores.
#[rustfmt::skip]
pub fn crowded_cases() -> Vec<Case> {
    let mut staggered = fleet(4, 16, in_a_loop(100));
    staggered.replicas[3].starts_at = 50.0;
    let bursts = Load::Arrivals(Steps::new(110.0, 190.0, 20.0, 80.0));
    vec![
        ("1 pool", fleet(1, 12, in_a_loop(150))),
        ("1 pool, heavy tail", Scenario { work: work(0.02, 1.6), ..fleet(1, 12, in_a_loop(150)) }),
        ("1 pool, 300 ms", Scenario { work: work(0.3, 0.7), length: 480.0, ..fleet(1, 6, in_a_loop(60)) }),
        ("2 replicas", fleet(2, 12, in_a_loop(150))),
        ("4 replicas", fleet(4, 16, in_a_loop(100))),
        ("12 replicas", Scenario { max: 40, ..fleet(12, 32, in_a_loop(60)) }),
        ("4 replicas, one late", staggered),
        ("8 replicas, bursts", Scenario { max: 40, ..fleet(8, 24, bursts) }),
    ]
}

/// 1 to 16 replicas whose maximums add up to 3 to 20 times the server's cores.
pub fn crowded(rng: &mut Rng) -> Scenario {
    let replicas = rng.usize(1..=16);
    let cores = (replicas as f64 * between(rng, 2.0, 12.0)).clamp(6.0, 64.0);
    let max = (cores / replicas as f64 * between(rng, 3.0, 20.0)).clamp(10.0, 200.0);
    let time = between(rng, 0.005, 0.05).max(cores / HIGHEST_RATE);
    let load = match rng.u8(..4) {
        0 => arrivals(cores / time / replicas as f64 * between(rng, 1.05, 1.5)),
        _ => in_a_loop((max * between(rng, 0.7, 2.0)) as usize),
    };
    let mut scenario = Scenario {
        work: work(time, 0.3 + 0.7 * rng.f64()),
        min: rng.usize(0..=2),
        max: max as usize,
        seed: rng.u64(..),
        ..fleet(replicas, cores as usize, load)
    };
    let latest_start = if rng.bool() { 50.0 } else { 0.0 };
    for replica in &mut scenario.replicas {
        replica.starts_at = latest_start * rng.f64();
    }
    with_clock_error(scenario, 0.05, rng)
}

pub type DrawLoad = fn(&mut Rng, usize, f64) -> Load;

pub fn many_callers(rng: &mut Rng, _peak: usize, _time: f64) -> Load {
    in_a_loop(rng.usize(45..=300))
}

/// From somewhat under what the server can do at its best to well over it.
pub fn arrivals_near_capacity(rng: &mut Rng, peak: usize, time: f64) -> Load {
    arrivals((0.7 + 0.6 * rng.f64()) * peak as f64 / time)
}

/// One pool of 2 to 90 items, before a server whose peak is each of `peaks` for a minute in turn.
fn lone(rng: &mut Rng, peaks: Vec<usize>, time: f64, load: DrawLoad) -> Scenario {
    let max = 90;
    let highest = peaks.iter().fold(0, |most, &peak| most.max(peak)).min(max);
    let work = Work {
        time: Steps::constant(time),
        spread: Spread::Exponential(0.2 + 0.8 * rng.f64()),
        quirk: None,
    };
    let capacity = Capacity::Peaks {
        peaks,
        phase: 60.0,
        decay: 0.2 + 0.6 * rng.f64(),
    };
    Scenario {
        create_time: between(rng, 0.005, 0.2).min(time * 20.0),
        max,
        seed: rng.u64(..),
        ..Scenario::new(capacity, load(rng, highest, time), work)
    }
}

pub fn steady_peak(rng: &mut Rng, peaks: RangeInclusive<usize>, load: DrawLoad) -> Scenario {
    let (peak, time) = (rng.usize(peaks), between(rng, 0.0005, 1.0));
    Scenario {
        length: (4e5 * time / peak.min(90) as f64)
            .clamp(20.0, 240.0)
            .max(time * 2000.0),
        ..lone(rng, vec![peak], time, load)
    }
}

pub fn moving_peak(rng: &mut Rng, load: DrawLoad) -> Scenario {
    let mut peaks = vec![rng.usize(SMALL), rng.usize(MIDDLING), rng.usize(2..=60)];
    rng.shuffle(&mut peaks);
    let time = between(rng, 0.005, 1.0);
    Scenario {
        length: 480.0,
        ..lone(rng, peaks, time, load)
    }
}
