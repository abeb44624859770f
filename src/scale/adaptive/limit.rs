//! A size that callers are held to, and how experiments move it.

use std::time::Duration;

use super::backoff::Backoff;
use super::comparison::Comparison;
use super::history::History;
use super::plan::Crowding;
use super::tuning::*;
use super::usage::Usage;
use crate::scale::{Bounds, Sample};

#[derive(Clone, Copy, Debug)]
pub(super) struct Limit {
    /// Fractional, because replicas with a few items each could not share a backend otherwise.
    size: f64,
    /// The last move, as a logarithm. It grows while decisions agree, and shrinks when they turn.
    step: f64,
    /// How often it has been raised. The search for the peak begins anew when the limit is as high
    /// as it can go, and ends when it is as low.
    raises: u32,
    /// The throughput at the last decision.
    rate: f64,
    decided_at: Duration,
    /// What the pool has done since throughput was last compared with `rate`.
    since_compared: Usage,
    /// What the pool did just before it had the limit.
    open: Usage,
    /// The throughput that the way down from there has won according to its trials, as a logarithm.
    won: f64,
    is_confirmed: bool,
}

/// What a decided experiment has done to a limit.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Move {
    Lowered,
    Raised,
    /// The pool is to be open again.
    Lifted,
}

impl Limit {
    pub fn new(found: &Comparison, bounds: Bounds, now: Duration) -> Self {
        Self {
            size: found.low.in_use().max(bounds.floor() as f64),
            step: -MOST_SPREAD,
            raises: 0,
            rate: found.low.rate().min(found.high.rate()),
            decided_at: now,
            since_compared: Usage::default(),
            open: found.high,
            won: -found.throughput_won(),
            is_confirmed: false,
        }
    }

    /// Until a second experiment has agreed with the first, what the pool did without a limit. One
    /// experiment can be misled by a load that changes half way through it.
    pub fn unconfirmed_against(&self) -> Option<Usage> {
        Some(self.open).filter(|_| !self.is_confirmed)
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

    pub fn expires_at(&self) -> Duration {
        self.decided_at + MEMORY
    }

    /// The low and the high size for a trial.
    pub fn sizes_to_try(&self, slowdown: f64, floor: usize, max: usize) -> (usize, usize) {
        let least = match self.is_searching() {
            true => self.least_spread().max(DEPTH),
            false => self.least_spread(),
        };
        let spread = (-self.step).max(slowdown / 2.0).clamp(least, MOST_SPREAD);
        let factor = (spread / 2.0).exp();
        let centre = self.size.min(max as f64 / factor);
        // The quarter item makes a small replica's share swing more than a large one's. More items
        // then look better to it than to the other, which evens out their shares.
        let low = round_by_chance(centre / factor - 0.25).max(floor);
        (low, round_by_chance(centre * factor + 0.25).max(low + 1))
    }

    /// Moves the limit by what has been `found`. `None` while the experiment is undecided.
    pub fn decide(
        &mut self,
        found: &Comparison,
        history: &mut History,
        backoff: &mut Backoff,
        bounds: Bounds,
        now: Duration,
    ) -> Option<Move> {
        let (floor, noise) = (bounds.floor() as f64, history.noise());
        let is_behind = !backoff.is_starting_up(now) && self.is_behind_open_pool(history);
        if !self.do_more_help(found, history, is_behind)? {
            self.lower(found, history, floor, now);
            history.lower_base(&found.low);
            backoff.found_crowding(now);
            return Some(Move::Lowered);
        }
        // A deep trial can land below the peak. So a pool that failed callers while it was open goes
        // back to that only if it also did more then.
        let was_better_open = self.unconfirmed_against().is_some_and(|open| {
            let odds = Comparison::of(found.high, open).odds_of_gain_above(GAIN_TO_LIMIT, noise);
            !open.is_failing() || odds > 0.0
        });
        let workers = Some(found.high.callers()).filter(|_| found.high.has_steady_callers());
        let ceiling = 0.95 * workers.unwrap_or(f64::MAX).min(bounds.max as f64);
        // A pool that is short of items, as under a budget, never has that many in use.
        let is_at_ceiling = found.high.in_use().max(self.size) >= ceiling;
        self.raise(found, ceiling.max(floor), now);
        history.found_room(&found.low);
        if is_behind && is_at_ceiling {
            backoff.rule_out_crowding();
        }
        // More items seem to help while other replicas take no part. So that they find it trying when
        // they do, the pool keeps its limit until it is clear that the backend has room.
        let awaits_others = backoff.crowding(now) == Crowding::LatelyFound
            && found.odds_of_gain_above(CLEAR_GAIN, noise) < DECISIVE_TO_LIMIT;
        match (was_better_open || is_at_ceiling) && !awaits_others {
            true => Some(Move::Lifted),
            false => Some(Move::Raised),
        }
    }

    pub fn raise_to(&mut self, size: usize) {
        self.size = self.size.max(size as f64);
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

    /// Whether it has yet to find the peak.
    fn is_searching(&self) -> bool {
        self.raises < RAISES_AT_PEAK
    }

    /// `None` until that is clear.
    fn do_more_help(&self, found: &Comparison, history: &History, is_behind: bool) -> Option<bool> {
        let noise = history.noise();
        if !self.is_confirmed {
            let odds = found.odds_of_gain_above(GAIN_TO_LIMIT, noise);
            if odds <= -DECISIVE_TO_LIMIT {
                return Some(false);
            }
            return (odds >= DECISIVE || found.trials >= MOST_TRIALS).then_some(true);
        }
        let odds = if is_behind {
            found.odds_of_gain_above(0.0, noise)
        } else {
            let gain = match self.is_searching() {
                true => GAIN_WHILE_SEARCHING,
                false => GAIN_TO_GROW,
            };
            // Slow leases tip a close experiment, but cannot decide one alone.
            let slowdown = history.slowdown(&found.low).unwrap_or_default();
            found.odds_of_gain_above(gain + found.bias(noise), noise) - slowdown.min(DECISIVE / 2.0)
        };
        (odds.abs() >= DECISIVE).then_some(odds > 0.0)
    }

    /// Whether both its trials and its throughput say that the pool did more without a limit. On a
    /// backend that gains a little from every item, small losses add up on the way down.
    fn is_behind_open_pool(&self, history: &History) -> bool {
        let compared = (history.average().rate() / self.open.rate()).ln();
        self.won.max(compared) < -DRIFT
    }

    fn lower(&mut self, found: &Comparison, history: &History, floor: f64, now: Duration) {
        let factor = if self.step < 0.0 { 1.6 } else { 0.4 };
        // Slow leases say how far there is to go, and say the same to every replica.
        let slowdown = history.slowdown(&found.low).unwrap_or_default();
        let least = if self.step < 0.0 {
            0.6 * (slowdown - 0.2)
        } else {
            0.0
        };
        let most = if history.is_base_sure() || !self.is_searching() {
            slowdown + MOST_SPREAD / 2.0
        } else {
            f64::MAX
        };
        // Not `clamp`, which would panic: `least` is infinite if no lease ended in the low slot.
        let step = self.bounded(self.step.abs() * factor).max(least).min(most);
        let size = (self.size.min(found.high.in_use()) * (-step).exp()).max(floor);
        let step = (size / self.size).ln().min(-f64::EPSILON);
        if self.is_searching() {
            self.won += found.gain().clamp(-1.0, 1.0) * step;
        }
        self.move_to(size, step, found, now);
        if size <= floor {
            self.raises = RAISES_AT_PEAK;
        }
    }

    fn raise(&mut self, found: &Comparison, ceiling: f64, now: Duration) {
        // A pool that needs long to decide makes up for it with longer steps.
        let for_delay = 0.03 * now.saturating_sub(self.decided_at).as_secs_f64().min(20.0);
        let step = match self.step > 0.0 {
            true => self.bounded(for_delay.max(2.0 * self.step)),
            false => self.bounded(-0.4 * self.step),
        };
        // Small limits rise by a larger share than large ones, which evens out replicas' shares.
        let share = step * (10.0 / self.size).powf(0.25);
        let size = (self.size * share.exp() + 0.3).min(ceiling);
        self.move_to(size, step, found, now);
        self.raises = match size < ceiling {
            true => self.raises.saturating_add(1),
            false => 0,
        };
    }

    fn move_to(&mut self, size: f64, step: f64, found: &Comparison, now: Duration) {
        (self.size, self.step, self.decided_at) = (size, step, now);
        self.is_confirmed = true;
        // The rate of a slot in which leases stalled would make the stall look usual.
        let rate = found.low.rate().min(found.high.rate());
        if rate > COLLAPSE * found.high.rate() {
            self.rate = rate;
        }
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
