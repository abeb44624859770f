//! The status, read from the control and the store at one instant.

use super::Control;
use crate::budget::BudgetStatus;
use crate::observe::Status;
use crate::pool::store::Store;

impl Control {
    pub fn status<T>(
        &self,
        store: &Store<T>,
        logs_dropped: u64,
        budget: Option<BudgetStatus>,
    ) -> Status {
        let state = self.0.lock();
        let counts = store.lock().counts();
        let (bounds, totals, health) = (state.sizer.bounds(), &state.totals, &state.health);
        let evidence = state.sizer.evidence();
        let room = bounds
            .max
            .saturating_sub(state.sizer.target().max(counts.in_use));
        let held_back = if evidence.is_holding_back {
            counts.waiting.min(room)
        } else {
            0
        };
        Status {
            size: counts.size,
            idle: counts.idle,
            in_use: counts.in_use,
            in_upkeep: counts.size - counts.idle - counts.in_use - counts.set_aside,
            set_aside: counts.set_aside,
            creating: state.creating,
            waiting: counts.waiting,
            target: state.sizer.target(),
            reason: state.sizer.reason(),
            mode: state.sizer.mode(),
            limit: evidence.limit,
            held_back,
            experiment: evidence.experiment,
            min_capacity: bounds.min,
            initial_capacity: bounds.initial,
            max_capacity: bounds.max,
            budget,
            waits_for_budget: state.supply.is_short && !store.is_closed(),
            acquired: counts.leases,
            timeouts: totals.timeouts,
            overloads: totals.overloads,
            created: totals.created,
            destroyed: totals.destroyed,
            create_failures: totals.create_failures,
            check_failures: totals.check_failures,
            logs_dropped,
            warm: state.warm,
            closed: store.is_closed(),
            creation_error: health.creation_error.clone(),
            backpressure: health.backpressure.clone(),
            shedding: health.shedding && !store.is_closed(),
            last_error: health.last_error.clone(),
        }
    }
}
