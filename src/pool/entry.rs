//! An item together with what the pool knows about it.

use std::time::{Duration, Instant};

use super::clock::Tick;

/// Boxed once, so that moving an item anywhere is moving one pointer.
pub(super) type Entry<T> = Box<Record<T>>;

/// Every loan writes to it, so it shares no cache line with an item that another core is using.
#[repr(align(128))]
pub(super) struct Record<T> {
    pub item: T,
    /// Unique within the pool, and in order of creation.
    pub id: u64,
    /// The pool's generation when the create *began*, so that `invalidate_all` covers creates too.
    pub generation: u64,
    pub expires_at: Tick,
    /// From this time on the item has been idle for too long to be lent unchecked.
    pub stale_at: Tick,
    /// From this time on the item is checked when it is returned.
    pub check_at: Tick,
    /// Whether that check has been put off once, to have a stale item ready to take its place.
    pub check_deferred: bool,
    pub inspected_at: Tick,
    pub created_at: Instant,
    pub checked_at: Option<Instant>,
    pub loans: u64,
    /// Whether it has been lent since it was created or last checked.
    pub used_since_check: bool,
    /// How long the present borrower waited for it.
    pub waited: Duration,
}
