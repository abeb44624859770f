//! The consumer's calls that take an item for good.

use std::time::Duration;

use super::{Delivery, DurableQueue};
use crate::queue::durable::error::Result;
use crate::queue::durable::store::InFlight;

impl<T: 'static> DurableQueue<T> {
    /// Takes the oldest waiting item for good, if there is one.
    ///
    /// A crash before the caller has dealt with the item loses it. Where that matters, use
    /// [`try_receive`](Self::try_receive).
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let queue = ringpool::queue::DurableQueue::<u32>::builder(&dir).open()?;
    /// queue.try_push(&1)?;
    /// assert_eq!(queue.try_pop()?, Some(1));
    /// assert_eq!(queue.try_pop()?, None);
    /// # Ok::<(), ringpool::BoxError>(())
    /// ```
    pub fn try_pop(&self) -> Result<Option<T>> {
        let Some(record) = self.try_take()? else {
            return Ok(None);
        };
        let (item, record) = self.decode_or_hold_back(record)?;
        remove(&mut [record])?;
        Ok(Some(item))
    }

    /// Takes up to `limit` items for good, with at most one round of syncing.
    ///
    /// If something fails after the first item, the batch ends there, and the next call meets
    /// the failure.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let queue = ringpool::queue::DurableQueue::<u32>::builder(&dir).open()?;
    /// queue.try_push_batch(&[1, 2, 3])?;
    /// assert_eq!(queue.try_pop_batch(2)?, [1, 2]);
    /// assert_eq!(queue.try_pop_batch(usize::MAX)?, [3]);
    /// # Ok::<(), ringpool::BoxError>(())
    /// ```
    pub fn try_pop_batch(&self, limit: usize) -> Result<Vec<T>> {
        if limit == 0 {
            return Ok(Vec::new());
        }
        let Some(first) = self.try_receive()? else {
            return Ok(Vec::new());
        };
        let (mut items, mut records) = (vec![first.item], vec![first.record]);
        // Or producers that keep up would make the batch endless.
        let waiting = usize::try_from(self.stats().waiting).unwrap_or(usize::MAX);
        let limit = limit.min(waiting.saturating_add(1));
        while items.len() < limit
            && let Ok(Some(record)) = self.try_take()
            && let Ok(item) = self.decode(&record)
        {
            items.push(item);
            records.push(record);
        }
        items.truncate(remove(&mut records)?);
        Ok(items)
    }

    /// Waits for an item and takes it. `None` once the queue is closed and nothing is waiting.
    ///
    /// The removal is written just after this returns, and at the latest by the next `sync` or
    /// when the queue is dropped. A crash in between delivers the item again.
    ///
    /// # Cancelling
    ///
    /// Takes nothing, and leaves the order as it was.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), ringpool::BoxError> {
    /// # let dir = tempfile::tempdir()?;
    /// # let queue = ringpool::queue::DurableQueue::<u32>::builder(&dir).open()?;
    /// queue.push(&1).await?;
    /// queue.close();
    /// assert_eq!(queue.pop().await?, Some(1));
    /// assert_eq!(queue.pop().await?, None);
    /// # Ok(()) }
    /// ```
    pub async fn pop(&self) -> Result<Option<T>> {
        self.pop_timeout(Duration::MAX).await
    }

    /// Like [`pop`](Self::pop), also when cancelled, but fails with
    /// [`Timeout`](super::Error::Timeout) if the queue stays empty so long.
    ///
    /// ```
    /// # use {ringpool::queue::durable::Error, std::time::Duration};
    /// # #[tokio::main] async fn main() -> Result<(), ringpool::BoxError> {
    /// # let dir = tempfile::tempdir()?;
    /// # let queue = ringpool::queue::DurableQueue::<u32>::builder(&dir).open()?;
    /// let nothing = queue.pop_timeout(Duration::from_millis(1)).await;
    /// assert!(matches!(nothing, Err(Error::Timeout)));
    /// # Ok(()) }
    /// ```
    pub async fn pop_timeout(&self, timeout: Duration) -> Result<Option<T>> {
        let delivery = self.receive_timeout(timeout).await?;
        Ok(delivery.map(|Delivery { item, record, .. }| {
            // Awaiting the write would give cancellation a place to lose the item.
            record.remove_later();
            item
        }))
    }

    /// Like [`try_pop`](Self::try_pop), but blocks the thread until there is an item. `None` once
    /// the queue is closed and nothing is waiting.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let queue = ringpool::queue::DurableQueue::<u32>::builder(&dir).open()?;
    /// queue.try_push(&1)?;
    /// assert_eq!(queue.pop_blocking()?, Some(1));
    /// # Ok::<(), ringpool::BoxError>(())
    /// ```
    pub fn pop_blocking(&self) -> Result<Option<T>> {
        self.pop_blocking_timeout(Duration::MAX)
    }

    /// Like [`pop_blocking`](Self::pop_blocking), but fails with
    /// [`Timeout`](super::Error::Timeout) if the queue stays empty so long.
    ///
    /// ```
    /// # use {ringpool::queue::durable::Error, std::time::Duration};
    /// # let dir = tempfile::tempdir()?;
    /// # let queue = ringpool::queue::DurableQueue::<u32>::builder(&dir).open()?;
    /// let nothing = queue.pop_blocking_timeout(Duration::from_millis(1));
    /// assert!(matches!(nothing, Err(Error::Timeout)));
    /// # Ok::<(), ringpool::BoxError>(())
    /// ```
    pub fn pop_blocking_timeout(&self, timeout: Duration) -> Result<Option<T>> {
        let Some(delivery) = self.receive_blocking_timeout(timeout)? else {
            return Ok(None);
        };
        remove(&mut [delivery.record])?;
        Ok(Some(delivery.item))
    }
}

/// An item marked as done must reach its caller even if the sync then fails, or it would be lost.
/// That failure has poisoned the queue, so the next call reports it.
#[inline(always)]
fn remove(records: &mut [InFlight]) -> Result<usize> {
    match InFlight::remove_all(records) {
        (0, outcome) => outcome.map(|()| 0),
        (removed, _) => Ok(removed),
    }
}
