//! The consumer's calls that lend an item until it is acknowledged.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Delivery, DurableQueue, time_left};
use crate::BoxError;
use crate::queue::durable::error::{Error, Result};
use crate::queue::durable::store::{InFlight, Next, Store, offload};
use crate::sync::{block_within, within};
use crate::unwind::contain;

impl<T: 'static> DurableQueue<T> {
    /// Lends the oldest waiting item, if there is one. It comes back unless it is acknowledged.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let queue = ringpool::queue::DurableQueue::<u32>::builder(&dir).open()?;
    /// queue.try_push(&1)?;
    /// drop(queue.try_receive()?);
    ///
    /// let again = queue.try_receive()?.expect("it came back");
    /// assert_eq!(*again, 1);
    /// again.ack()?;
    /// assert!(queue.try_receive()?.is_none());
    /// # Ok::<(), ringpool::BoxError>(())
    /// ```
    pub fn try_receive(&self) -> Result<Option<Delivery<T>>> {
        let record = self.try_take()?;
        record.map(|record| self.deliver(record)).transpose()
    }

    /// Waits for an item and lends it. `None` once the queue is closed and nothing is waiting.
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
    /// while let Some(delivery) = queue.receive().await? {
    ///     assert_eq!(*delivery, 1);
    ///     delivery.ack_async().await?;
    /// }
    /// assert_eq!(queue.stats().removed, 1);
    /// # Ok(()) }
    /// ```
    pub async fn receive(&self) -> Result<Option<Delivery<T>>> {
        self.receive_timeout(Duration::MAX).await
    }

    /// Like [`receive`](Self::receive), also when cancelled, but fails with [`Error::Timeout`] if
    /// the queue stays empty so long. It needs tokio's timer.
    ///
    /// ```
    /// # use {ringpool::queue::durable::Error, std::time::Duration};
    /// # #[tokio::main] async fn main() -> Result<(), ringpool::BoxError> {
    /// # let dir = tempfile::tempdir()?;
    /// # let queue = ringpool::queue::DurableQueue::<u32>::builder(&dir).open()?;
    /// let nothing = queue.receive_timeout(Duration::from_millis(1)).await;
    /// assert!(matches!(nothing, Err(Error::Timeout)));
    /// # Ok(()) }
    /// ```
    pub async fn receive_timeout(&self, timeout: Duration) -> Result<Option<Delivery<T>>> {
        // A consumer that drops each delivery would otherwise never yield.
        tokio::task::coop::consume_budget().await;
        let began = tokio::time::Instant::now();
        loop {
            let items = self.store().items_changed();
            // Nothing is awaited once a record has been taken, so cancelling is harmless.
            match InFlight::next(self.store())? {
                Next::Ready(record) => return self.deliver(record).map(Some),
                Next::OnDisk => offload(self.store(), Store::read_ahead).await?,
                Next::Empty => {
                    let left = time_left(timeout, began.elapsed())?;
                    within(left, items).await.ok_or(Error::Timeout)?;
                }
                Next::Ended => return Ok(None),
            }
        }
    }

    /// Like [`receive`](Self::receive), but blocks the thread.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let queue = ringpool::queue::DurableQueue::<u32>::builder(&dir).open()?;
    /// queue.try_push(&1)?;
    /// assert_eq!(queue.receive_blocking()?.as_deref(), Some(&1));
    /// # Ok::<(), ringpool::BoxError>(())
    /// ```
    pub fn receive_blocking(&self) -> Result<Option<Delivery<T>>> {
        self.receive_blocking_timeout(Duration::MAX)
    }

    /// Like [`receive_timeout`](Self::receive_timeout), but blocks the thread.
    ///
    /// ```
    /// # use {ringpool::queue::durable::Error, std::time::Duration};
    /// # let dir = tempfile::tempdir()?;
    /// # let queue = ringpool::queue::DurableQueue::<u32>::builder(&dir).open()?;
    /// let nothing = queue.receive_blocking_timeout(Duration::from_millis(1));
    /// assert!(matches!(nothing, Err(Error::Timeout)));
    /// # Ok::<(), ringpool::BoxError>(())
    /// ```
    pub fn receive_blocking_timeout(&self, timeout: Duration) -> Result<Option<Delivery<T>>> {
        let began = Instant::now();
        loop {
            let items = self.store().items_changed();
            match InFlight::next(self.store())? {
                Next::Ready(record) => return self.deliver(record).map(Some),
                Next::OnDisk => self.store().read_ahead()?,
                Next::Empty => {
                    let left = time_left(timeout, began.elapsed())?;
                    block_within(left, items).ok_or(Error::Timeout)?;
                }
                Next::Ended => return Ok(None),
            }
        }
    }

    pub(super) fn try_take(&self) -> Result<Option<InFlight>> {
        loop {
            match InFlight::next(self.store())? {
                Next::Ready(record) => return Ok(Some(record)),
                Next::OnDisk => self.store().read_ahead()?,
                Next::Empty | Next::Ended => return Ok(None),
            }
        }
    }

    /// A panic counts as an error, or one record could stop every consumer for good.
    pub(super) fn decode(&self, record: &InFlight) -> Result<T, BoxError> {
        contain(|| self.codec.decode(record.payload()))?
    }

    fn deliver(&self, record: InFlight) -> Result<Delivery<T>> {
        let (item, record) = self.decode_or_hold_back(record)?;
        Ok(Delivery {
            item,
            record,
            owner: Arc::clone(&self.owner),
        })
    }

    #[inline]
    pub(super) fn decode_or_hold_back(&self, record: InFlight) -> Result<(T, InFlight)> {
        match self.decode(&record) {
            Ok(item) => Ok((item, record)),
            Err(source) => Err(Error::Undecodable {
                sequence: record.hold_back(),
                source,
            }),
        }
    }
}
