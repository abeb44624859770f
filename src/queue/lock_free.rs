//! A queue whose producers take no lock while no consumer sleeps.
//!
//! A push first counts itself, in the word that also says whether the queue is closed, and then
//! stores its item. So `close` fixes the number of items, and the end comes when that many have
//! been popped, however long a push takes between its two steps.

use std::fmt;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};
use std::task::Poll;

use crossbeam_utils::{Backoff, CachePadded};

use super::consumer::readiness;
#[cfg(feature = "metrics")]
use super::metrics;
use super::pop_methods::prelude::*;
use super::wait_list::{WaitList, Waiter, WaiterId};
use super::{PushError, Stats};
#[cfg(feature = "metrics")]
use crate::series::{Publish, Series};
use crate::sync::{AtomicBool, AtomicU64, SegQueue, SpinLock, Wakeups, fence};

/// Pushes and pops are each counted in steps of this, which leaves the lowest bit for a flag.
const ONE_ITEM: u64 = 2;
/// The flag in the count of pushes: the queue is closed, so the count is final.
const CLOSED: u64 = 1;
/// The flag in the count of pops: a consumer waits for the last pop, to learn of the end.
const AWAITED: u64 = 1;

/// Declares a function that is `const`, except under loom, whose constructors are not.
macro_rules! const_fn {
    ($(#[$attribute:meta])* pub fn $($rest:tt)*) => {
        #[cfg(not(all(test, ringpool_loom)))]
        $(#[$attribute])* pub const fn $($rest)*
        #[cfg(all(test, ringpool_loom))]
        $(#[$attribute])* pub fn $($rest)*
    };
}

/// A first-in, first-out queue on crossbeam's `SegQueue`, for producers that never wait for room.
///
/// It allocates and frees in blocks of 31 items, whatever its bound. Share it by reference, in an
/// `Arc` or in a `static`.
///
/// # Progress
///
/// While no consumer sleeps, `try_push` and `try_pop` take no lock, other than what the allocator
/// may take. While one does, a push briefly takes a lock to wake it.
///
/// This is not lock-freedom in the strict sense. A thread that is descheduled between claiming a
/// slot and filling it, or while it links in a new block, makes the threads that need that slot or
/// block spin and yield until it runs again. Do not use it in a signal handler, or between threads
/// of different real-time priority.
///
/// ```
/// use ringpool::queue::LockFreeQueue;
///
/// static EVENTS: LockFreeQueue<&str> = LockFreeQueue::new();
///
/// let consumer = std::thread::spawn(|| EVENTS.pop_blocking());
/// EVENTS.try_push("started")?;
/// assert_eq!(consumer.join().unwrap(), Some("started"));
/// # Ok::<(), ringpool::BoxError>(())
/// ```
pub struct LockFreeQueue<T> {
    items: SegQueue<T>,
    producers: CachePadded<Producers>,
    /// Counted after the item has left `items`, so it never passes the count of pushes.
    popped: CachePadded<AtomicU64>,
    bound: usize,
    /// `has_waiters` changes only under this lock, and is set whenever the list is not empty.
    waiters: SpinLock<WaitList>,
    #[cfg(feature = "metrics")]
    series: Option<Series<Stats>>,
}

/// What producers write, on a cache line of its own.
struct Producers {
    pushed: AtomicU64,
    has_waiters: AtomicBool,
    /// A past number of pops, which spares most pushes a look at the consumers' cache line.
    popped_at_least: AtomicU64,
    refused: AtomicU64,
}

impl<T> LockFreeQueue<T> {
    const_fn! {
        /// A queue with no bound. It allocates nothing until the first push.
        pub fn new() -> Self {
            Self::bounded(usize::MAX)
        }
    }

    const_fn! {
        /// A queue that holds at most `bound` items. It allocates nothing until the first push.
        ///
        /// ```
        /// let queue = ringpool::queue::LockFreeQueue::bounded(1);
        /// assert!(queue.try_push('a').is_ok());
        /// assert!(queue.try_push('b').is_err());
        /// ```
        pub fn bounded(bound: usize) -> Self {
            Self {
                items: SegQueue::new(),
                producers: CachePadded::new(Producers {
                    pushed: AtomicU64::new(0),
                    has_waiters: AtomicBool::new(false),
                    popped_at_least: AtomicU64::new(0),
                    refused: AtomicU64::new(0),
                }),
                popped: CachePadded::new(AtomicU64::new(0)),
                bound,
                waiters: SpinLock::new(WaitList::new()),
                #[cfg(feature = "metrics")]
                series: None,
            }
        }
    }

    /// Shares the queue, and reports it to the `metrics` recorder under this name; see
    /// [`flush_metrics`](super::flush_metrics).
    ///
    /// Its capacity is reported as its bound, or as 0 if it has none.
    ///
    /// ```
    /// let queue = ringpool::queue::LockFreeQueue::bounded(8).named("audit");
    /// assert_eq!(queue.try_push('a'), Ok(()));
    /// ```
    #[cfg(feature = "metrics")]
    pub fn named(mut self, name: &str) -> std::sync::Arc<Self>
    where
        T: Send + 'static,
    {
        self.series = Some(metrics::series(name, None));
        metrics::watch(self)
    }

    /// Adds an item, unless the queue is at its bound or closed.
    #[inline]
    pub fn try_push(&self, item: T) -> Result<(), PushError<T>> {
        let pushed = &self.producers.pushed;
        let backoff = Backoff::new();
        loop {
            let seen = pushed.load(Acquire);
            if seen & CLOSED != 0 {
                return Err(self.refuse(PushError::Closed(item)));
            }
            if !self.has_room_after(seen / ONE_ITEM) {
                return Err(self.refuse(PushError::Full(item)));
            }
            if pushed
                .compare_exchange(seen, seen + ONE_ITEM, AcqRel, Relaxed)
                .is_ok()
            {
                break;
            }
            backoff.spin();
        }
        self.items.push(item);
        // With the fence in `poll_ready`: this push sees the waiter, or the waiter sees this item.
        fence(SeqCst);
        if self.producers.has_waiters.load(Relaxed) {
            self.with_waiters(|waiters, wakeups| waiters.wake(1, wakeups));
        }
        Ok(())
    }

    /// Refuses all further pushes. Consumers get every item that was accepted, even by a push that
    /// is still under way, and then the end.
    ///
    #[doc = example!(
        "let queue = LockFreeQueue::new();",
        "queue.try_push(1)?;",
        "queue.close();",
        "assert!(queue.is_closed());",
        "assert_eq!((queue.pop_blocking(), queue.pop_blocking()), (Some(1), None));"
    )]
    pub fn close(&self) {
        self.producers.pushed.fetch_or(CLOSED, AcqRel);
        self.with_waiters(WaitList::wake_all);
    }

    /// Whether the queue has been closed. It may still hold items.
    pub fn is_closed(&self) -> bool {
        self.producers.pushed.load(Acquire) & CLOSED != 0
    }

    /// The most items that the queue will hold, if it has a bound.
    ///
    /// ```
    /// use ringpool::queue::LockFreeQueue;
    ///
    /// assert_eq!(LockFreeQueue::<u8>::bounded(8).max_capacity(), Some(8));
    /// assert_eq!(LockFreeQueue::<u8>::new().max_capacity(), None);
    /// ```
    pub fn max_capacity(&self) -> Option<usize> {
        Some(self.bound).filter(|&bound| bound != usize::MAX)
    }

    /// The size and the totals. Calls that are under way may or may not be counted.
    pub fn stats(&self) -> Stats {
        let pushed = self.producers.pushed.load(Acquire) / ONE_ITEM;
        // Read second, so that the length is never overstated and stays within the bound.
        let popped = (self.popped.load(Acquire) / ONE_ITEM).min(pushed);
        Stats {
            len: usize::try_from(pushed - popped).unwrap_or(usize::MAX),
            capacity: self.bound,
            pushed,
            popped,
            refused: self.producers.refused.load(Relaxed),
            ..Stats::default()
        }
    }

    #[inline]
    fn has_room_after(&self, pushed: u64) -> bool {
        let has_room = |popped| pushed.saturating_sub(popped) < self.bound as u64;
        if has_room(self.producers.popped_at_least.load(Acquire)) {
            return true;
        }
        let popped = self.popped.load(Acquire) / ONE_ITEM;
        self.producers.popped_at_least.store(popped, Release);
        has_room(popped)
    }

    /// Whether the queue is closed and its last item popped. If it is closed with a pop still to
    /// come, asks that pop to wake the waiters, since no push or `close` is left to do so.
    fn has_ended(&self) -> bool {
        let pushed = self.producers.pushed.load(Acquire);
        pushed & CLOSED != 0
            && self.popped.fetch_or(AWAITED, AcqRel) / ONE_ITEM == pushed / ONE_ITEM
    }

    #[cold]
    fn refuse(&self, error: PushError<T>) -> PushError<T> {
        self.producers.refused.fetch_add(1, Relaxed);
        error
    }

    #[cold]
    fn with_waiters<R>(&self, action: impl FnOnce(&mut WaitList, &mut Wakeups) -> R) -> R {
        // Declared first, so delivered after the unlock.
        let mut wakeups = Wakeups::default();
        let mut waiters = self.waiters.lock();
        let outcome = action(&mut waiters, &mut wakeups);
        if waiters.is_empty() {
            self.producers.has_waiters.store(false, Relaxed);
        }
        outcome
    }

    fn source(&self) -> &Self {
        self
    }
}

/// # Popping
impl<T> LockFreeQueue<T> {
    pop_methods!(
        "let queue = LockFreeQueue::new();\n(1..=3).try_for_each(|item| queue.try_push(item))?;"
    );
}

impl<T> Source for &LockFreeQueue<T> {
    type Item = T;

    #[inline]
    fn take(&self) -> Option<T> {
        let item = self.items.pop()?;
        if self.popped.fetch_add(ONE_ITEM, AcqRel) & AWAITED != 0 {
            self.with_waiters(WaitList::wake_all);
        }
        Some(item)
    }

    fn take_batch(&self, limit: usize) -> Vec<T> {
        // Only what is there now, or busy producers could keep the batch growing for ever.
        let limit = limit.min(self.len());
        std::iter::from_fn(|| Source::take(self))
            .take(limit)
            .collect()
    }

    fn poll_ready(&self, id: &mut Option<WaiterId>, waiter: Waiter) -> Poll<Result<(), PopError>> {
        self.with_waiters(|waiters, wakeups| {
            self.producers.has_waiters.store(true, Relaxed);
            fence(SeqCst);
            let has_items = !self.items.is_empty();
            let poll = readiness(has_items, !has_items && self.has_ended());
            waiters.wait_if_pending(poll, id, waiter, wakeups)
        })
    }

    fn cancel(&self, id: WaiterId) {
        self.with_waiters(|waiters, wakeups| waiters.cancel(id, wakeups));
    }
}

impl<T> Default for LockFreeQueue<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> fmt::Debug for LockFreeQueue<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LockFreeQueue")
            .field("len", &self.len())
            .field("max_capacity", &self.max_capacity())
            .field("closed", &self.is_closed())
            .finish_non_exhaustive()
    }
}

#[cfg(feature = "metrics")]
impl<T> Publish for LockFreeQueue<T> {
    fn publish(&self) {
        if let Some(series) = &self.series {
            series.publish(|| Stats {
                capacity: self.max_capacity().unwrap_or(0),
                ..self.stats()
            });
        }
    }
}

#[cfg(feature = "metrics")]
impl<T> Drop for LockFreeQueue<T> {
    fn drop(&mut self) {
        self.publish();
    }
}
