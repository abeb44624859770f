//! The handle through which a check or a heartbeat sees an item.

use std::fmt;
use std::ops::{Deref, DerefMut};
use std::pin::Pin;
use std::time::Instant;

use tokio::sync::oneshot;

use super::entry::{Entry, EntrySlot};
use crate::BoxError;

type Beat = Pin<Box<dyn Future<Output = Result<(), BoxError>> + Send>>;
pub(super) type Heartbeat<T> = Box<dyn Fn(Inspection<T>) -> Beat + Send + Sync>;

/// An idle item, lent to a [`heartbeat`](super::Builder::heartbeat) closure or to
/// [`Manager::check_owned`](super::Manager::check_owned).
///
/// Dropping it does not put the item back in the pool: their result decides that. The helpers are
/// associated functions, so that they hide no method of the item.
pub struct Inspection<T> {
    slot: EntrySlot<T, oneshot::Sender<Entry<T>>>,
}

impl<T> Inspection<T> {
    /// The future gives the item back once the inspection is dropped.
    pub(super) fn of(entry: Entry<T>) -> (Self, impl Future<Output = Entry<T>>) {
        let (sender, receiver) = oneshot::channel();
        let slot = EntrySlot::new(entry, sender);
        let returned = async {
            match receiver.await {
                Ok(entry) => entry,
                // Unreachable: an inspection sends its item when dropped.
                Err(_) => std::future::pending().await,
            }
        };
        (Self { slot }, returned)
    }

    /// How many times the item has been lent.
    pub fn loans(item: &Self) -> u64 {
        item.slot.entry().loans
    }

    /// When the item was created.
    pub fn created_at(item: &Self) -> Instant {
        item.slot.entry().created_at
    }

    /// When the item last passed a check, if it has had one.
    pub fn checked_at(item: &Self) -> Option<Instant> {
        item.slot.entry().checked_at
    }
}

impl<T> Deref for Inspection<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.slot.entry().item
    }
}

impl<T> DerefMut for Inspection<T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.slot.entry_mut().item
    }
}

impl<T> Drop for Inspection<T> {
    fn drop(&mut self) {
        if let Some((entry, supervisor)) = self.slot.try_take() {
            // If the supervisor has gone, it no longer counts the item.
            let _ = supervisor.send(entry);
        }
    }
}

impl<T> fmt::Debug for Inspection<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Inspection").finish_non_exhaustive()
    }
}
