//! An item on loan to a consumer.

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use super::error::Result;
use super::format::Slot;
use super::line::{Entry, Next};
use super::owner::Owner;
use super::store::Store;

/// An item that stays in its [`DurableQueue`](super::DurableQueue) until it is acknowledged.
///
/// Dropped without that, it returns to its old place, ahead of all newer items. It also returns
/// after a crash. Any number of deliveries can be out at once and be acknowledged in any order.
#[must_use = "a delivery that is dropped goes back to the queue"]
pub struct Delivery<T> {
    pub(super) item: T,
    pub(super) claim: Claim,
    /// Keeps the directory locked, so that acknowledging works after the last handle has gone.
    pub(super) owner: Arc<Owner>,
}

impl<T> Delivery<T> {
    /// Removes the item for good, blocking for a write and whatever sync the mode asks for.
    ///
    /// After an error the item may be delivered again.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let queue = ringpool::queue::DurableQueue::<u32>::builder(&dir).open()?;
    /// queue.try_push_batch(&[1, 2])?;
    /// let first = queue.try_receive()?.expect("two are waiting");
    /// let second = queue.try_receive()?.expect("one is waiting");
    /// second.ack()?;
    /// drop(first);
    /// assert_eq!(queue.try_pop_batch(10)?, [1]);
    /// # Ok::<(), ringpool::BoxError>(())
    /// ```
    pub fn ack(self) -> Result<()> {
        self.claim.remove()
    }

    /// Like [`ack`](Self::ack), for tasks.
    ///
    /// # Cancelling
    ///
    /// The item is either removed or delivered again.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), ringpool::BoxError> {
    /// # let dir = tempfile::tempdir()?;
    /// # let queue = ringpool::queue::DurableQueue::<u32>::builder(&dir).open()?;
    /// queue.push(&1).await?;
    /// let delivery = queue.receive().await?.expect("the queue is open");
    /// delivery.ack_async().await?;
    /// assert_eq!(queue.stats().removed, 1);
    /// # Ok(()) }
    /// ```
    pub fn ack_async(self) -> impl Future<Output = Result<()>> + Send + use<T> {
        let Self { claim, owner, .. } = self;
        async move { owner.store.offload(|_| claim.remove()).await }
    }
}

impl<T> Deref for Delivery<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.item
    }
}

impl<T: fmt::Debug> fmt::Debug for Delivery<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Delivery").field(&self.item).finish()
    }
}

/// A record taken from the line, which goes back on drop unless it was settled.
pub(super) struct Claim {
    store: Arc<Store>,
    entry: Entry,
    settled: bool,
}

impl Claim {
    /// Claims the oldest waiting record if it is in memory. Does no I/O.
    pub fn next(store: &Arc<Store>) -> Result<Next<Self>> {
        store.dir.check()?;
        let next = store.line.lock().take();
        Ok(match next {
            Next::Ready(entry) => Next::Ready(Self {
                store: Arc::clone(store),
                entry,
                settled: false,
            }),
            Next::OnDisk => Next::OnDisk,
            Next::Empty => Next::Empty,
            Next::Ended => Next::Ended,
        })
    }

    pub fn payload(&self) -> &[u8] {
        &self.entry.payload
    }

    fn remove(self) -> Result<()> {
        Self::remove_all(&mut [self]).1
    }

    /// See [`Store::remove`].
    #[inline]
    pub fn remove_all(claims: &mut [Self]) -> (usize, Result<()>) {
        let Some(first) = claims.first() else {
            return (0, Ok(()));
        };
        let (removed, outcome) = first.store.remove(claims.iter().map(|c| c.entry.slot));
        for claim in claims.iter_mut().take(removed) {
            claim.settle();
        }
        (removed, outcome)
    }

    /// Has the record marked as done in the background.
    pub fn remove_later(mut self) {
        let slot = self.settle();
        let mut line = self.store.line.lock();
        let job_is_coming = !line.popped.is_empty();
        line.popped.push(slot);
        drop(line);
        if !job_is_coming {
            self.store.detach(Store::record_pops);
        }
    }

    /// Holds the record back from consumers, and returns its number.
    pub fn park(mut self) -> u64 {
        let slot = self.settle();
        self.store.line.lock().park(slot);
        slot.sequence
    }

    fn settle(&mut self) -> Slot {
        self.settled = true;
        self.entry.slot
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        if !self.settled {
            let entry = std::mem::take(&mut self.entry);
            self.store.line.lock().put_back(entry);
            self.store.items.notify_waiters();
        }
    }
}
