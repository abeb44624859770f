//! A [shared budget](crate::Budget::shared) in Redis, through the [`redis`] crate.
//!
//! To pool connections to Redis, give that crate's manager to one of the bridges.

mod budget_keys;

pub use ::redis;
pub use budget_keys::BudgetKeys;
