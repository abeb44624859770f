//! A snapshot of a pool.

use super::Failure;
use crate::budget::BudgetStatus;
use crate::scale::{Experiment, Mode, Reason};

/// A snapshot of a pool, from [`Pool::status`](crate::Pool::status).
///
/// `size` is the sum of `idle`, `in_use`, `in_upkeep` and `set_aside`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Status {
    /// Items that exist.
    pub size: usize,
    /// Items that nobody is using.
    pub idle: usize,
    /// Items on loan.
    pub in_use: usize,
    /// Items being checked, reset or destroyed.
    pub in_upkeep: usize,
    /// Items beyond the target, kept while the autoscaler may want them back.
    pub set_aside: usize,
    /// Creates under way.
    pub creating: usize,
    /// Callers waiting for an item.
    pub waiting: usize,

    /// The size that the pool is at or heading for.
    pub target: usize,
    /// Why the target is what it is.
    pub reason: Reason,
    /// What decides the target.
    pub mode: Mode,
    /// The size past which experiments have found that more items add no throughput. Without one,
    /// an adaptive pool grows for every caller who waits.
    pub limit: Option<usize>,
    /// Waiting callers who would have an item but for the limit, or an experiment under way.
    pub held_back: usize,
    /// The latest experiment to be decided, which is the evidence for the limit or against one.
    pub experiment: Option<Experiment>,
    /// The smallest target.
    pub min_capacity: usize,
    /// The size that warm-up fills to.
    pub initial_capacity: usize,
    /// The most items that may exist at once.
    pub max_capacity: usize,
    /// The [budget](crate::Builder::budget) that the pool shares with others, if it has one.
    pub budget: Option<BudgetStatus>,
    /// Whether the pool would create an item now, but for its budget.
    pub waits_for_budget: bool,

    /// Leases made.
    pub acquired: u64,
    /// Acquires that timed out.
    pub timeouts: u64,
    /// Acquires refused by `max_waiters` or `shed_after`.
    pub overloads: u64,
    /// Items created.
    pub created: u64,
    /// Items destroyed.
    pub destroyed: u64,
    /// Creates that failed.
    pub create_failures: u64,
    /// Checks, heartbeats and resets that failed.
    pub check_failures: u64,
    /// Log records that the background logger had no room for.
    pub logs_dropped: u64,

    /// Whether the pool has ever reached its initial capacity, or a lower size that was asked for.
    pub warm: bool,
    /// Whether the pool is closed or closing.
    pub closed: bool,
    /// Why the latest create failed, while the pool still needs the item.
    pub creation_error: Option<Failure>,
    /// Why the backend has asked its clients to hold off, if it has.
    pub backpressure: Option<String>,
    /// Whether the pool is overloaded, and refuses callers who have waited for `shed_after`.
    pub shedding: bool,
    /// The latest background failure, however long ago.
    pub last_error: Option<Failure>,
}

impl Status {
    /// Whether the target is the minimum capacity.
    pub fn is_min_capacity(&self) -> bool {
        self.target == self.min_capacity
    }

    /// Whether the target is the initial capacity.
    pub fn is_initial_capacity(&self) -> bool {
        self.target == self.initial_capacity
    }

    /// Whether the target is the maximum capacity.
    pub fn is_max_capacity(&self) -> bool {
        self.target == self.max_capacity
    }
}
