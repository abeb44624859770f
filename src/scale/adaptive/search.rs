//! Climbs toward the size with the best throughput, one trial at a time.

use std::time::Duration;

use super::meter::{Meter, Reading};
use super::trial::{CLEAR, Direction, LEAST_SLICES, MOST_SLICES, Trial, Verdict};
use crate::scale::{Bounds, Sample, Step, Why};

/// A trial multiplies or divides the size by two to the power of the stride.
const WIDEST_STRIDE: f64 = 1.0;
const NARROWEST_STRIDE: f64 = 0.25;
/// Lease time must move by this much, on a logarithmic scale, for the load to count as changed.
const SHIFT: f64 = 0.15;
/// Making callers wait who did not before takes a larger one.
const DOUBTFUL_SLOWDOWN: f64 = 0.5;
/// The slices that are compared with older ones to notice such a change.
const RECENT_SLICES: usize = 4;
/// Rests grow to this many times the length of a trial, which bounds what trials cost.
const LONGEST_REST: u32 = 16;
/// A peak that has moved up shows only in a trial, so long trials get shorter rests.
const LONG_REST: Duration = Duration::from_secs(5);
/// With leases this long, a trial would hold callers back for minutes.
const LONGEST_LEASE_SECONDS: f64 = 120.0;

#[derive(Debug)]
pub(super) struct Search {
    meter: Meter,
    /// Whether the size has reached the target since that last changed.
    arrived: bool,
    trial: Option<Trial>,
    direction: Direction,
    stride: f64,
    /// Trials that have failed in a row.
    failures: u32,
    rest_until: Duration,
    /// How the present size did before the last trial.
    reference: Option<Reading>,
    /// The size may be too large though nobody waits: it grew unmeasured, or leases got slower.
    in_doubt: bool,
    /// A trial has shown that more items do not help.
    found_limit: bool,
}

impl Search {
    pub fn new() -> Self {
        Self {
            meter: Meter::new(),
            arrived: false,
            trial: None,
            direction: Direction::Up,
            stride: WIDEST_STRIDE,
            failures: 0,
            rest_until: Duration::ZERO,
            reference: None,
            in_doubt: false,
            found_limit: false,
        }
    }

    /// Starts afresh after growth that no trial has vouched for.
    pub fn doubting() -> Self {
        Self {
            direction: Direction::Down,
            in_doubt: true,
            ..Self::new()
        }
    }

    /// Whether callers are being kept waiting on purpose: on evidence, or to get some.
    pub fn is_holding_back(&self) -> bool {
        self.found_limit || self.trial.is_some()
    }

    /// Gives up a trial because the load has gone.
    pub fn interrupt(&mut self) -> Option<Step> {
        self.rest_until = Duration::ZERO;
        self.meter.restart();
        let shrink = self
            .trial
            .take()
            .filter(|trial| trial.direction == Direction::Down);
        shrink.map(|trial| self.step(trial.from, Why::TrialAbandoned))
    }

    /// With `may_begin` false, it measures and concludes but starts no trial.
    pub fn observe(
        &mut self,
        sample: &Sample,
        bounds: Bounds,
        target: usize,
        may_begin: bool,
        is_swamped: bool,
    ) -> Option<Step> {
        if !sample.can_grow && sample.size < target {
            let trial = self.trial.take()?;
            let reached = trial.from.max(sample.size);
            return Some(self.step(reached, Why::TrialAbandoned));
        }
        if self.meter.len() < LEAST_SLICES {
            return None;
        }
        self.notice_shift(sample.now);
        let reading = self.meter.read(0..MOST_SLICES)?;
        match self.trial {
            Some(trial) => {
                let verdict = trial.judge(&reading, is_swamped)?;
                self.conclude(trial, verdict, reading, sample, bounds)
            }
            None if may_begin && sample.now >= self.rest_until => {
                let (first, second) = (self.direction, self.direction.reversed());
                self.begin(first, reading, sample, bounds, target)
                    .or_else(|| self.begin(second, reading, sample, bounds, target))
            }
            None => None,
        }
    }

    /// Accounts for the time between two samples.
    pub fn record(&mut self, previous: &Sample, sample: &Sample, target: usize) {
        // The headroom that shrinking leaves must not hide a pool whose callers all have an item.
        let was_busy = previous.waiting > 0 || previous.in_use * 8 >= previous.size * 7;
        if self.arrived {
            self.meter.record(previous, sample, was_busy);
        }
        self.arrived |= sample.size == target || (sample.size < target && !sample.can_grow);
    }

    /// Ends the rest when leases get slower or faster at an unchanged size.
    fn notice_shift(&mut self, now: Duration) {
        let recent = self.meter.read(0..RECENT_SLICES);
        let older = self
            .meter
            .read(RECENT_SLICES..usize::MAX)
            .or(self.reference);
        let (Some(recent), Some(older), None) = (recent, older, self.trial) else {
            return;
        };
        let slowdown = (recent.lease_time() / older.lease_time()).ln();
        if slowdown.abs() > SHIFT.max(2.0 * CLEAR * recent.error.hypot(older.error)) {
            self.in_doubt |= slowdown > DOUBTFUL_SLOWDOWN;
            self.direction = if slowdown > 0.0 {
                Direction::Down
            } else {
                Direction::Up
            };
            self.stride = WIDEST_STRIDE / 2.0;
            self.failures = 0;
            self.rest_until = now;
            self.reference = None;
            self.meter.keep_newest(LEAST_SLICES);
        }
    }

    fn begin(
        &mut self,
        direction: Direction,
        baseline: Reading,
        sample: &Sample,
        bounds: Bounds,
        target: usize,
    ) -> Option<Step> {
        let (factor, rate, waiting) = (self.stride.exp2(), baseline.rate, sample.waiting);
        let (to, why) = match direction {
            Direction::Up => {
                let wanted = ((target as f64 * factor.min(2.0)).round() as usize).max(target + 1);
                let to = wanted.min(target + sample.unserved(target)).min(bounds.max);
                let worthwhile = sample.can_grow && to > target;
                worthwhile.then_some((to, Why::TryingMore { waiting, rate }))?
            }
            Direction::Down => {
                let used = target.min(baseline.concurrency.round() as usize);
                let wanted = ((used as f64 / factor).round() as usize).min(used.saturating_sub(1));
                let to = wanted.max(bounds.min).max(1);
                let worthwhile = to < used
                    && baseline.is_steady
                    && baseline.lease_time() < LONGEST_LEASE_SECONDS
                    && (waiting > 0 || self.in_doubt);
                worthwhile.then_some((to, Why::TryingFewer { rate }))?
            }
        };
        self.trial = Some(Trial {
            direction,
            from: target,
            to,
            baseline,
            began: sample.now,
        });
        Some(self.step(to, why))
    }

    fn conclude(
        &mut self,
        trial: Trial,
        verdict: Verdict,
        reading: Reading,
        sample: &Sample,
        bounds: Bounds,
    ) -> Option<Step> {
        let (before, after) = (trial.baseline.rate, reading.rate);
        let went_up = trial.direction == Direction::Up;
        self.trial = None;
        self.reference = (!verdict.keep).then_some(trial.baseline);
        self.in_doubt &= went_up;
        self.found_limit |= went_up != verdict.keep;
        if verdict.keep {
            self.failures = 0;
            self.direction = trial.direction;
            // A shrink that raised throughput leaves the backend still overloaded, likely by far.
            let is_far = !went_up && after > before * 1.1;
            let widest = if is_far {
                2.0 * WIDEST_STRIDE
            } else {
                WIDEST_STRIDE
            };
            if verdict.is_clear || (!went_up && after >= before) {
                self.stride = (self.stride * 2.0).min(widest);
            }
            let next = self.begin(trial.direction, reading, sample, bounds, trial.to)?;
            let why = match trial.direction {
                Direction::Up => Why::MoreHelped { before, after },
                Direction::Down => Why::FewerSufficed { before, after },
            };
            return Some(Step { why, ..next });
        }
        // After a wide stride the best size may lie on either side, and looking down is quicker.
        let overshot = self.stride >= WIDEST_STRIDE;
        self.direction = if overshot {
            Direction::Down
        } else {
            trial.direction.reversed()
        };
        // A narrower stride would be lost in the same noise, unless this one spanned the peak.
        if verdict.is_clear || overshot {
            self.stride = (self.stride / 2.0).max(NARROWEST_STRIDE);
        }
        self.failures += u32::from(!overshot);
        let rests = 2u32.saturating_pow(self.failures).min(LONGEST_REST + 1) - 1;
        let took = sample.now.saturating_sub(trial.began);
        let rest = took
            .saturating_mul(rests)
            .min(LONG_REST.max(took.saturating_mul(3)));
        self.rest_until = sample.now.saturating_add(rest);
        let why = match trial.direction {
            Direction::Up => Why::MoreDidNotHelp { before, after },
            Direction::Down => Why::FewerCostTooMuch { before, after },
        };
        Some(self.step(trial.from, why))
    }

    fn step(&mut self, to: usize, why: Why) -> Step {
        self.meter.restart();
        self.arrived = false;
        Step { to, why }
    }
}
