//! The inside of a guard that has an item.

use super::entry::Entry;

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
