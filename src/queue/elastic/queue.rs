//! The elastic queue for many producers and consumers.

use std::fmt;
use std::sync::Arc;

use super::buffer::{Batch, Items, One};
use super::level::{Level, PushMode};
use super::reservation::Reservation;
use super::shared::{Receiver, Scope, Shared};
use super::{Builder, Permit, PopStream, PushSink};
use crate::queue::pop_methods::prelude::*;
use crate::queue::{PushError, Stats};
use crate::sync::{block_within, within};

/// A first-in, first-out queue for many producers and consumers, whose buffer grows for a burst
/// and shrinks after it.
///
/// Clones are handles to the same queue. It stays open until one of them calls
/// [`close`](Self::close): dropping a handle does not close it.
///
/// ```
/// use ringpool::queue::Queue;
///
/// let queue = Queue::builder().min_capacity(16).max_capacity(1 << 20).build()?;
///
/// queue.try_push_batch((0..10_000).collect())?;
/// assert!(queue.capacity() >= 10_000);
///
/// while queue.try_pop().is_some() {}
/// assert_eq!(queue.capacity(), 16);
/// # Ok::<(), ringpool::BoxError>(())
/// ```
pub struct Queue<T> {
    shared: Arc<Shared<T>>,
    level: usize,
}

impl<T> Queue<T> {
    /// Starts to configure a queue.
    pub fn builder() -> Builder<Self> {
        Builder::new()
    }

    pub(super) fn new(shared: Arc<Shared<T>>, level: usize) -> Self {
        Self { shared, level }
    }

    /// Refuses all further pushes, also those that are waiting. Consumers get the items that were
    /// accepted, and then the end.
    ///
    #[doc = example!(
        "let queue = Queue::builder().build()?;",
        "queue.try_push(1)?;",
        "queue.close();",
        "assert!(queue.is_closed());",
        "assert_eq!(queue.try_push(2), Err(PushError::Closed(2)));",
        "assert_eq!((queue.pop().await, queue.pop().await), (Some(1), None));"
    )]
    pub fn close(&self) {
        self.shared.close(Scope::Level(self.level));
    }

    /// Whether the queue has been closed. It may still hold items.
    pub fn is_closed(&self) -> bool {
        self.inspect(Level::is_closed)
    }

    /// How many items fit before the buffer has to grow.
    ///
    #[doc = example!(
        "let queue = Queue::<u8>::builder().initial_capacity(8).max_capacity(64).build()?;",
        "assert_eq!((queue.capacity(), queue.max_capacity()), (8, 64));"
    )]
    pub fn capacity(&self) -> usize {
        self.stats().capacity
    }

    /// The most items that the queue will hold.
    pub fn max_capacity(&self) -> usize {
        self.inspect(|level| level.buffer().max_capacity())
    }

    /// The size and the totals, all from one instant.
    pub fn stats(&self) -> Stats {
        self.inspect(|level| level.buffer().stats())
    }

    /// Drops all items, and counts them as dropped. If a destructor panics, the other items are
    /// still dropped, once each, and the queue works on.
    ///
    #[doc = example!(
        "let queue = Queue::builder().build()?;",
        "queue.try_push(1)?;",
        "queue.clear();",
        "assert_eq!((queue.len(), queue.stats().dropped), (0, 1));"
    )]
    pub fn clear(&self) {
        self.shared.clear(Scope::Level(self.level));
    }

    /// Copies the items, oldest first. The queue is locked meanwhile, so `T::clone` must not
    /// use it.
    ///
    #[doc = example!(
        "let queue = Queue::builder().build()?;",
        "queue.try_push_batch(vec![1, 2])?;",
        "assert_eq!(queue.snapshot(), [1, 2]);",
        "assert_eq!(queue.len(), 2);"
    )]
    pub fn snapshot(&self) -> Vec<T>
    where
        T: Clone,
    {
        self.inspect(|level| level.buffer().items().iter().cloned().collect())
    }

    /// A `Stream` that pops from this queue.
    pub fn stream(&self) -> PopStream<T> {
        PopStream::new(Arc::clone(&self.shared), Scope::Level(self.level))
    }

    /// A `Sink` that pushes to this queue.
    pub fn sink(&self) -> PushSink<T> {
        PushSink::new(Arc::clone(&self.shared), self.level)
    }

    fn inspect<R>(&self, read: impl FnOnce(&Level<T>) -> R) -> R {
        self.shared.inspect(|levels| read(&levels[self.level]))
    }

    #[inline]
    fn source(&self) -> Receiver<&Shared<T>> {
        Receiver(&self.shared, Scope::Level(self.level))
    }
}

/// # Pushing
impl<T> Queue<T> {
    /// Adds an item if there is room. It never overtakes a producer that is waiting.
    ///
    #[doc = example!(
        "let queue = Queue::builder().max_capacity(2).build()?;",
        "queue.try_push(1)?;",
        "queue.try_push(2)?;",
        "assert_eq!(queue.try_push(3), Err(PushError::Full(3)));"
    )]
    #[inline]
    pub fn try_push(&self, item: T) -> Result<(), PushError<T>> {
        self.shared.push::<One>(self.level, item, PushMode::Try)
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
        // `push_on_task` without its timer, whose larger future would cost more than the push.
        consume_budget().await;
        let item = match self
            .shared
            .push::<One>(self.level, item, PushMode::WillWait)
        {
            Err(PushError::Full(item)) => item,
            outcome => return outcome,
        };
        let mut reservation = Reservation::new(&*self.shared, self.level, 1);
        reservation.granted().await;
        reservation.push::<One>(item)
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
        self.shared.push::<Batch>(self.level, batch, PushMode::Try)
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

    /// Waits for room for one item, and keeps it until the permit is used or dropped.
    ///
    /// Use it in a `select!` instead of [`push`](Self::push): cancelling it leaves the item
    /// with you. On a closed queue it returns at once, and the permit hands the item back.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), ringpool::BoxError> {
    /// # let shutdown = std::future::pending::<()>();
    /// let queue = ringpool::queue::Queue::builder().build()?;
    /// let job = String::from("precious");
    /// tokio::select! {
    ///     permit = queue.reserve() => permit.push(job)?,
    ///     () = shutdown => println!("not queued: {job}"),
    /// }
    /// assert_eq!(queue.len(), 1);
    /// # Ok(()) }
    /// ```
    pub async fn reserve(&self) -> Permit<'_, T> {
        consume_budget().await;
        let mut reservation = Reservation::new(&*self.shared, self.level, 1);
        reservation.granted().await;
        Permit(reservation)
    }

    async fn push_on_task<I: Items<T>>(
        &self,
        value: I::Value,
        timeout: Duration,
    ) -> Result<(), PushError<I::Value>> {
        // Yields before the push and never after it, so a cancelled call has pushed nothing.
        consume_budget().await;
        let value = match self.shared.push::<I>(self.level, value, PushMode::WillWait) {
            Err(PushError::Full(value)) => value,
            outcome => return outcome,
        };
        let mut reservation = Reservation::new(&*self.shared, self.level, I::count(&value));
        within(timeout, reservation.granted()).await;
        reservation.finish::<I>(value)
    }

    #[inline]
    fn push_on_thread<I: Items<T>>(
        &self,
        value: I::Value,
        timeout: Duration,
    ) -> Result<(), PushError<I::Value>> {
        let value = match self.shared.push::<I>(self.level, value, PushMode::WillWait) {
            Err(PushError::Full(value)) => value,
            outcome => return outcome,
        };
        let mut reservation = Reservation::new(&*self.shared, self.level, I::count(&value));
        block_within(timeout, reservation.granted());
        reservation.finish::<I>(value)
    }
}

/// # Popping
impl<T> Queue<T> {
    pop_methods!("let queue = Queue::builder().build()?;\nqueue.try_push_batch(vec![1, 2, 3])?;");
}

impl<T> Clone for Queue<T> {
    fn clone(&self) -> Self {
        Self::new(Arc::clone(&self.shared), self.level)
    }
}

impl<T> fmt::Debug for Queue<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Queue")
            .field("len", &self.len())
            .field("capacity", &self.capacity())
            .field("closed", &self.is_closed())
            .finish_non_exhaustive()
    }
}
