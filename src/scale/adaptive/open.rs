//! When a pool without a limit may experiment, and with how few items.
//!
//! Its backend may well be healthy, and then every experiment is a loss. So this is where the
//! promise to do no harm is kept.

use std::time::Duration;

use super::history::History;
use super::tuning::*;
use super::usage::Usage;
use crate::scale::Sample;

/// An experiment that the pool could make now.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Plan {
    /// How far below the present size to go, as a logarithm.
    pub depth: f64,
    /// Whether it would hold up a healthy backend's callers by more than `ADDED_WAIT`.
    pub is_costly: bool,
}

impl Plan {
    /// There is none unless holding back could help, and would not make callers fail.
    pub fn new(usage: &Usage, history: &History, slot: Duration) -> Option<Self> {
        let is_measurable =
            usage.in_use() >= 1.5 && usage.lease_time() <= LONGEST_LEASE.as_secs_f64();
        if !is_measurable || history.shows_room(usage) {
            return None;
        }
        let (slot, added_wait) = (slot.as_secs_f64(), ADDED_WAIT.as_secs_f64());
        // The fewer leases a slot holds, the larger a difference must be to show in one trial.
        let needed = (40.0 / (usage.rate() * slot)).sqrt();
        let depth = needed.clamp(DEPTH, 0.9);
        let plan = |depth, is_costly| Some(Self { depth, is_costly });

        if usage.is_saturated() && usage.failures > 0.0 {
            // Callers are failing at the maximum, so waits cannot get longer.
            plan(depth, slot > LONGEST_LEASE.as_secs_f64() / 2.0)
        } else if usage.has_steady_callers() {
            // Workers in a loop wait longer in proportion, and recover at once.
            let affordable = (added_wait / usage.response_time()).ln_1p();
            match affordable >= LEAST_SPREAD {
                true => plan(depth.min(affordable), false),
                false => plan(DEPTH, true).filter(|_| usage.rate() >= LEAST_LEASES / 4.0),
            }
        } else {
            // Arrivals keep coming, and all who follow wait for the work that was put off.
            plan(DEPTH, false).filter(|_| usage.is_saturated() && DEPTH * slot <= added_wait)
        }
    }
}

/// Spaces out the experiments of an open pool.
#[derive(Debug, Default)]
pub(super) struct Backoff {
    /// Experiments that found nothing, since lease times last changed.
    failures: u32,
    /// The lease time at the last of them.
    lease_time: f64,
    /// Until then crowding is likely: the pool has just started, or has lately found some.
    likely_until: Option<Duration>,
    has_found_crowding: bool,
    last_costly: Duration,
}

impl Backoff {
    pub fn observe(&mut self, sample: &Sample) {
        if self.likely_until.is_none() && sample.in_use > 0 {
            self.likely_until = Some(sample.now + START_UP);
            self.last_costly = sample.now;
        }
    }

    pub fn found_crowding(&mut self, now: Duration) {
        self.failures = 0;
        self.likely_until = Some(now + MEMORY);
        self.has_found_crowding = true;
    }

    pub fn found_nothing(&mut self, lease_time: f64) {
        self.failures = self.failures.saturating_add(1);
        self.lease_time = lease_time;
    }

    /// Whether a trial that ends at `end` may follow `plan`.
    pub fn allows(&self, plan: Plan, slot: Duration, end: Duration) -> bool {
        !plan.is_costly || self.is_likely(end) || end >= self.last_costly + slot * LONGEST_REST
    }

    pub fn spend(&mut self, plan: Plan, now: Duration) {
        if plan.is_costly {
            self.last_costly = now;
        }
    }

    /// The time between trials. Each period is a multiple of the shorter ones, so a replica that
    /// rests long finds all the others trying with it.
    pub fn period(
        &mut self,
        now: Duration,
        plan: Plan,
        slot: Duration,
        lease_time: f64,
    ) -> Duration {
        match (lease_time / self.lease_time).ln() {
            // Other replicas may be coming down.
            ..-0.5 => self.failures = 0,
            0.5.. => self.failures = self.failures.min(1),
            _ => {}
        }
        let doubled = |slots: u32| {
            let doublings = (self.failures.saturating_sub(1) / 2).min(8);
            slot * (slots << doublings).min(LONGEST_REST)
        };
        // Replicas that have just started become ready within a few seconds of each other.
        let gathering = 4 * PERIOD;
        match (self.is_likely(now), self.failures) {
            (false, _) if plan.is_costly => slot * LONGEST_REST,
            (true, ..4) if self.has_found_crowding => PERIOD,
            (_, 0) => gathering.min(4 * slot),
            (true, _) => gathering.max(doubled(4)),
            (false, _) => doubled(SHORTEST_REST),
        }
    }

    fn is_likely(&self, at: Duration) -> bool {
        self.likely_until.is_some_and(|end| at <= end)
    }
}
