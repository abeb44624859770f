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

/// What is known of the backend before an experiment.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Crowding {
    Unlikely,
    /// The pool has only just come into use.
    #[default]
    Unknown,
    LatelyFound,
}

impl Plan {
    /// There is none unless holding back could help, and would not make callers fail.
    pub fn new(
        usage: &Usage,
        history: &History,
        slot: Duration,
        crowding: Crowding,
    ) -> Option<Self> {
        let is_measurable =
            usage.in_use() >= 1.5 && usage.lease_time() <= LONGEST_LEASE.as_secs_f64();
        if !is_measurable || history.shows_room(usage) {
            return None;
        }
        let (slot, added_wait) = (slot.as_secs_f64(), ADDED_WAIT.as_secs_f64());
        // The fewer leases a slot holds, the larger a difference must be to show in one trial.
        let needed = (40.0 / (usage.rate() * slot)).sqrt();
        let depth = needed.clamp(DEPTH, DEPTH_FOR_FEW);
        let plan = |depth, is_costly| Some(Self { depth, is_costly });

        let is_long = slot > LONGEST_LEASE.as_secs_f64() / 2.0;
        if usage.is_saturated() && usage.failures > 0.0 {
            // Callers are failing at the maximum, so waits can hardly get worse. Slow leases say how
            // deep to go, but a pool that starts under overload has seen no quick ones.
            let guess = if crowding == Crowding::Unlikely {
                depth
            } else {
                MOST_DEPTH
            };
            let slowdown = history.slowdown(usage).unwrap_or(guess);
            plan(slowdown.clamp(depth, MOST_DEPTH), is_long)
        } else if usage.is_saturated() && crowding == Crowding::LatelyFound {
            plan(depth, is_long)
        } else if usage.has_steady_callers() {
            // Workers in a loop wait longer in proportion, some twice the mean, and recover at once.
            let adding = |wait: f64| (wait / usage.response_time()).ln_1p();
            let (affordable, bearable) =
                (adding(added_wait / 2.0), adding(COSTLY_WAIT.as_secs_f64()));
            let is_quick_enough = usage.rate() >= LEAST_LEASES / 4.0;
            let costly =
                plan(depth.min(bearable), true).filter(|_| affordable < depth && is_quick_enough);
            let cheap = plan(depth.min(affordable), false)
                .filter(|_| affordable >= LEAST_SPREAD && usage.rate() * slot >= LEAST_LEASES);
            if crowding == Crowding::Unlikely {
                cheap.or(costly)
            } else {
                costly.or(cheap)
            }
        } else {
            // Arrivals keep coming, and all who follow wait for the work that was put off.
            plan(DEPTH, false).filter(|_| usage.is_saturated() && DEPTH * slot <= added_wait)
        }
    }
}

/// Spaces out the trials of an open pool.
#[derive(Debug, Default)]
pub(super) struct Backoff {
    /// Experiments that found nothing, since lease times last changed.
    failures: u32,
    /// What the pool was doing at the last of them.
    usage: Usage,
    crowding: Crowding,
    /// After this, crowding counts as unlikely. It is set at the pool's first use.
    likely_until: Option<Duration>,
    /// When the throughput that trials have cost will have been made up for.
    repaid_at: Duration,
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
        self.crowding = Crowding::LatelyFound;
        self.repaid_at = now;
    }

    pub fn found_nothing(&mut self, usage: Usage) {
        self.failures = self.failures.saturating_add(1);
        self.usage = usage;
    }

    /// Whether a low slot that ends at `end` may follow `plan`, with time left to check its result.
    pub fn allows(&self, plan: Plan, slot: Duration, end: Duration) -> bool {
        !plan.is_costly
            || self.crowding(end + slot.min(LONGEST_LEASE)) != Crowding::Unlikely
            || end >= self.last_costly + 4 * slot * LONGEST_REST
    }

    pub fn spend(&mut self, plan: Plan, slot: Duration, now: Duration) {
        self.repaid_at = self.repaid_at.max(now) + time_to_repay(plan.depth, slot);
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
        recent: &Usage,
        is_undecided: bool,
    ) -> Duration {
        let is_failing = recent.failures > 0.0;
        let has_changed = (recent.lease_time() / self.usage.lease_time()).ln().abs() > DEPTH;
        if has_changed || (is_failing && self.usage.failures == 0.0) {
            self.failures = 0;
        }
        // Replicas that meet a crowd together become ready within a few seconds of each other.
        let gathering = 8 * PERIOD;
        let spare_trials = match self.crowding(now) {
            Crowding::Unlikely if !is_failing => SPARE_TRIALS / 4,
            Crowding::Unlikely => SPARE_TRIALS * 3 / 4,
            _ => SPARE_TRIALS,
        };
        let can_afford = self.repaid_at <= now + time_to_repay(DEPTH, slot) * spare_trials
            && (!plan.is_costly || self.crowding(now) != Crowding::Unlikely);
        let is_lately_crowded = self.crowding(now) == Crowding::LatelyFound;
        let rest = slot * (4 << (self.failures / 3).min(5));
        match self.failures {
            // Replicas that have just lost their limits must not be too far in debt to meet again.
            ..SPARE_TRIALS if is_failing && is_lately_crowded => gathering / 2,
            _ if !can_afford => slot * LONGEST_REST,
            // Replicas begin to fail at different times, so they first try at moments far apart.
            failures if is_failing => {
                (gathering * (1 << (failures / 2).min(5))).min(slot * LONGEST_REST / 4)
            }
            _ if is_undecided => PERIOD,
            ..4 if is_lately_crowded => PERIOD,
            0 => rest.min(gathering / 2),
            1 | 2 if !plan.is_costly => rest.min(gathering),
            _ => rest.max(gathering),
        }
    }

    pub fn crowding(&self, at: Duration) -> Crowding {
        match self.likely_until {
            Some(end) if at > end => Crowding::Unlikely,
            _ => self.crowding,
        }
    }
}

/// The time over which what a trial holds back comes to `TRIAL_COST` of the throughput.
fn time_to_repay(depth: f64, slot: Duration) -> Duration {
    let share_held_back = 1.0 - (-depth).exp();
    slot.mul_f64(share_held_back / TRIAL_COST)
}
