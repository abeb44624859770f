//! When a pool is warm or settled, and when a warm-up gives up.

use super::{Control, State};
use crate::pool::store::Store;

/// Permanent errors in a row that end a warm-up. One could be a fluke, and many can lock an account.
pub(super) const REFUSALS_TO_GIVE_UP: u64 = 3;

/// Keeps an autoscaler from shrinking the pool under a warm-up.
pub(in crate::pool) struct Warmup<'a> {
    control: &'a Control,
    earlier_failures: u64,
}

pub(in crate::pool) enum WarmupEnd {
    Filled,
    Refused,
}

impl Control {
    pub fn begin_warmup(&self) -> Warmup<'_> {
        let mut state = self.0.lock();
        state.warmups += 1;
        state.supply.is_exhausted = false;
        Warmup {
            control: self,
            earlier_failures: state.totals.create_failures,
        }
    }

    pub fn is_settled<T>(&self, store: &Store<T>) -> bool {
        let state = self.0.lock();
        let counts = store.lock().counts();
        let is_full = counts.active == state.sizer.target() || state.has_its_share(counts.active);
        let at_target = is_full && state.creating == 0;
        let nothing_leaving =
            counts.size == counts.active + counts.set_aside && counts.size <= state.sizer.keep();
        at_target && nothing_leaving
    }
}

impl State {
    /// Whether a warm-up is trying credentials that have never worked, and could lock an account.
    pub(super) fn risks_lockout(&self) -> bool {
        self.can_be_locked_out && self.warmups > 0 && self.totals.created == 0
    }

    pub(super) fn is_filled(&self, active: usize) -> bool {
        active >= self.warm_size() || self.has_its_share(active)
    }

    /// The size at which a warm-up is done.
    pub(super) fn warm_size(&self) -> usize {
        self.sizer.bounds().initial.min(self.sizer.target())
    }

    /// Whether the pool can serve callers with `active` items, and its budget has no more for it.
    fn has_its_share(&self, active: usize) -> bool {
        let supply = &self.supply;
        supply.is_exhausted && !supply.is_owed_minimum && self.creating == 0 && active > 0
    }
}

impl Warmup<'_> {
    pub fn end<T>(&self, store: &Store<T>) -> Option<WarmupEnd> {
        let state = self.control.0.lock();
        if state.warm && state.is_filled(store.lock().counts().active) {
            return Some(WarmupEnd::Filled);
        }
        let failures = state.totals.create_failures - self.earlier_failures;
        (state.health.refusals.min(failures) >= REFUSALS_TO_GIVE_UP).then_some(WarmupEnd::Refused)
    }
}

impl Drop for Warmup<'_> {
    fn drop(&mut self) {
        self.control.0.lock().warmups -= 1;
    }
}
