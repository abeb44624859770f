//! Lets a task decide how much of a budget this process may use.

use std::sync::Arc;

use async_trait::async_trait;
use tokio::time::Instant;

use super::Budget;
use super::state::State;

/// Sets a budget's limit. Its methods are called under no lock.
#[async_trait]
pub(crate) trait Driver: Send + Sync + 'static {
    /// Called inside a runtime in every round of every pool, so it must be quick.
    fn ensure_running(&self, budget: &Budget);

    /// Awaited when a pool's last item has gone, before its `close` returns.
    async fn pool_closed(&self, budget: &Budget);

    /// Why the limit may be lower than it should be.
    fn error(&self) -> Option<String>;
}

/// What this process has of a budget, and what it would like.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Usage {
    /// Permits that are out. It never rises past the limit.
    pub held: usize,
    pub limit: usize,
    /// What the pools need for their minimums and their recent callers.
    pub demand: usize,
    /// What they would keep if there were no budget. At least the demand.
    pub target: usize,
    /// The sum of their minimums.
    pub minimum: usize,
    /// Pools that are open or still closing.
    pub pools: usize,
}

impl Budget {
    /// A budget whose limit is zero until `driver` raises it.
    pub(crate) fn with_driver(name: Arc<str>, total: usize, driver: Box<dyn Driver>) -> Self {
        Self::build(name, State::new(total, 0), Some(driver))
    }

    /// Lowering the limit makes the pools give up items, idle ones first. At `grow_until` it falls
    /// to what is held: items are still replaced and moved between pools, but nothing grows.
    pub(crate) fn set_limit(&self, limit: usize, grow_until: Option<Instant>) -> Usage {
        let mut locked = self.0.lock();
        locked.set_limit(limit, grow_until);
        locked.usage()
    }

    pub(crate) fn usage(&self) -> Usage {
        self.0.lock().usage()
    }

    /// Ends when the pools have changed the usage since the last call. For one listener.
    pub(crate) async fn changed(&self) {
        self.0.changed.notified().await;
    }
}
