//! One trial: a slot of time at a high size, then a slot at a low one.
//!
//! A replica that grows alone wins a larger share of the backend, so growing always looks good to
//! it. Trials are therefore timed by the wall clock. Every low slot begins at a multiple of a power
//! of two, so replicas hold back at the same moments without a message between them, and each sees
//! what the size does to the backend as a whole. BBR drains its flows together for the same reason.

use std::time::Duration;

use super::tuning::{LONGEST_LEASE, PERIOD, SHORTEST_SLOT};
use super::usage::Usage;
use crate::scale::Sample;

#[derive(Clone, Copy, Debug)]
pub(super) struct Trial {
    pub slot: Duration,
    /// What the pool was doing before the trial.
    pub before: Usage,
    pub high: Usage,
    pub low: Usage,
    /// The sizes to try. An open pool has none, until its high slot has shown what it can afford.
    pub high_size: Option<usize>,
    pub low_size: Option<usize>,
    is_low: bool,
    is_extended: bool,
    /// By the pool's own clock, so that a step of the wall clock cannot stretch a trial.
    low_begins: Duration,
    /// The same by the wall clock.
    low_begins_on_wall: Duration,
    /// The start of a slot still shows the size before it, and is left out.
    transition: Duration,
    /// The low slot with its start.
    whole_low: Usage,
}

/// The seconds that it takes to measure leases of this many seconds.
pub(super) fn time_to_measure(lease_time: f64) -> f64 {
    // It has to outlast a lease. Quick leases get many more, which evens out their tails and brings
    // replicas with unlike lease times closer together.
    let needed = (1.2 * lease_time).max((1.5 * lease_time).sqrt());
    // Not `clamp`, which would pass on the NaN of a pool that has lent nothing.
    let (least, most) = (SHORTEST_SLOT / 2, 2 * LONGEST_LEASE);
    needed.max(least.as_secs_f64()).min(most.as_secs_f64())
}

/// The slot for leases that take this many seconds: `SHORTEST_SLOT` times a power of two.
pub(super) fn slot_length(lease_time: f64, wall_time: Duration) -> Duration {
    // The boundary between two lengths moves every few seconds, alike for all, so that it cannot
    // keep two replicas with similar lease times apart for long.
    let stretch = 1.0 + fastrand::Rng::with_seed(wall_time.as_secs() / 8).f64() / 2.0;
    let needed = time_to_measure(lease_time) * stretch;
    let shortest_slots = (needed / SHORTEST_SLOT.as_secs_f64()).ceil() as u16;
    let slot = SHORTEST_SLOT * u32::from(shortest_slots).next_power_of_two();
    // Slots that fit a period share its moments. Those that do not have half as many at each
    // doubling, so the first of them is skipped, and two lengths cover most crowded backends.
    match slot == PERIOD {
        true => 2 * PERIOD,
        false => slot.min(2 * LONGEST_LEASE),
    }
}

impl Trial {
    /// Begins a trial whose low slot starts at a multiple of `period` on the wall clock, or says
    /// when by the pool's clock that can next be done. A pool that is at its high size already can
    /// join later than one that has yet to get there.
    pub fn begin(
        sample: &Sample,
        before: Usage,
        lease_time: f64,
        period: Duration,
        is_at_high_size: bool,
    ) -> Result<Self, Duration> {
        let slot = slot_length(lease_time, sample.wall_time);
        let period = period.max(2 * slot.min(LONGEST_LEASE));
        let late_nanos = (sample.wall_time + slot).as_nanos() % period.as_nanos();
        let late = Duration::from_nanos(late_nanos as u64);
        let latest = slot * if is_at_high_size { 3 } else { 1 } / 4;
        if late > latest {
            return Err(sample.now + period - late);
        }
        let share = (0.7 * lease_time / slot.as_secs_f64()).max(0.25);
        Ok(Self {
            slot,
            before,
            high: Usage::default(),
            low: Usage::default(),
            high_size: None,
            low_size: None,
            is_low: false,
            is_extended: false,
            low_begins: sample.now + slot - late,
            low_begins_on_wall: sample.wall_time + slot - late,
            transition: slot.mul_f64(share.min(0.5)),
            whole_low: Usage::default(),
        })
    }

    /// Whether a pool that makes one trial every `period` would make this one.
    pub fn is_due_every(&self, period: Duration) -> bool {
        (self.low_begins_on_wall.as_nanos()).is_multiple_of(period.as_nanos())
    }

    pub fn is_low(&self) -> bool {
        self.is_low
    }

    /// The size of the present slot.
    pub fn size(&self) -> Option<usize> {
        if self.is_low {
            self.low_size
        } else {
            self.high_size
        }
    }

    /// Changes the size of the present slot.
    pub fn resize(&mut self, size: usize) {
        match self.is_low {
            true => self.low_size = Some(size),
            false => self.high_size = Some(size),
        }
    }

    pub fn slot_ends(&self) -> Duration {
        self.low_begins + self.slot * u32::from(self.is_low)
    }

    pub fn begin_low_slot(&mut self) {
        self.is_low = true;
    }

    /// Whether the low slot may have seen little but leases that began before it, which some
    /// backends finish no sooner for having fewer.
    pub fn is_short(&self) -> bool {
        let depth = (self.high.in_use() / self.low.in_use()).ln();
        !self.is_extended && self.slot.as_secs_f64() < (2.0 + depth) * self.high.lease_time()
    }

    /// Stays at the low size for another slot, and counts only that.
    pub fn extend(&mut self) {
        self.low_begins += self.slot;
        (self.low, self.transition, self.is_extended) = (Usage::default(), Duration::ZERO, true);
    }

    /// The gain as judged by the leases that began in the low slot, rather than those that ended.
    /// Long, even leases go on ending at the old rate for a while, which passes for a crowded backend.
    pub fn gain_in_leases_begun(&self) -> f64 {
        let (high, low) = (self.high.in_use(), self.low.in_use());
        let begun = (self.whole_low.leases - (high - low)).max(0.5);
        (self.high.rate() * self.whole_low.seconds / begun).ln() / (high / low).ln()
    }

    /// Counts what has happened since the time `from`.
    pub fn record(&mut self, from: Duration, usage: Usage) {
        let is_in_transition = from + self.slot < self.slot_ends() + self.transition;
        match (self.is_low, is_in_transition) {
            (false, true) if self.high_size.is_some() => {}
            (false, _) => self.high += usage,
            (true, true) => self.whole_low += usage,
            (true, false) => {
                self.whole_low += usage;
                self.low += usage;
            }
        }
    }
}
