//! How few items a pool without a limit may try.
//!
//! Its backend may well be healthy, and then every trial is a loss. So this and the
//! [backoff](super::backoff) are where the promise to do no harm is kept.

use std::time::Duration;

use super::history::History;
use super::tuning::*;
use super::usage::Usage;

/// A trial that the pool could make now.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Plan {
    /// How far below the present size to go, as a logarithm.
    pub depth: f64,
    /// Whether it would hold up a healthy backend's callers by more than `ADDED_WAIT`.
    pub is_costly: bool,
}

/// What is known of the backend before a trial.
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
        // A pool that fails most of its callers has little left to lose.
        let longest = LONGEST_LEASE * if usage.is_mostly_failing() { 2 } else { 1 };
        let is_measurable = usage.in_use() >= 1.5 && usage.lease_time() <= longest.as_secs_f64();
        if !is_measurable || history.shows_room(usage) {
            return None;
        }
        let is_long = slot > LONGEST_LEASE / 2;
        let slot = slot.as_secs_f64();
        // The fewer leases a slot holds, the larger a difference must be to show in one trial.
        let needed = (40.0 / (usage.rate() * slot)).sqrt();
        let depth = needed.clamp(DEPTH, DEPTH_FOR_FEW);
        let plan = |depth, is_costly| Some(Self { depth, is_costly });

        if usage.is_saturated() && usage.is_failing() {
            // Callers are failing at the maximum, so waits can hardly get worse. Slow leases say how
            // deep to go, but a pool that starts under overload has seen no quick ones.
            let guess = match crowding {
                Crowding::Unlikely => depth,
                _ => MOST_DEPTH,
            };
            let slowdown = history.slowdown(usage).unwrap_or(guess);
            let is_costly = is_long && !usage.is_mostly_failing();
            plan(slowdown.clamp(depth, MOST_DEPTH), is_costly)
        } else if usage.is_saturated() && crowding == Crowding::LatelyFound {
            plan(depth, is_long)
        } else if usage.has_steady_callers() {
            Self::for_workers(usage, slot, depth, crowding)
        } else {
            // Arrivals keep coming, and all who follow wait for the work that was put off.
            let is_short = DEPTH * slot <= ADDED_WAIT.as_secs_f64();
            plan(DEPTH, false).filter(|_| usage.is_saturated() && is_short)
        }
    }

    /// Workers in a loop wait longer in proportion, some twice the mean, and recover at once.
    fn for_workers(usage: &Usage, slot: f64, depth: f64, crowding: Crowding) -> Option<Self> {
        let adding = |wait: Duration| (wait.as_secs_f64() / usage.response_time()).ln_1p();
        let (affordable, bearable) = (adding(ADDED_WAIT / 2), adding(COSTLY_WAIT));
        let plan = |most: f64, is_costly| Self {
            depth: depth.min(most),
            is_costly,
        };
        let costly = (affordable < depth && usage.rate() >= LEAST_LEASES / 4.0)
            .then(|| plan(bearable, true));
        let cheap = (affordable >= LEAST_SPREAD && usage.rate() * slot >= LEAST_LEASES)
            .then(|| plan(affordable, false));
        match crowding {
            Crowding::Unlikely => cheap.or(costly),
            _ => costly.or(cheap),
        }
    }
}
