//! A size that callers are held to, and how experiments move it.

use std::time::Duration;

use super::history::History;
use super::tuning::*;
use super::usage::{Comparison, Usage};
use crate::scale::Sample;

#[derive(Clone, Copy, Debug)]
pub(super) struct Limit {
    /// Fractional, because replicas with a few items each could not share a backend otherwise.
    size: f64,
    /// The last move, as a logarithm. It grows while decisions agree, and shrinks when they turn.
    step: f64,
    /// The throughput at the last decision, and its time.
    rate: f64,
    decided_at: Duration,
    /// What the pool has done since throughput was last compared with `rate`.
    since_compared: Usage,
    unconfirmed_against: Option<Usage>,
}

impl Limit {
    pub fn new(found: &Comparison, now: Duration) -> Self {
        Self {
            size: found.low.in_use(),
            step: -MOST_SPREAD,
            rate: found.low.rate().min(found.high.rate()),
            decided_at: now,
            since_compared: Usage::default(),
            unconfirmed_against: Some(found.high),
        }
    }

    /// Until a second experiment has agreed with the first, what the pool did without a limit. One
    /// experiment can be misled by a load that changes half way through it.
    pub fn unconfirmed_against(&self) -> Option<Usage> {
        self.unconfirmed_against
    }

    pub fn size(&self) -> f64 {
        self.size
    }

    /// Whether it is on its way down from far too many items.
    pub fn is_descending(&self) -> bool {
        self.step < -MOST_SPREAD / 2.0
    }

    /// Whether callers want all the items that it allows. If not, a trial would measure demand.
    pub fn is_reached(&self, sample: &Sample, recent: &Usage) -> bool {
        let is_filled_by_workers =
            recent.has_steady_callers() && recent.in_use() + 0.5 >= self.size;
        is_filled_by_workers || (sample.waiting > 0 && recent.is_saturated())
    }

    pub fn has_expired(&self, now: Duration) -> bool {
        now > self.decided_at + MEMORY
    }

    /// The low and the high size for a trial.
    pub fn sizes_to_try(&self, slowdown: f64, floor: usize, max: usize) -> (usize, usize) {
        let spread = (-self.step).max(slowdown / 2.0).min(MOST_SPREAD);
        let factor = (spread.max(self.least_spread()) / 2.0).exp();
        let centre = self.size.min(max as f64 / factor);
        // The quarter item makes a small replica's share swing more than a large one's. More items
        // then look better to it than to the other, which evens out their shares.
        let low = round_by_chance(centre / factor - 0.25).max(floor);
        (low, round_by_chance(centre * factor + 0.25).max(low + 1))
    }

    pub fn lower(&mut self, found: &Comparison, history: &History, floor: f64, now: Duration) {
        let factor = if self.step < 0.0 { 1.6 } else { 0.4 };
        // Slow leases say how far there is to go, and say the same to every replica.
        let slowdown = history.slowdown(&found.low).unwrap_or_default();
        let least = if self.step < 0.0 {
            0.6 * (slowdown - 0.2)
        } else {
            0.0
        };
        let most = if history.is_base_sure() {
            slowdown + MOST_SPREAD / 2.0
        } else {
            f64::MAX
        };
        // Not `clamp`, which would panic: `least` is infinite if no lease ended in the low slot.
        let step = self.bounded(self.step.abs() * factor).max(least).min(most);
        let size = (self.size.min(found.high.in_use()) * (-step).exp()).max(floor);
        self.decide(size, (size / self.size).ln().min(-f64::EPSILON), found, now);
    }

    pub fn raise(&mut self, found: &Comparison, ceiling: f64, now: Duration) {
        // A pool that needs long to decide makes up for it with longer steps.
        let for_delay = 0.03 * now.saturating_sub(self.decided_at).as_secs_f64().min(20.0);
        let step = match self.step > 0.0 {
            true => self.bounded(for_delay.max(2.0 * self.step)),
            false => self.bounded(-0.4 * self.step),
        };
        // Rising by a fixed amount too, and falling by a factor alone, evens out replicas' shares.
        self.decide(
            (self.size * step.exp() + 0.1).min(ceiling),
            step,
            found,
            now,
        );
    }

    /// Doubles the limit if callers wait and throughput has collapsed, and says whether it did.
    pub fn relax_on_collapse(&mut self, usage: Usage, sample: &Sample, max: usize) -> bool {
        self.since_compared += usage;
        let Usage {
            seconds, leases, ..
        } = self.since_compared;
        let expected = self.rate * seconds;
        let is_due = expected >= LEAST_LEASES && seconds >= SHORTEST_SLOT.as_secs_f64();
        if is_due || sample.waiting == 0 {
            self.since_compared = Usage::default();
        }
        let has_collapsed =
            is_due && sample.waiting > 0 && leases < COLLAPSE * expected && self.size < max as f64;
        if has_collapsed {
            self.size = (2.0 * self.size)
                .max(sample.in_use as f64 + 1.0)
                .min(max as f64);
            self.step = -LEAST_SPREAD;
        }
        has_collapsed
    }

    fn decide(&mut self, size: f64, step: f64, found: &Comparison, now: Duration) {
        (self.size, self.step, self.decided_at) = (size, step, now);
        self.unconfirmed_against = None;
        self.rate = found.low.rate().min(found.high.rate());
    }

    fn bounded(&self, step: f64) -> f64 {
        step.max(self.least_spread() / 4.0).min(1.0)
    }

    /// Wider where leases are few, so that a decision takes seconds at any rate.
    fn least_spread(&self) -> f64 {
        (1.0 / self.rate.max(1.0))
            .sqrt()
            .clamp(LEAST_SPREAD, MOST_SPREAD)
    }
}

/// Right on average.
pub(super) fn round_by_chance(size: f64) -> usize {
    (size + fastrand::f64()) as usize
}
