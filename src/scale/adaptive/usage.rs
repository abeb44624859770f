//! What a pool did over a stretch of time.

use std::ops::AddAssign;

use super::tuning::{LEAST_SPREAD, MOST_SPREAD};
use crate::scale::Sample;

/// Sums over time, so that stretches can be added.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Usage {
    pub seconds: f64,
    pub leases: f64,
    pub failures: f64,
    item_seconds: f64,
    /// The time during which somebody waited.
    backlog_seconds: f64,
    /// Of those who hold an item or wait for one.
    caller_seconds: f64,
    squared_caller_seconds: f64,
}

impl Usage {
    pub fn between(from: &Sample, to: &Sample) -> Self {
        let seconds = to.since(from).as_secs_f64();
        let callers = from.callers() as f64;
        Self {
            seconds,
            // The count races with the fast path, and can dip.
            leases: to.completions.saturating_sub(from.completions) as f64,
            failures: to.failures as f64 - from.failures as f64,
            item_seconds: (from.in_use + to.in_use) as f64 / 2.0 * seconds,
            backlog_seconds: if from.waiting > 0 { seconds } else { 0.0 },
            caller_seconds: callers * seconds,
            squared_caller_seconds: callers * callers * seconds,
        }
    }

    /// Leases a second.
    pub fn rate(&self) -> f64 {
        self.leases / self.seconds
    }

    pub fn in_use(&self) -> f64 {
        self.item_seconds / self.seconds
    }

    pub fn callers(&self) -> f64 {
        self.caller_seconds / self.seconds
    }

    /// In seconds, by Little's law.
    pub fn lease_time(&self) -> f64 {
        self.item_seconds / self.leases
    }

    /// A caller's wait and lease together, in seconds.
    pub fn response_time(&self) -> f64 {
        self.caller_seconds / self.leases
    }

    /// Whether somebody waited nearly throughout, or would have but for those who were refused. If
    /// not, the rate shows demand, not capacity.
    pub fn is_saturated(&self) -> bool {
        let share = if self.failures > 0.1 * self.leases {
            0.5
        } else {
            0.9
        };
        self.backlog_seconds >= share * self.seconds
    }

    /// Whether more callers failed than the odd one whose client went away.
    pub fn is_failing(&self) -> bool {
        self.failures > (0.01 * self.leases).max(1.0)
    }

    pub fn is_mostly_failing(&self) -> bool {
        self.failures > self.leases
    }

    /// Whether the callers are workers in a loop, who cannot pile up. The variance of their number
    /// is then next to nothing, while with random arrivals it is about the mean.
    pub fn has_steady_callers(&self) -> bool {
        let variance = self.squared_caller_seconds / self.seconds - self.callers().powi(2);
        variance < 0.05 * self.callers()
    }

    /// Whether the load and the backend were about the same during both.
    pub fn resembles(&self, other: &Self) -> bool {
        let apart = |a: f64, b: f64| (a / b).ln().abs();
        apart(self.in_use(), other.in_use()) < LEAST_SPREAD
            && apart(self.rate(), other.rate()) < MOST_SPREAD
    }

    /// Gives what has been summed so far less weight.
    pub fn fade(&mut self, weight: f64) {
        self.combine(Self::default(), weight);
    }

    fn combine(&mut self, other: Self, own_weight: f64) {
        for (own, other) in [
            (&mut self.seconds, other.seconds),
            (&mut self.leases, other.leases),
            (&mut self.failures, other.failures),
            (&mut self.item_seconds, other.item_seconds),
            (&mut self.backlog_seconds, other.backlog_seconds),
            (&mut self.caller_seconds, other.caller_seconds),
            (
                &mut self.squared_caller_seconds,
                other.squared_caller_seconds,
            ),
        ] {
            *own = *own * own_weight + other;
        }
    }
}

impl AddAssign for Usage {
    fn add_assign(&mut self, other: Self) {
        self.combine(other, 1.0);
    }
}
