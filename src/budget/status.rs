//! A snapshot of a budget.

use std::sync::Arc;

/// A snapshot of a budget, from [`Budget::status`](super::Budget::status). The counts are of this
/// process alone.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct BudgetStatus {
    /// Tells budgets apart, since names need not.
    pub(crate) id: u64,
    /// The budget's name.
    pub name: Arc<str>,
    /// The most items that may exist at once.
    pub total: usize,
    /// How many of them this process may have now: all, unless the budget is shared.
    pub limit: usize,
    /// Items that exist, or are being created or destroyed.
    pub in_use: usize,
    /// The items that the pools need for their minimums and their recent callers.
    pub demand: usize,
    /// The sum of the pools' minimums.
    pub reserved: usize,
    /// Pools that are open or still closing.
    pub pools: usize,
    /// Pools that would create an item now, but for the budget.
    pub pools_waiting: usize,
    /// Callers waiting in those pools.
    pub callers_waiting: usize,
    /// What keeps a shared budget from renewing this process's share, if anything does.
    pub store_error: Option<String>,
}
