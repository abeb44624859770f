//! What an experiment has measured, and how sure that makes the pool.

use super::tuning::DRIFT;
use super::usage::Usage;
use crate::scale::Experiment;

/// The evidence of one experiment: its trials at a low and a high size, summed.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Comparison {
    pub low: Usage,
    pub high: Usage,
    pub trials: u32,
}

impl Comparison {
    pub fn of(low: Usage, high: Usage) -> Self {
        Self::default().with(low, high)
    }

    /// Adds a trial.
    pub fn with(mut self, low: Usage, high: Usage) -> Self {
        self.low += low;
        self.high += high;
        self.trials += 1;
        self
    }

    /// The logarithm of the high size's throughput over the low one's.
    pub fn throughput_won(&self) -> f64 {
        let rate = |usage: &Usage| count(usage) / usage.seconds;
        (rate(&self.high) / rate(&self.low)).ln()
    }

    /// The share of throughput won for a share of items added.
    pub fn gain(&self) -> f64 {
        finite_or_zero(self.throughput_won() / self.items_added())
    }

    /// The log odds that the gain from more items is half a unit above `gain` rather than half a
    /// unit below, as in Wald's sequential test. It is 0 if the sizes in use did not differ.
    /// `noise` is the variance of a count of leases over its mean.
    pub fn odds_of_gain_above(&self, gain: f64, noise: f64) -> f64 {
        let (won, added) = (self.throughput_won(), self.items_added());
        finite_or_zero(added * (won - gain * added) / self.variance(noise))
    }

    /// How much higher the gain looks than it is. With a heavy tail new leases end sooner than old
    /// ones, which favours a size that has just been raised.
    pub fn bias(&self, noise: f64) -> f64 {
        let slot = self.high.seconds / f64::from(self.trials);
        ((noise - 1.0) * self.high.lease_time() / slot).min(0.3)
    }

    pub fn summary(&self) -> Experiment {
        Experiment {
            low_size: self.low.in_use(),
            low_rate: self.low.rate(),
            high_size: self.high.in_use(),
            high_rate: self.high.rate(),
        }
    }

    fn items_added(&self) -> f64 {
        (self.high.in_use() / self.low.in_use()).ln().max(0.0)
    }

    /// Of [`throughput_won`](Self::throughput_won).
    fn variance(&self, noise: f64) -> f64 {
        noise * (count(&self.low).recip() + count(&self.high).recip())
            + DRIFT.powi(2) / f64::from(self.trials)
    }
}

/// The half keeps the logarithm of an empty slot finite.
fn count(usage: &Usage) -> f64 {
    usage.leases + 0.5
}

fn finite_or_zero(value: f64) -> f64 {
    if value.is_finite() { value } else { 0.0 }
}
