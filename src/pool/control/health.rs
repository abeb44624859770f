//! What is wrong with the pool now, and the totals of what has happened to it.

use std::mem;
use std::time::Duration;

use super::{Control, State};
use crate::observe::{Event, Failure, Operation};

#[derive(Default)]
pub(super) struct Health {
    /// How long a create usually takes, once one has succeeded.
    pub create_time: Option<Duration>,
    pub creation_error: Option<Failure>,
    /// Creates in a row that have failed with a permanent error.
    pub refusals: u64,
    pub backpressure: Option<String>,
    pub shedding: bool,
    pub last_error: Option<Failure>,
}

#[derive(Default)]
pub(super) struct Totals {
    pub timeouts: u64,
    pub overloads: u64,
    pub created: u64,
    pub destroyed: u64,
    pub create_failures: u64,
    pub check_failures: u64,
}

impl Control {
    pub fn set_creation_error(&self, failure: Failure) {
        let _dropped_unlocked = self.0.lock().health.creation_error.replace(failure);
    }

    pub fn set_last_error(&self, failure: Failure) {
        let mut state = self.0.lock();
        let is_check = !matches!(failure.operation(), Operation::Create | Operation::Destroy);
        state.totals.check_failures += u64::from(is_check);
        let outdated_error = state.health.last_error.replace(failure);
        drop((state, outdated_error));
    }

    pub fn set_backpressure(&self, reason: Option<String>) -> Option<Event> {
        let before = mem::replace(&mut self.0.lock().health.backpressure, reason.clone());
        match (before, reason) {
            (None, Some(reason)) => Some(Event::BackpressureBegan { reason }),
            (Some(_), None) => Some(Event::BackpressureEnded),
            _ => None,
        }
    }

    pub fn set_shedding(&self, shedding: bool) {
        self.0.lock().health.shedding = shedding;
    }

    pub fn count_destroy(&self) {
        self.0.lock().totals.destroyed += 1;
    }

    pub fn count_timeout(&self) {
        self.0.lock().totals.timeouts += 1;
    }

    pub fn count_overload(&self) {
        self.0.lock().totals.overloads += 1;
    }

    /// The totals of timeouts and of overloads.
    pub fn failed_acquires(&self) -> (u64, u64) {
        let totals = &self.0.lock().totals;
        (totals.timeouts, totals.overloads)
    }
}

impl State {
    pub(super) fn is_healthy(&self) -> bool {
        self.health.creation_error.is_none() && self.health.backpressure.is_none()
    }
}
