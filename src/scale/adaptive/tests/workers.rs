//! The whole policy, over minutes of a steady load.

use super::{BOUNDS, ms};
use crate::scale::adaptive::Adaptive;
use crate::scale::{Policy, Sample};

/// The policy before 100 workers in a loop, and a backend whose rate is a function of the size.
struct Workers {
    policy: Adaptive,
    sample: Sample,
    served: f64,
    /// The most items that the pool can get, as under a budget.
    available: usize,
}

impl Workers {
    fn new() -> Self {
        fastrand::seed(1);
        let sample = Sample {
            size: 1,
            can_grow: true,
            ..Sample::default()
        };
        Self {
            policy: Adaptive::new(ms(30_000)),
            sample,
            served: 0.0,
            available: usize::MAX,
        }
    }

    /// Returns the mean size.
    fn run(&mut self, seconds: u32, rate: impl Fn(f64) -> f64) -> f64 {
        let (steps, mut sizes) = (200 * seconds, 0);
        for _ in 0..steps {
            let (target, sample) = (self.sample.size, &mut self.sample);
            let size = target.min(self.available);
            self.served += rate(size as f64) / 200.0;
            sample.now += ms(5);
            (sample.wall_time, sample.completions) = (sample.now, self.served as u64);
            (sample.in_use, sample.peak, sample.waiting) = (size, size, 100 - size);
            let step = self.policy.observe(sample, BOUNDS, target);
            sample.size = step.map_or(target, |step| BOUNDS.clamp(step.to));
            sizes += size;
        }
        sizes as f64 / f64::from(steps)
    }

    fn limit(&self) -> Option<usize> {
        self.policy.evidence().limit
    }
}

/// Leases of 5 ms on a backend that gets less done past `cores`.
fn with_cores(cores: f64) -> impl Fn(f64) -> f64 {
    move |size| 200.0 * size.min(cores) * (cores / size).min(1.0).sqrt()
}

#[test]
fn a_backend_with_room_gets_no_limit_however_slow_it_turns() {
    let mut workers = Workers::new();
    for per_item in [200.0, 8.0, 200.0, 1.0] {
        workers.run(60, |size| size * per_item);
        assert!(!workers.policy.evidence().is_limit_confirmed, "{per_item}");
    }
}

#[test]
fn a_crowded_backend_gets_a_limit_near_its_peak_which_follows_the_peak() {
    let mut workers = Workers::new();
    for cores in [6.0, 20.0, 3.0] {
        workers.run(15, with_cores(cores));
        let mean = workers.run(15, with_cores(cores));
        assert!((0.8..1.35).contains(&(mean / cores)), "{mean} for {cores}");
    }
    workers.run(10, with_cores(1000.0));
    assert_eq!(workers.limit(), None);
}

#[test]
fn a_limit_goes_although_the_pool_cannot_get_its_maximum() {
    for available in [30, 34, 37] {
        let mut workers = Workers::new();
        workers.available = available;
        workers.run(15, with_cores(6.0));
        assert!(workers.limit().is_some());
        workers.run(130, with_cores(1000.0));
        assert_eq!(workers.limit(), None, "{available}");
    }
}

#[test]
fn a_restart_does_not_bring_back_the_costly_trials_of_the_first_minute() {
    let mut workers = Workers::new();
    let one_second_leases = |size| size;
    assert!(workers.run(60, one_second_leases) < 39.5);
    workers.run(60, one_second_leases);
    workers.policy.restart(workers.sample.now, BOUNDS.max);
    assert_eq!(workers.run(60, one_second_leases), 40.0);
}

#[test]
fn backpressure_teaches_nothing() {
    let mut workers = Workers::new();
    workers.run(1, with_cores(1000.0));
    workers.sample.has_backpressure = true;
    assert!(workers.run(30, with_cores(4.0)) > 39.9);
    assert_eq!(workers.limit(), None);
}

#[test]
fn a_backend_that_gains_a_little_from_every_item_loses_next_to_nothing() {
    for gain in [0.1, 0.3] {
        let mut workers = Workers::new();
        let rate = |size: f64| 1000.0 * size.powf(gain);
        workers.run(120, rate);
        let mean = workers.run(120, rate);
        assert!(rate(mean) > 0.97 * rate(40.0), "{mean} for {gain}");
    }
}
