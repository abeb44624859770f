//! An item on loan.

use std::fmt;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::time::Duration;

use super::entry::{Entry, EntrySlot};
use super::shared::ShardRef;
use crate::observe::Retirement;
use crate::unwind::contain;

/// An item on loan from a [`Pool`](super::Pool), to which it goes back when this is dropped.
///
/// Dropping does no I/O and needs no runtime. If it happens during a panic the item is replaced,
/// since it may have been left half-changed. The helpers are associated functions, so that they
/// hide no method of the item.
#[must_use = "dropping a lease returns its item at once"]
pub struct Lease<T: Send + 'static> {
    slot: EntrySlot<T, Arc<ShardRef<T>>>,
}

impl<T: Send + 'static> Lease<T> {
    #[inline]
    pub(super) fn new(entry: Entry<T>, pool: Arc<ShardRef<T>>) -> Self {
        let slot = EntrySlot::new(entry, pool);
        Self { slot }
    }

    /// Has the item destroyed and replaced, rather than lent again.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), ringpool::BoxError> {
    /// # use ringpool::{Lease, Pool};
    /// # let new = || async { Ok::<_, std::io::Error>(String::new()) };
    /// let pool = Pool::builder("text").factory(new).capacity(1).build()?;
    /// let mut text = pool.acquire().await?;
    /// text.push_str("spoilt");
    /// Lease::invalidate(text);
    /// assert_eq!(*pool.acquire().await?, "");
    /// # Ok(()) }
    /// ```
    pub fn invalidate(mut lease: Self) {
        let (entry, pool) = lease.slot.take();
        pool.0.end_loan(&entry);
        pool.0.retire(entry, Retirement::Invalidated);
    }

    /// Takes the item out of the pool for good. It stops counting toward the maximum, and the pool
    /// makes another.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), ringpool::BoxError> {
    /// # use ringpool::{Lease, Pool};
    /// # let seven = || async { Ok::<_, std::io::Error>(7) };
    /// let pool = Pool::builder("numbers").factory(seven).capacity(1).build()?;
    /// let mine: i32 = Lease::detach(pool.acquire().await?);
    /// assert_eq!(*pool.acquire().await?, mine);
    /// # Ok(()) }
    /// ```
    pub fn detach(mut lease: Self) -> T {
        let (mut entry, pool) = lease.slot.take();
        pool.0.end_loan(&entry);
        pool.0.store.lock().detach();
        // The item is the caller's however this goes, and the panic hook has reported it.
        let _ = contain(|| pool.0.manager.on_detach(&mut entry.item));
        entry.item
    }

    /// How long the caller waited for this item: zero if it was there at once.
    pub fn elapsed(lease: &Self) -> Duration {
        lease.slot.entry().waited
    }
}

impl<T: Send + 'static> Deref for Lease<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.slot.entry().item
    }
}

impl<T: Send + 'static> DerefMut for Lease<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        &mut self.slot.entry_mut().item
    }
}

impl<T: Send + 'static> Drop for Lease<T> {
    #[inline]
    fn drop(&mut self) {
        if let Some((entry, pool)) = self.slot.try_take() {
            pool.0.release(entry);
        }
    }
}

/// It leaves the item out, because a client's `Debug` may show its credentials.
impl<T: Send + 'static> fmt::Debug for Lease<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Lease")
            .field("elapsed", &Self::elapsed(self))
            .finish_non_exhaustive()
    }
}
