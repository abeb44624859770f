//! The producer's calls. All borrow their items, so a refused push loses nothing.

use std::time::{Duration, Instant};

use super::{DurableQueue, time_left};
use crate::queue::durable::error::{Error, Result};
use crate::queue::durable::log::{HEADER_SIZE, stored_size};
use crate::queue::durable::store::{Store, offload};
use crate::sync::{block_within, within};

impl<T: 'static> DurableQueue<T> {
    /// Stores an item, or fails with [`Error::Full`] if `max_disk_bytes` leaves no room.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let queue = ringpool::queue::DurableQueue::<u32>::builder(&dir).open()?;
    /// queue.try_push(&1)?;
    /// assert_eq!(queue.len(), 1);
    /// # Ok::<(), ringpool::BoxError>(())
    /// ```
    #[inline]
    pub fn try_push(&self, item: &T) -> Result<()> {
        let mut payloads = [self.encode(item)?];
        self.check_fit(&payloads)?;
        self.store().push(&mut payloads)
    }

    /// Stores all the items or none, side by side, with one write and at most one round of syncing.
    ///
    /// A crash before this returns may leave the first few.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let queue = ringpool::queue::DurableQueue::<u32>::builder(&dir).open()?;
    /// queue.try_push_batch(&[1, 2, 3])?;
    /// assert_eq!((queue.len(), queue.stats().syncs), (3, 1));
    /// # Ok::<(), ringpool::BoxError>(())
    /// ```
    pub fn try_push_batch<'a>(&self, items: impl IntoIterator<Item = &'a T>) -> Result<()> {
        self.store().push(&mut self.encode_all(items)?)
    }

    /// Stores an item, waiting for room if there is none.
    ///
    /// # Cancelling
    ///
    /// While it waits for room, nothing is stored. Once the write has begun, the write goes on,
    /// and may land after a later push. The item is stored whole or not at all.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), ringpool::BoxError> {
    /// # let dir = tempfile::tempdir()?;
    /// # let queue = ringpool::queue::DurableQueue::<u32>::builder(&dir).open()?;
    /// queue.push(&1).await?;
    /// assert_eq!(queue.pop().await?, Some(1));
    /// # Ok(()) }
    /// ```
    pub fn push<'q>(&'q self, item: &T) -> impl Future<Output = Result<()>> + Send + use<'q, T> {
        self.push_timeout(item, Duration::MAX)
    }

    /// Like [`push`](Self::push), also when cancelled, but waits for room only so long.
    ///
    /// A write that has begun is awaited, so [`Error::Timeout`] means that nothing was stored.
    ///
    /// ```
    /// # use {ringpool::queue::durable::Error, std::time::Duration};
    /// # #[tokio::main] async fn main() -> Result<(), ringpool::BoxError> {
    /// # let dir = tempfile::tempdir()?;
    /// # let queue = ringpool::queue::DurableQueue::<String>::builder(&dir).max_disk_bytes(2048).open()?;
    /// let item = "x".repeat(1500); // Only one fits.
    /// queue.push(&item).await?;
    /// let second = queue.push_timeout(&item, Duration::from_millis(1)).await;
    /// assert!(matches!(second, Err(Error::Timeout)));
    /// # Ok(()) }
    /// ```
    pub fn push_timeout<'q>(
        &'q self,
        item: &T,
        timeout: Duration,
    ) -> impl Future<Output = Result<()>> + Send + use<'q, T> {
        // Encoded before the future exists, which is therefore `Send` even if `T` is not `Sync`.
        self.push_encoded(self.encode_all([item]), timeout)
    }

    /// Like [`try_push_batch`](Self::try_push_batch), but waits until there is room for all.
    ///
    /// Cancelling it is like cancelling [`push`](Self::push).
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), ringpool::BoxError> {
    /// # let dir = tempfile::tempdir()?;
    /// # let queue = ringpool::queue::DurableQueue::<u32>::builder(&dir).open()?;
    /// queue.push_batch(&[1, 2, 3]).await?;
    /// assert_eq!(queue.len(), 3);
    /// # Ok(()) }
    /// ```
    pub fn push_batch<'q, 'a, I: IntoIterator<Item = &'a T>>(
        &'q self,
        items: I,
    ) -> impl Future<Output = Result<()>> + Send + use<'q, T, I> {
        self.push_encoded(self.encode_all(items), Duration::MAX)
    }

    /// Stores an item, blocking the thread until there is room.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let queue = ringpool::queue::DurableQueue::<u32>::builder(&dir).open()?;
    /// queue.push_blocking(&1)?;
    /// assert_eq!(queue.len(), 1);
    /// # Ok::<(), ringpool::BoxError>(())
    /// ```
    pub fn push_blocking(&self, item: &T) -> Result<()> {
        self.push_blocking_timeout(item, Duration::MAX)
    }

    /// Like [`push_blocking`](Self::push_blocking), but waits for room only so long.
    ///
    /// ```
    /// # use {ringpool::queue::durable::Error, std::time::Duration};
    /// # let dir = tempfile::tempdir()?;
    /// # let queue = ringpool::queue::DurableQueue::<String>::builder(&dir).max_disk_bytes(2048).open()?;
    /// let item = "x".repeat(1500); // Only one fits.
    /// queue.push_blocking(&item)?;
    /// let second = queue.push_blocking_timeout(&item, Duration::from_millis(1));
    /// assert!(matches!(second, Err(Error::Timeout)));
    /// # Ok::<(), ringpool::BoxError>(())
    /// ```
    pub fn push_blocking_timeout(&self, item: &T, timeout: Duration) -> Result<()> {
        let began = Instant::now();
        let mut payloads = self.encode_all([item])?;
        loop {
            let room = self.store().room_changed();
            match self.store().push(&mut payloads) {
                Err(Error::Full { .. }) => {}
                outcome => return outcome,
            }
            block_within(time_left(timeout, began.elapsed())?, room).ok_or(Error::Timeout)?;
        }
    }

    async fn push_encoded(&self, payloads: Result<Vec<Vec<u8>>>, timeout: Duration) -> Result<()> {
        let began = tokio::time::Instant::now();
        let mut payloads = payloads?;
        loop {
            let room = self.store().room_changed();
            // The job owns the payloads, as it outlives a cancelled push, and so hands them back.
            let push = move |store: &Store| Ok((store.push(&mut payloads), payloads));
            match offload(self.store(), push).await? {
                (Err(Error::Full { .. }), refused) => payloads = refused,
                (outcome, _) => return outcome,
            }
            let left = time_left(timeout, began.elapsed())?;
            within(left, room).await.ok_or(Error::Timeout)?;
        }
    }

    fn encode(&self, item: &T) -> Result<Vec<u8>> {
        let payload = self.codec.encode(item).map_err(Error::Encode)?;
        let limit = self.store().settings().max_record_size;
        check_size(payload.len() as u64, limit as u64, "max_record_size")?;
        Ok(payload)
    }

    fn encode_all<'a>(&self, items: impl IntoIterator<Item = &'a T>) -> Result<Vec<Vec<u8>>> {
        let payloads = items.into_iter().map(|item| self.encode(item));
        let payloads = payloads.collect::<Result<Vec<_>>>()?;
        self.check_fit(&payloads)?;
        Ok(payloads)
    }

    /// Refuses what would not fit even an empty queue, since no wait would help it.
    fn check_fit(&self, payloads: &[Vec<u8>]) -> Result<()> {
        let limit = self.store().settings().max_disk_bytes;
        check_size(HEADER_SIZE + stored_size(payloads), limit, "max_disk_bytes")
    }
}

fn check_size(size: u64, limit: u64, setting: &'static str) -> Result<()> {
    if size > limit {
        return Err(Error::TooLarge {
            size,
            limit,
            setting,
        });
    }
    Ok(())
}
