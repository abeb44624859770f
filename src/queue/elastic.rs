//! The elastic queue for many producers and consumers.

use std::fmt;
use std::sync::Arc;

use super::buffer::Buffer;
use super::level::{Level, Load, Terms};
use super::pop_methods::prelude::*;
use super::shared::{Outlet, Scope, Shared};
use super::wait_list::Wakeups;
use super::{Builder, PopStream, PushError, PushSink, Stats};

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
        self.with_level(|level, _| level.is_closed())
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
        self.with_level(|level, _| level.buffer.max_capacity())
    }

    /// The size and the totals, all from one instant.
    pub fn stats(&self) -> Stats {
        self.with_level(|level, _| level.buffer.stats())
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
        drop(self.with_level(|level, due| level.take(Buffer::evict_all, due)));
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
        self.with_level(|level, _| level.buffer.items().iter().cloned().collect())
    }

    /// A `Stream` that pops from this queue.
    pub fn stream(&self) -> PopStream<T> {
        PopStream::new(Arc::clone(&self.shared), Scope::Level(self.level))
    }

    /// A `Sink` that pushes to this queue.
    pub fn sink(&self) -> PushSink<T> {
        PushSink::new(self.clone())
    }

    #[inline]
    pub(super) fn offer<L: Load<T>>(
        &self,
        value: L::Value,
        terms: Terms,
    ) -> Result<(), PushError<L::Value>> {
        self.shared.push::<L>(self.level, value, terms)
    }

    pub(super) fn with_level<R>(&self, action: impl FnOnce(&mut Level<T>, &mut Wakeups) -> R) -> R {
        self.shared.level(self.level, action)
    }

    #[inline]
    fn source(&self) -> Outlet<&Shared<T>> {
        Outlet {
            shared: &self.shared,
            scope: Scope::Level(self.level),
        }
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
