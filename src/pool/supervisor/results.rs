//! What the supervisor does with a finished job.

use std::time::Duration;

use super::Supervisor;
use super::jobs::Done;
use super::limits;
use crate::observe::{Event, Failure, Operation, Retirement};
use crate::pool::clock::Tick;
use crate::pool::entry::{Entry, Record};
use crate::pool::exchange::Occasion;

/// An item's lifetime is shortened by up to this share.
const LIFETIME_JITTER: f64 = 0.2;

impl<T: Send + 'static> Supervisor<T> {
    pub(super) fn absorb(&mut self, done: Done<T>, now: Tick) {
        match done {
            Done::Create {
                began,
                took,
                generation,
                result,
                is_permanent,
            } => match result {
                Ok(item) => self.created(item, generation, took, now),
                Err(failure) => self.create_failed(failure, is_permanent, began, now),
            },
            Done::Inspection(mut entry, occasion, result) => {
                // Stamping all the suspects at once would lose the order of their heartbeats.
                if occasion != Occasion::Suspicion {
                    entry.inspected_at = now;
                }
                let passed_for_waiter = occasion == Occasion::Stale && result.is_ok();
                let unfit = self.judge(&mut entry, result);
                self.shared
                    .exchange
                    .inspected(entry, passed_for_waiter, unfit);
            }
            Done::Reset(mut entry, result) => {
                let unfit = self.judge(&mut entry, result);
                self.shared.exchange.was_reset(entry, unfit);
            }
            Done::Destroy(reason, result) => {
                self.shared.control.lock().totals.destroyed += 1;
                self.shared.exchange.destroyed();
                if let Err(failure) = result {
                    self.report(failure);
                }
                self.shared.reporter.event(Event::Destroyed { reason });
            }
        }
    }

    fn created(&mut self, item: T, generation: u64, took: Duration, now: Tick) {
        let shared = &self.shared;
        let mut control = shared.control.lock();
        control.note_created(took);
        let id = control.totals.created;
        let healed = control.creation_error.take();
        let lifetime = shared.config.max_lifetime;
        let jitter = lifetime.mul_f64(LIFETIME_JITTER * fastrand::f64());
        let mut entry = Box::new(Record {
            item,
            id,
            generation,
            expires_at: now.after(lifetime - jitter),
            stale_at: now,
            check_at: now.after(shared.config.check_interval()),
            check_deferred: false,
            inspected_at: now,
            created_at: std::time::Instant::now(),
            checked_at: None,
            loans: 0,
            used_since_check: false,
            waited: Duration::ZERO,
        });
        shared.refresh(&mut entry);
        let unfit = shared.outdated(&entry);
        // Both under the lock, so that nobody sees the item in neither count, or in both.
        control.creating -= 1;
        let wakeups = shared.exchange.admit(entry, unfit);
        drop(control);
        drop((wakeups, healed));

        shared.reporter.event(Event::Created { took });
        let failures = self.backoff.succeed();
        if failures > 0 {
            shared.reporter.event(Event::Recovered { failures });
        }
    }

    fn create_failed(&mut self, failure: Failure, is_permanent: bool, began: Tick, now: Tick) {
        let mut control = self.shared.control.lock();
        control.creating -= 1;
        control.totals.create_failures += 1;
        control.refusals = if is_permanent {
            control.refusals + 1
        } else {
            0
        };
        let superseded = control.creation_error.replace(failure.clone());
        drop(control);
        drop(superseded);
        self.backoff.fail(began, now);
        self.report(failure);
    }

    /// Why an item must go after a check or a reset, if it must.
    fn judge(&self, entry: &mut Entry<T>, result: Result<(), Failure>) -> Option<Retirement> {
        let Err(failure) = result else {
            self.shared.refresh(entry);
            return self.shared.unfit(entry);
        };
        let reason = limits::retirement(&failure);
        self.report(failure);
        Some(reason)
    }

    fn report(&self, failure: Failure) {
        let mut control = self.shared.control.lock();
        match failure.operation() {
            Operation::Create | Operation::Destroy => {}
            _ => control.totals.check_failures += 1,
        }
        // An error's destructor is user code, so it runs after the unlock.
        let superseded = control.last_error.replace(failure.clone());
        drop(control);
        drop(superseded);
        self.shared.reporter.failure(failure);
    }
}
