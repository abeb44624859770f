//! What a shared budget asks of the place where it is kept.

use std::time::SystemTime;

use async_trait::async_trait;

use crate::BoxError;

/// Where a [shared budget](crate::Budget::shared) is kept: for each budget, a map from keys to
/// records.
///
/// `postgres::BudgetTable` and `redis::BudgetKeys` implement it. A store knows nothing of permits
/// or leases. It must do this much:
///
/// - Treat names, keys and values as opaque text.
/// - Stamp each record as it is written, by one clock for all processes.
/// - Make each call atomic, and show a read every write that has finished.
/// - If it may have lost some writes, as in a failover to a replica, forget the whole budget. The
///   processes then tell it again what they hold.
///
/// A budget makes one call at a time, and drops a call's future after 2 s. Such a call may still
/// take effect. Errors are logged and shown to callers, so they must hold no secret.
#[async_trait]
pub trait BudgetStore: Send + Sync + 'static {
    /// Sets `key` to `value`. Returns that record, and those of `others` that exist, in any order.
    async fn set_and_get(
        &self,
        budget: &str,
        key: &str,
        value: &str,
        others: &[&str],
    ) -> Result<Vec<BudgetRecord>, BoxError>;

    /// Returns all of the budget's records, in any order.
    async fn get_all(&self, budget: &str) -> Result<Vec<BudgetRecord>, BoxError>;

    /// Sets `key` to `value` and makes the changes in `others`, if `key` has the value `expected`.
    /// Returns whether it had.
    ///
    /// `None` stands for no record: one that must not exist yet, or one to remove. No key is given
    /// twice.
    async fn compare_and_set(
        &self,
        budget: &str,
        key: &str,
        expected: Option<&str>,
        value: &str,
        others: &[(String, Option<String>)],
    ) -> Result<bool, BoxError>;
}

/// One entry of a budget in a [`BudgetStore`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct BudgetRecord {
    /// Unique within the budget.
    pub key: String,
    /// What was last written.
    pub value: String,
    /// When that was, by the store's clock, to the millisecond or better.
    pub written_at: SystemTime,
}

impl BudgetRecord {
    /// Makes a record for a store to return.
    ///
    /// ```
    /// let record = ringpool::BudgetRecord::new("key", "value", std::time::SystemTime::now());
    /// assert_eq!(record.value, "value");
    /// ```
    pub fn new(key: impl Into<String>, value: impl Into<String>, written_at: SystemTime) -> Self {
        Self {
            key: key.into(),
            value: value.into(),
            written_at,
        }
    }
}
