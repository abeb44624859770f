//! The format and the rule, one rebalance at a time. `tests/pool/shared_budget` runs whole fleets.

mod format;
mod member;
mod rule;

use std::time::{Duration, SystemTime};

use super::BudgetRecord;

fn record(key: impl Into<String>, millis: u64, value: impl Into<String>) -> BudgetRecord {
    let written_at = SystemTime::UNIX_EPOCH + Duration::from_millis(millis);
    BudgetRecord::new(key, value, written_at)
}
