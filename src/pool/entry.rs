//! An item together with what the pool knows about it.

use std::time::{Duration, Instant};

use super::clock::Timestamp;
use crate::budget::Permit;

/// Boxed once, so that moving an item anywhere is moving one pointer.
pub(super) type Entry<T> = Box<EntryData<T>>;

/// Every loan writes to it, so it shares no cache line with an item that another core is using.
#[repr(align(128))]
pub(super) struct EntryData<T> {
    pub item: T,
    /// Unique within the pool, and in order of creation.
    pub id: u64,
    /// The pool's generation when the create *began*, so that `invalidate_all` covers creates too.
    pub generation: u64,
    pub expires_at: Timestamp,
    /// From this time on the item has been idle for too long to be lent unchecked.
    pub stale_at: Timestamp,
    /// From this time on the item is checked when it is returned.
    pub check_at: Timestamp,
    /// Whether that check has been put off once, to have a stale item ready to take its place.
    pub check_deferred: bool,
    /// Whether a borrower or a heartbeat has had it since it was created or last checked.
    pub used_since_check: bool,
    /// Orders the items for heartbeats.
    pub inspected_at: Timestamp,
    pub created_at: Instant,
    pub checked_at: Option<Instant>,
    pub loans: u64,
    /// How long the present borrower waited for it.
    pub waited: Duration,
    /// From the pool's budget, if it has one. Declared after the item, so dropped after it.
    pub permit: Option<Permit>,
}

impl<T> EntryData<T> {
    /// An item for which nothing is ever due, until its times are set.
    pub fn new(item: T, id: u64, generation: u64, now: Timestamp) -> Entry<T> {
        Box::new(Self {
            item,
            id,
            generation,
            expires_at: Timestamp::NEVER,
            stale_at: Timestamp::NEVER,
            check_at: Timestamp::NEVER,
            check_deferred: false,
            used_since_check: false,
            inspected_at: now,
            created_at: Instant::now(),
            checked_at: None,
            loans: 0,
            waited: Duration::ZERO,
            permit: None,
        })
    }
}

/// An entry and where to return it, inside a guard whose destructor must move them out.
pub(super) struct EntrySlot<T, To>(Option<(Entry<T>, To)>);

const FULL: &str = "a guard holds its item until it is consumed";

#[expect(clippy::expect_used, reason = "only consuming its guard empties it")]
impl<T, To> EntrySlot<T, To> {
    #[inline]
    pub fn new(entry: Entry<T>, to: To) -> Self {
        Self(Some((entry, to)))
    }

    #[inline]
    pub fn entry(&self) -> &Entry<T> {
        &self.0.as_ref().expect(FULL).0
    }

    #[inline]
    pub fn entry_mut(&mut self) -> &mut Entry<T> {
        &mut self.0.as_mut().expect(FULL).0
    }

    /// For a method that consumes the guard.
    pub fn take(&mut self) -> (Entry<T>, To) {
        self.try_take().expect(FULL)
    }

    /// For the guard's destructor.
    #[inline]
    pub fn try_take(&mut self) -> Option<(Entry<T>, To)> {
        self.0.take()
    }
}
