//! An item together with what the pool knows about it.

use std::time::Duration;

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
    pub inspected_at: Tick,
    /// How long the present borrower waited for it.
    pub waited: Duration,
}

/// An entry and its way home, inside a guard whose destructor must move them out.
pub(super) struct Held<T, Home>(Option<(Entry<T>, Home)>);

#[expect(
    clippy::expect_used,
    reason = "it is emptied only as its guard is consumed"
)]
impl<T, Home> Held<T, Home> {
    #[inline]
    pub fn new(entry: Entry<T>, home: Home) -> Self {
        Self(Some((entry, home)))
    }

    #[inline]
    pub fn entry(&self) -> &Entry<T> {
        &self.0.as_ref().expect(IN_USE).0
    }

    #[inline]
    pub fn entry_mut(&mut self) -> &mut Entry<T> {
        &mut self.0.as_mut().expect(IN_USE).0
    }

    /// For a method that consumes the guard.
    pub fn take(&mut self) -> (Entry<T>, Home) {
        self.release().expect(IN_USE)
    }

    /// For the guard's destructor.
    #[inline]
    pub fn release(&mut self) -> Option<(Entry<T>, Home)> {
        self.0.take()
    }
}

const IN_USE: &str = "a guard holds its item until it is consumed";
