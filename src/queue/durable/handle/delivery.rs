//! An item on loan to a consumer.

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use crate::queue::durable::error::Result;
use crate::queue::durable::store::{InFlight, Owner, offload};

/// An item that stays in its [`DurableQueue`](super::DurableQueue) until it is acknowledged.
///
/// Dropped without that, it returns to its old place, ahead of all newer items. It also returns
/// after a crash. Any number of deliveries can be out at once and be acknowledged in any order.
#[must_use = "a delivery that is dropped goes back to the queue"]
pub struct Delivery<T> {
    pub(super) item: T,
    pub(super) record: InFlight,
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
        self.record.remove()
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
        let Self { record, owner, .. } = self;
        async move { offload(owner.store(), |_| record.remove()).await }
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
