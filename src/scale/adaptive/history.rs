//! What a pool has seen of its lease times, with or without experiments.

use super::trial::time_to_measure;
use super::tuning::{DRIFT, LEAST_LEASES, MEMORY, SHORTEST_SLOT};
use super::usage::Usage;

#[derive(Debug, Default)]
pub(super) struct History {
    /// What has been seen since `recent` ended.
    pending: Usage,
    recent: Option<Usage>,
    average: Usage,
    last_high_slot: Usage,
    /// The stretches in which the pool had items to spare, fading with age.
    unsaturated: Usage,
    /// The best guess at the lease time on a backend that is not crowded, in seconds.
    base_lease_time: Option<f64>,
    /// What [`noise`](Self::noise) is above 1.
    excess_noise: f64,
    /// Whether the base was seen on a backend with room, and is not merely the quickest so far.
    is_base_sure: bool,
}

impl History {
    pub fn record(&mut self, usage: Usage, in_use: usize) {
        self.pending += usage;
        let span = 6.0 * time_to_measure(self.average.lease_time());
        self.average.fade((-usage.seconds / span).exp());
        self.average += usage;
        let has_turned_over = self.pending.leases >= LEAST_LEASES.max(in_use as f64);
        if !has_turned_over || self.pending.seconds < SHORTEST_SLOT.as_secs_f64() {
            return;
        }
        let stretch = std::mem::take(&mut self.pending);
        let last = self.recent.replace(stretch);
        // Nothing to speak of is left after `MEMORY`.
        self.unsaturated
            .fade((-4.0 * stretch.seconds / MEMORY.as_secs_f64()).exp());
        // Little's law gives no lease time for a load that is changing.
        let Some(last) = last.filter(|last| last.resembles(&stretch)) else {
            return;
        };
        self.update_noise(&last, &stretch);
        if !stretch.is_saturated() {
            self.unsaturated += stretch;
            if let Some(usual) = self.usual() {
                self.lower_base(&usual);
                // Workers can crowd a backend without ever filling the pool.
                self.is_base_sure |= !stretch.has_steady_callers();
            }
        }
    }

    /// The latest stretch that was long enough to measure.
    pub fn recent(&self) -> Option<Usage> {
        self.recent
    }

    /// What the pool has done over the last few trials. Unlike the latest stretch it hardly depends
    /// on chance or on the size tried, so replicas agree on its lease time.
    pub fn average(&self) -> &Usage {
        &self.average
    }

    pub fn last_high_slot(&self) -> &Usage {
        &self.last_high_slot
    }

    pub fn record_high_slot(&mut self, usage: Usage) {
        self.last_high_slot = usage;
    }

    /// Forgets all but the latest stretch, when lease times have plainly changed.
    pub fn restart_average(&mut self) {
        self.average = self.recent.unwrap_or_default();
    }

    /// Starts measuring afresh, from what is known to hold now.
    pub fn restart(&mut self, recent: Option<Usage>) {
        (self.recent, self.pending) = (recent, Usage::default());
    }

    /// Whether more are in use than usually, and leases are hardly slower for it. The load has
    /// then done the experiment itself, and shown that the backend has room.
    pub fn shows_room(&self, now: &Usage) -> bool {
        self.usual().is_some_and(|usual| {
            let growth = now.in_use() / usual.in_use();
            // On a crowded backend, lease times grow at least as fast as the number in use.
            growth > 1.2 && now.lease_time() / usual.lease_time() < growth.powf(0.4).min(1.5)
        })
    }

    /// How much slower than on an uncrowded backend the leases were, as a logarithm. On a crowded
    /// one that is about how far the size is too large.
    pub fn slowdown(&self, usage: &Usage) -> Option<f64> {
        Some((usage.lease_time() / self.base_lease_time?).ln().max(0.0))
    }

    pub fn is_base_sure(&self) -> bool {
        self.is_base_sure
    }

    pub fn lower_base(&mut self, usage: &Usage) {
        // Without a margin for chance, the quickest of many stretches would be far too quick.
        let margin = 2.0 * (self.noise() / usage.leases).sqrt();
        let lease_time = Some(usage.lease_time() * margin.exp()).filter(|time| time.is_normal());
        self.base_lease_time = self
            .base_lease_time
            .into_iter()
            .chain(lease_time)
            .reduce(f64::min);
    }

    /// The backend had room during `usage`, so if its leases were slow, the work itself is. The
    /// base follows by a little each time, in case that was a wrong finding.
    pub fn found_room(&mut self, usage: &Usage) {
        self.base_lease_time = self.base_lease_time.map(|base| 1.15 * base);
        self.lower_base(usage);
    }

    /// The variance of a count of leases over its mean: more than 1 if their times have a heavy tail.
    pub fn noise(&self) -> f64 {
        1.0 + self.excess_noise.max(0.0)
    }

    fn update_noise(&mut self, last: &Usage, next: &Usage) {
        let expected = last.leases.recip() + next.leases.recip() + DRIFT.powi(2);
        let seen = (last.rate() / next.rate()).ln().powi(2) / expected;
        // A change of load is no noise, and is let in only so far.
        self.excess_noise += 0.1 * (seen.min(4.0 * self.noise()) - 1.0 - self.excess_noise);
    }

    fn usual(&self) -> Option<Usage> {
        Some(self.unsaturated).filter(|usual| usual.leases >= 3.0 * LEAST_LEASES)
    }
}
