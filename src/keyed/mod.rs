//! A pool for each key.
//!
//! The [table](table) maps each key to a [slot](slot), which holds the key's pool once that is
//! built. A caller who finds an idle item takes it under the table's read lock; one who must wait is
//! counted in the slot first. A key is evicted under the write lock, and only with no caller and no
//! lease, so no acquire can race with an eviction. Pools that have left the table are kept in
//! [closing](closing) until their last item is destroyed.

mod acquire;
mod background;
mod builder;
mod candidates;
mod closing;
mod handle;
#[cfg(feature = "metrics")]
mod metrics;
mod shared;
mod slot;
mod summary;
mod sweeper;
mod table;
mod totals;

pub use builder::KeyedBuilder;
pub use handle::KeyedPool;
#[cfg(feature = "admin")]
pub(crate) use summary::BudgetUse;
pub(crate) use summary::Summary;

use std::hash::Hash;

/// What the internals need of a key. Public signatures spell it out.
trait Key: Hash + Eq + Clone + Send + Sync + 'static {}

impl<K: Hash + Eq + Clone + Send + Sync + 'static> Key for K {}
