//! The `push` family of [`Queue`].

use std::time::Duration;

use super::level::{Batch, One, Terms};
use super::pop_methods::example;
use super::wait::FOREVER;
use super::{PushError, Queue};

/// # Pushing
impl<T> Queue<T> {
    /// Adds an item if there is room. Room that waiting producers are in line for is not free.
    ///
    #[doc = example!(
        "let queue = Queue::builder().max_capacity(2).build()?;",
        "queue.try_push(1)?;",
        "queue.try_push(2)?;",
        "assert_eq!(queue.try_push(3), Err(PushError::Full(3)));"
    )]
    #[inline]
    pub fn try_push(&self, item: T) -> Result<(), PushError<T>> {
        self.offer::<One>(item, Terms::Immediate)
    }

    /// Adds an item, waiting for room if need be. Producers get room in order of arrival.
    ///
    /// Cancelling it pushes nothing, drops the item and passes its turn to the next producer. To
    /// keep the item, use [`reserve`](Self::reserve) or [`push_timeout`](Self::push_timeout).
    ///
    #[doc = example!(
        "let queue = Queue::builder().max_capacity(2).build()?;",
        "queue.push(1).await?;",
        "assert_eq!(queue.try_pop(), Some(1));"
    )]
    pub async fn push(&self, item: T) -> Result<(), PushError<T>> {
        self.push_on_task::<One>(item, FOREVER).await
    }

    /// Like [`push`](Self::push), also when cancelled, but hands the item back after `timeout`.
    /// Needs a tokio runtime with its timer enabled.
    ///
    #[doc = example!(
        "let queue = Queue::builder().max_capacity(2).build()?;",
        "queue.try_push_batch(vec![1, 2])?;",
        "let refused = queue.push_timeout(3, Duration::from_millis(1)).await;",
        "assert_eq!(refused, Err(PushError::Timeout(3)));"
    )]
    pub async fn push_timeout(&self, item: T, timeout: Duration) -> Result<(), PushError<T>> {
        self.push_on_task::<One>(item, timeout).await
    }

    /// Like [`push`](Self::push), but puts the thread to sleep. Not for async code.
    ///
    #[doc = example!(
        "let queue = Queue::builder().max_capacity(2).build()?;",
        "queue.push_blocking(1)?;",
        "assert_eq!(queue.try_pop(), Some(1));"
    )]
    #[inline]
    pub fn push_blocking(&self, item: T) -> Result<(), PushError<T>> {
        self.push_on_thread::<One>(item, FOREVER)
    }

    /// Like [`push_blocking`](Self::push_blocking), but hands the item back after `timeout`.
    ///
    #[doc = example!(
        "let queue = Queue::builder().max_capacity(2).build()?;",
        "assert_eq!(queue.push_blocking_timeout(1, Duration::from_secs(1)), Ok(()));"
    )]
    pub fn push_blocking_timeout(&self, item: T, timeout: Duration) -> Result<(), PushError<T>> {
        self.push_on_thread::<One>(item, timeout)
    }

    /// Adds all of the batch, in order and with nothing in between, or hands all of it back.
    ///
    #[doc = example!(
        "let queue = Queue::builder().max_capacity(2).build()?;",
        "queue.try_push(1)?;",
        "assert_eq!(queue.try_push_batch(vec![2, 3]), Err(PushError::Full(vec![2, 3])));"
    )]
    pub fn try_push_batch(&self, batch: Vec<T>) -> Result<(), PushError<Vec<T>>> {
        self.offer::<Batch>(batch, Terms::Immediate)
    }

    /// Waits until the whole batch fits, then adds it. Later pushes wait behind it. A batch larger
    /// than the maximum capacity is refused at once.
    ///
    /// Cancelling it pushes nothing, drops the batch and passes its turn to the next producer.
    ///
    #[doc = example!(
        "let queue = Queue::builder().max_capacity(2).build()?;",
        "queue.push_batch(vec![1, 2]).await?;",
        "assert_eq!(queue.drain(), [1, 2]);"
    )]
    pub async fn push_batch(&self, batch: Vec<T>) -> Result<(), PushError<Vec<T>>> {
        self.push_on_task::<Batch>(batch, FOREVER).await
    }

    /// Like [`push_batch`](Self::push_batch), also when cancelled, but hands the batch back after
    /// `timeout`. Needs a tokio runtime with its timer enabled.
    ///
    #[doc = example!(
        "let queue = Queue::builder().max_capacity(2).build()?;",
        "assert_eq!(queue.push_batch_timeout(vec![1, 2], Duration::from_secs(1)).await, Ok(()));"
    )]
    pub async fn push_batch_timeout(
        &self,
        batch: Vec<T>,
        timeout: Duration,
    ) -> Result<(), PushError<Vec<T>>> {
        self.push_on_task::<Batch>(batch, timeout).await
    }

    /// Like [`push_batch`](Self::push_batch), but puts the thread to sleep. Not for async code.
    ///
    #[doc = example!(
        "let queue = Queue::builder().max_capacity(2).build()?;",
        "assert_eq!(queue.push_batch_blocking(vec![1, 2]), Ok(()));"
    )]
    pub fn push_batch_blocking(&self, batch: Vec<T>) -> Result<(), PushError<Vec<T>>> {
        self.push_on_thread::<Batch>(batch, FOREVER)
    }

    /// Like [`push_batch_blocking`](Self::push_batch_blocking), but hands the batch back after
    /// `timeout`.
    ///
    #[doc = example!(
        "let queue = Queue::builder().max_capacity(2).build()?;",
        "assert_eq!(queue.push_batch_blocking_timeout(vec![1], Duration::from_secs(1)), Ok(()));"
    )]
    pub fn push_batch_blocking_timeout(
        &self,
        batch: Vec<T>,
        timeout: Duration,
    ) -> Result<(), PushError<Vec<T>>> {
        self.push_on_thread::<Batch>(batch, timeout)
    }
}
