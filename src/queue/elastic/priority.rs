//! The elastic queue with levels of priority.

use std::fmt;
use std::sync::Arc;

use super::level::Level;
use super::shared::{Receiver, Scope, Shared};
use super::{Builder, PopStream, Queue};
use crate::queue::pop_methods::prelude::*;
use crate::queue::{PushError, Stats};

/// A [`Queue`] for each level of priority, popped as one: higher levels first, and first in,
/// first out within a level.
///
/// Levels are numbered from 0, the lowest. Each has its own capacity, so a flood of bulk work
/// leaves room for urgent work. Priority is strict unless the queue is built
/// [`fair`](Builder::fair). Clones are handles to the same queue.
///
/// ```
/// use ringpool::queue::PriorityQueue;
///
/// let queue = PriorityQueue::builder().levels(3).build()?;
/// queue.try_push("report", 0)?;
/// queue.try_push("alarm", 2)?;
/// assert_eq!(queue.drain(), ["alarm", "report"]);
/// # Ok::<(), ringpool::BoxError>(())
/// ```
pub struct PriorityQueue<T> {
    shared: Arc<Shared<T>>,
    /// Never empty.
    levels: Arc<[Queue<T>]>,
}

impl<T> PriorityQueue<T> {
    /// Starts to configure a priority queue.
    pub fn builder() -> Builder<Self> {
        Builder::new()
    }

    pub(super) fn new(shared: Arc<Shared<T>>) -> Self {
        let levels = (0..shared.inspect(<[_]>::len))
            .map(|level| Queue::new(Arc::clone(&shared), level))
            .collect();
        Self { shared, levels }
    }

    /// One level as a queue of its own, or `None` if there is no such level.
    ///
    /// Through it you can pop from that level alone, read its capacity and statistics, and use
    /// every form of push. Clearing or closing it leaves the other levels as they are.
    ///
    #[doc = example!(
        "let queue = PriorityQueue::builder().build()?;",
        "queue.try_push(\"report\", 0)?;",
        "queue.try_push(\"alarm\", 2)?;",
        "",
        "let bulk = queue.level(0).ok_or(\"no such level\")?;",
        "assert_eq!(bulk.pop().await, Some(\"report\"));",
        "assert_eq!(bulk.stats().popped, 1);"
    )]
    pub fn level(&self, level: usize) -> Option<&Queue<T>> {
        self.levels.get(level)
    }

    /// All levels, lowest first.
    ///
    #[doc = example!(
        "let queue = PriorityQueue::builder().build()?;",
        "queue.try_push('a', 1)?;",
        "let depths: Vec<_> = queue.levels().iter().map(Queue::len).collect();",
        "assert_eq!(depths, [0, 1, 0]);"
    )]
    pub fn levels(&self) -> &[Queue<T>] {
        &self.levels
    }

    /// Closes every level. Consumers get the items that were accepted, and then the end.
    ///
    #[doc = example!(
        "let queue = PriorityQueue::builder().build()?;",
        "queue.close();",
        "assert!(queue.is_closed());",
        "assert_eq!(queue.try_push('a', 0), Err(PushError::Closed('a')));"
    )]
    pub fn close(&self) {
        self.shared.close(Scope::All);
    }

    /// Whether every level has been closed. They may still hold items.
    pub fn is_closed(&self) -> bool {
        self.shared
            .inspect(|levels| levels.iter().all(Level::is_closed))
    }

    /// The sums over all levels, from one instant.
    pub fn stats(&self) -> Stats {
        self.shared.inspect(|levels| {
            let each = levels.iter().map(|level| level.buffer().stats());
            each.fold(Stats::default(), Stats::plus)
        })
    }

    /// [`Queue::clear`] on every level at once.
    pub fn clear(&self) {
        self.shared.clear(Scope::All);
    }

    /// A `Stream` that pops by priority.
    pub fn stream(&self) -> PopStream<T> {
        PopStream::new(Arc::clone(&self.shared), Scope::All)
    }

    #[inline]
    fn source(&self) -> Receiver<&Shared<T>> {
        Receiver(&self.shared, Scope::All)
    }
}

/// # Pushing
///
/// A level that does not exist is refused with [`PushError::NoSuchLevel`]. The other forms of
/// batch push, `reserve` and `sink` are on the [`level`](Self::level).
///
#[doc = example!(
    "let queue = PriorityQueue::builder().levels(2).build()?;",
    "queue.push(3, 0).await?;",
    "queue.try_push_batch(vec![1, 2], 1)?;",
    "assert!(matches!(queue.try_push(4, 2), Err(PushError::NoSuchLevel { item: 4, .. })));",
    "assert_eq!(queue.drain(), [1, 2, 3]);"
)]
impl<T> PriorityQueue<T> {
    /// [`Queue::try_push`] on that level.
    #[inline]
    pub fn try_push(&self, item: T, level: usize) -> Result<(), PushError<T>> {
        let (queue, item) = self.route(item, level)?;
        queue.try_push(item)
    }

    /// [`Queue::push`] on that level. Cancelling it pushes nothing and drops the item.
    pub async fn push(&self, item: T, level: usize) -> Result<(), PushError<T>> {
        self.push_timeout(item, level, FOREVER).await
    }

    /// [`Queue::push_timeout`] on that level. Cancelling it pushes nothing and drops the item.
    pub async fn push_timeout(
        &self,
        item: T,
        level: usize,
        timeout: Duration,
    ) -> Result<(), PushError<T>> {
        let (queue, item) = self.route(item, level)?;
        queue.push_timeout(item, timeout).await
    }

    /// [`Queue::push_blocking`] on that level.
    pub fn push_blocking(&self, item: T, level: usize) -> Result<(), PushError<T>> {
        self.push_blocking_timeout(item, level, FOREVER)
    }

    /// [`Queue::push_blocking_timeout`] on that level.
    pub fn push_blocking_timeout(
        &self,
        item: T,
        level: usize,
        timeout: Duration,
    ) -> Result<(), PushError<T>> {
        let (queue, item) = self.route(item, level)?;
        queue.push_blocking_timeout(item, timeout)
    }

    /// [`Queue::try_push_batch`] on that level.
    pub fn try_push_batch(&self, batch: Vec<T>, level: usize) -> Result<(), PushError<Vec<T>>> {
        let (queue, batch) = self.route(batch, level)?;
        queue.try_push_batch(batch)
    }

    /// [`Queue::push_batch`] on that level. Cancelling it pushes nothing and drops the batch.
    pub async fn push_batch(&self, batch: Vec<T>, level: usize) -> Result<(), PushError<Vec<T>>> {
        let (queue, batch) = self.route(batch, level)?;
        queue.push_batch(batch).await
    }

    #[inline]
    fn route<V>(&self, item: V, level: usize) -> Result<(&Queue<T>, V), PushError<V>> {
        match self.level(level) {
            Some(queue) => Ok((queue, item)),
            None => Err(PushError::NoSuchLevel {
                item,
                level,
                highest: self.levels.len() - 1,
            }),
        }
    }
}

/// # Popping
impl<T> PriorityQueue<T> {
    pop_methods!(
        "let queue = PriorityQueue::builder().build()?;\n\
         queue.try_push_batch(vec![2, 3], 0)?;\n\
         queue.try_push(1, 2)?;"
    );
}

impl<T> Clone for PriorityQueue<T> {
    fn clone(&self) -> Self {
        Self {
            shared: Arc::clone(&self.shared),
            levels: Arc::clone(&self.levels),
        }
    }
}

impl<T> fmt::Debug for PriorityQueue<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PriorityQueue")
            .field("levels", &self.levels)
            .finish()
    }
}
