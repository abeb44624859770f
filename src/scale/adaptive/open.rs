//! The decisions of a pool that has no limit: whether to make a trial, and what came of it.

use std::time::Duration;

use super::backoff::Backoff;
use super::comparison::Comparison;
use super::history::History;
use super::plan::{Crowding, Plan};
use super::trial::Trial;
use super::tuning::*;

/// The size for the low slot of `trial`, which begins `now`. `None` if the trial is not to be made.
pub(super) fn size_to_try(
    trial: &Trial,
    history: &History,
    backoff: &mut Backoff,
    is_undecided: bool,
    floor: usize,
    now: Duration,
) -> Option<usize> {
    let (slot, high) = (trial.slot, &trial.high);
    let plan = Plan::new(high, history, slot, backoff.crowding(now + slot))?;
    let period = backoff.period(now, plan, slot, high, is_undecided);
    let is_due = trial.is_due_every(period) && backoff.allows(plan, slot, now);
    let size = ((high.in_use() * (-plan.depth).exp()).round() as usize).max(floor);
    if !is_due || !is_load_steady(trial, history) || size as f64 > high.in_use() - 0.5 {
        return None;
    }
    backoff.spend(plan, slot, now);
    Some(size)
}

/// Whether the low slot of `trial` was too short to rule crowding out, and the pool can afford
/// another. `found` includes the trial.
pub(super) fn should_extend(
    found: &Comparison,
    trial: &Trial,
    history: &History,
    backoff: &Backoff,
    now: Duration,
) -> bool {
    // A shorter trial is first repeated, which keeps the pool in step with other replicas.
    let is_last_chance = trial.slot > 2 * PERIOD || found.trials >= MOST_TRIALS;
    let can_afford = backoff.has_time_for(trial.slot, now) || trial.high.is_mostly_failing();
    // Throughput that fell by more than the size did means that leases are stuck.
    let has_stalled = found.gain() > 1.0 + DEPTH;
    let is_in_doubt =
        trial.is_short() && !has_stalled && !shows_gain_below(GAIN_TO_LIMIT, found, trial, history);
    is_last_chance && can_afford && is_in_doubt
}

/// Whether more items help. `None` while the experiment, whose `last` trial has just ended, is
/// undecided.
pub(super) fn do_more_help(
    found: &Comparison,
    last: &Trial,
    history: &History,
    crowding: Crowding,
) -> Option<bool> {
    // Only replicas that are starting up or failing can be out of step, and need the allowance.
    let gain = match crowding == Crowding::Unlikely && !found.high.is_failing() {
        true => GAIN_TO_GROW,
        false => GAIN_TO_LIMIT,
    };
    if shows_gain_below(gain, found, last, history) {
        return Some(false);
    }
    let shows_room = found.odds_of_gain_above(gain, history.noise()) >= DECISIVE;
    let is_out_of_time =
        found.low.seconds > LONGEST_LEASE.as_secs_f64() || found.trials >= MOST_TRIALS;
    (shows_room || is_out_of_time).then_some(true)
}

fn shows_gain_below(gain: f64, found: &Comparison, last: &Trial, history: &History) -> bool {
    found.odds_of_gain_above(gain, history.noise()) <= -DECISIVE_TO_LIMIT
        && last.gain_in_leases_begun() < CLEAR_GAIN
}

/// A trial on a load that is changing would measure the change.
fn is_load_steady(trial: &Trial, history: &History) -> bool {
    let (before, high) = (&trial.before, &trial.high);
    // What came just before may be a low slot, of this pool's or of other replicas'.
    let is_unchanged = high.resembles(before) || high.resembles(history.last_high_slot());
    // Replicas that an overload has only just filled must not miss the first trial of the others.
    let has_filled = high.is_mostly_failing() && before.in_use() < 0.95 * high.in_use();
    // If leases were lately slower, some of those may still be out, and fill the low slot.
    let speedup = (history.average().lease_time() / high.lease_time()).ln();
    (is_unchanged || has_filled) && speedup <= MOST_SPREAD / 2.0
}
