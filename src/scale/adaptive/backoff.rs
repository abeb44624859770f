//! How often a pool without a limit may make a trial.

use std::time::Duration;

use super::plan::{Crowding, Plan};
use super::tuning::*;
use super::usage::Usage;

/// Spaces out the trials of an open pool.
#[derive(Debug, Default)]
pub(super) struct Backoff {
    /// Experiments that found nothing, since lease times last changed.
    fruitless: u32,
    /// What the pool was doing at the last of them.
    usage: Usage,
    crowding: Crowding,
    first_use: Duration,
    /// After this, crowding counts as unlikely.
    likely_until: Duration,
    /// When the throughput that trials have cost will have been made up for.
    repaid_at: Duration,
}

impl Backoff {
    pub fn new(first_use: Duration) -> Self {
        Self {
            first_use,
            likely_until: first_use + START_UP,
            ..Self::default()
        }
    }

    pub fn is_starting_up(&self, now: Duration) -> bool {
        now <= self.first_use + START_UP
    }

    pub fn found_crowding(&mut self, now: Duration) {
        self.fruitless = 0;
        self.likely_until = now + MEMORY;
        self.crowding = Crowding::LatelyFound;
        self.repaid_at = now;
    }

    pub fn rule_out_crowding(&mut self) {
        self.crowding = Crowding::Unlikely;
    }

    pub fn found_nothing(&mut self, usage: Usage) {
        self.fruitless = self.fruitless.saturating_add(1);
        self.usage = usage;
    }

    /// Whether a low `slot` that begins `now` may follow `plan`.
    pub fn allows(&self, plan: Plan, slot: Duration, now: Duration) -> bool {
        !plan.is_costly
            || self.has_time_for(slot, now)
            || now + slot >= self.first_use + slot * COSTLY_REST
    }

    /// Whether crowding stays likely through a low `slot` that begins `now`, and the leases after it.
    pub fn has_time_for(&self, slot: Duration, now: Duration) -> bool {
        self.crowding(now + slot + slot.min(LONGEST_LEASE)) != Crowding::Unlikely
    }

    pub fn spend(&mut self, plan: Plan, slot: Duration, now: Duration) {
        self.repaid_at = self.repaid_at.max(now) + time_to_repay(plan.depth, slot);
    }

    /// The time between trials. Each period is a multiple of the shorter ones, so a replica that
    /// rests long finds all the others trying with it.
    pub fn period(
        &mut self,
        now: Duration,
        plan: Plan,
        slot: Duration,
        recent: &Usage,
        is_undecided: bool,
    ) -> Duration {
        let is_failing = recent.is_failing();
        let has_changed = (recent.lease_time() / self.usage.lease_time()).ln().abs() > DEPTH;
        if has_changed || (is_failing && !self.usage.is_failing()) {
            self.fruitless = 0;
        }
        let spare_trials = match self.crowding(now) {
            Crowding::Unlikely if plan.is_costly => return slot * COSTLY_REST,
            Crowding::Unlikely if !is_failing => SPARE_TRIALS / 4,
            Crowding::Unlikely => SPARE_TRIALS * 3 / 4,
            _ => SPARE_TRIALS,
        };
        if self.repaid_at > now + time_to_repay(DEPTH, slot) * spare_trials {
            return slot * LONGEST_REST;
        }
        let doubled_every = |count: u32| 1 << (self.fruitless / count).min(5);
        if is_failing {
            // Replicas begin to fail at different times, so they first try at moments far apart.
            return (GATHERING * doubled_every(2)).min(slot * LONGEST_REST / 4);
        }
        match self.fruitless {
            _ if is_undecided => PERIOD,
            0 => (4 * slot).min(GATHERING / 2),
            _ => (4 * slot * doubled_every(3)).max(GATHERING),
        }
    }

    pub fn crowding(&self, at: Duration) -> Crowding {
        match at > self.likely_until {
            true => Crowding::Unlikely,
            false => self.crowding,
        }
    }
}

/// The time over which what a trial holds back comes to `TRIAL_COST` of the throughput.
fn time_to_repay(depth: f64, slot: Duration) -> Duration {
    let share_held_back = 1.0 - (-depth).exp();
    slot.mul_f64(share_held_back / TRIAL_COST)
}
