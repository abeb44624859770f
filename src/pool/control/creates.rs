//! Creates: how many the pool wants, and the count of those under way.

use std::time::Duration;

use super::Control;
use super::warmup::REFUSALS_TO_GIVE_UP;
use crate::budget::Supply;
use crate::observe::{Event, Failure, Retirement};
use crate::pool::entry::Entry;
use crate::pool::store::Store;
use crate::scale::Mode;

const DEFAULT_CREATE_CONCURRENCY: usize = 8;
/// The rest follow in the next round. Tokio's run queue never gives back the memory of a flood.
pub(in crate::pool) const CREATES_PER_ROUND: usize = 1024;

/// What the pool would do if it had no budget.
pub(in crate::pool) struct Wanted {
    /// Creates to start now.
    pub creates: usize,
    pub target: usize,
    pub keep: usize,
    pub warmups: usize,
    /// The size that those are waiting for, or zero.
    pub warming_to: usize,
    pub is_adaptive: bool,
    pub is_failing: bool,
}

impl Control {
    /// Its creates are as many as keep at most `at_once` running.
    pub fn wanted<T>(&self, store: &Store<T>, at_once: Option<usize>) -> Wanted {
        let mut state = self.0.lock();
        let counts = store.lock().counts();
        let (target, is_adaptive) = (state.sizer.target(), state.sizer.mode() == Mode::Adaptive);
        // Callers who outrun growth can deadlock, if they take a second lease while they hold one.
        // So by default a pool that grows keeps up with them, as a plain pool does.
        let is_growing = is_adaptive && state.totals.created > 0;
        let demand = if is_growing { counts.waiting } else { 0 };
        let mut at_once = at_once.unwrap_or(DEFAULT_CREATE_CONCURRENCY.max(demand));
        if state.risks_lockout() {
            at_once = at_once.min(REFUSALS_TO_GIVE_UP as usize);
        }
        let missing = target.saturating_sub(counts.active + counts.set_aside);
        // Items on their way out still count toward the maximum.
        let room = state.sizer.bounds().max.saturating_sub(counts.size);
        // Closing empties the store too, which must not pass for a shortage.
        let creates = match state.health.backpressure.is_some() || store.is_closed() {
            true => 0,
            false => missing
                .min(room)
                .min(at_once)
                .saturating_sub(state.creating)
                .min(CREATES_PER_ROUND),
        };
        // An error that no longer stands in anybody's way must not stop growth for ever.
        let outdated_error = state.health.creation_error.take_if(|_| missing == 0);
        let wanted = Wanted {
            creates,
            target,
            keep: state.sizer.keep(),
            warmups: state.warmups,
            warming_to: if state.warmups > 0 {
                state.warm_size()
            } else {
                0
            },
            is_adaptive,
            is_failing: state.health.creation_error.is_some(),
        };
        drop((state, outdated_error));
        wanted
    }

    /// Returns the event if the pool has just become warm. Each of the `count` creates must end in
    /// [`created`](Self::created) or [`create_failed`](Self::create_failed).
    pub fn begin_creates<T>(
        &self,
        store: &Store<T>,
        count: usize,
        supply: Supply,
    ) -> Option<Event> {
        let mut state = self.0.lock();
        state.creating += count;
        state.supply = supply;
        let has_warmed = !state.warm && state.is_filled(store.lock().counts().active);
        state.warm |= has_warmed;
        let is_stuck = !state.is_healthy() || (supply.is_exhausted && state.creating == 0);
        drop(state);
        if is_stuck {
            store.lock().lift_hold();
        }
        has_warmed.then_some(Event::Warm)
    }

    pub fn created<T>(
        &self,
        store: &Store<T>,
        entry: Entry<T>,
        unfit: Option<Retirement>,
        took: Duration,
    ) {
        let mut state = self.0.lock();
        state.totals.created += 1;
        let health = &mut state.health;
        // A moving average that one slow create does not upset.
        let usual = health.create_time.unwrap_or(took);
        health.create_time = Some(usual - usual / 4 + took / 4);
        health.refusals = 0;
        let outdated_error = health.creation_error.take();
        // Both under the lock, so that nobody sees the item in neither count, or in both.
        state.creating -= 1;
        let mut locked = store.lock();
        locked.add(entry, unfit);
        let wakeups = locked.unlock();
        drop((state, wakeups, outdated_error));
    }

    /// Returns whether a warm-up has used up the logins that it may risk.
    pub fn create_failed(&self, failure: Failure, is_permanent: bool) -> bool {
        let mut state = self.0.lock();
        state.creating -= 1;
        state.totals.create_failures += 1;
        state.health.refusals = if is_permanent {
            state.health.refusals + 1
        } else {
            0
        };
        let is_used_up = state.risks_lockout() && state.health.refusals >= REFUSALS_TO_GIVE_UP;
        let outdated_error = state.health.creation_error.replace(failure);
        drop((state, outdated_error));
        is_used_up
    }
}
