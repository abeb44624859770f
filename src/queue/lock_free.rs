//! A queue whose producers take no lock while no consumer sleeps.
//!
//! A push first counts itself in one atomic word, then stores its item. The flags for "closed"
//! and "a consumer sleeps" are in that same word, so any push is either before a flag, and whoever
//! sets the flag sees its count, or after it, and sees the flag. That is why an accepted item is
//! never missed by a sleeper or cut off by `close`, with no fence on either side.

use std::fmt;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::task::Poll;

use crossbeam_utils::{Backoff, CachePadded};

use super::consumer::Supply;
#[cfg(feature = "metrics")]
use super::metrics::{self, Meter, Metered};
use super::pop_methods::prelude::*;
use super::sync::{AtomicU64, Mutex, SegQueue, const_fn, yield_now};
use super::wait_list::{Sleeper, Ticket, WaitList, Wakeups};
use super::{PushError, Stats};

const CLOSED: u64 = 0b01;
const SLEEPERS: u64 = 0b10;
const ONE_PUSH: u64 = 0b100;

/// A first-in, first-out queue on crossbeam's `SegQueue`, for producers that never wait for room.
///
/// It allocates and frees in blocks of 31 items, whatever its bound. Share it by reference, in an
/// `Arc` or in a `static`.
///
/// # Progress
///
/// While no consumer sleeps, `try_push` and `try_pop` take no lock, other than what the allocator
/// may take. While one does, a push briefly takes a mutex to wake it.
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
    intake: CachePadded<Intake>,
    /// Counted after the item has left `items`, so it never passes the count of pushes.
    popped: CachePadded<AtomicU64>,
    bound: usize,
    /// `SLEEPERS` changes only under this lock, and is set whenever the list is not empty.
    sleepers: Mutex<WaitList>,
    #[cfg(feature = "metrics")]
    meter: Option<Meter>,
}

/// What producers write, on a cache line of its own.
struct Intake {
    /// The count of accepted pushes, times `ONE_PUSH`, and the two flags.
    state: AtomicU64,
    /// A past value of `popped`, which spares most pushes a look at the consumers' cache line.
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
                intake: CachePadded::new(Intake {
                    state: AtomicU64::new(0),
                    popped_at_least: AtomicU64::new(0),
                    refused: AtomicU64::new(0),
                }),
                popped: CachePadded::new(AtomicU64::new(0)),
                bound,
                sleepers: Mutex::new(WaitList::new()),
                #[cfg(feature = "metrics")]
                meter: None,
            }
        }
    }

    /// Shares the queue, and reports it to the `metrics` recorder under this name; see
    /// [`flush_metrics`](super::flush_metrics). Install the recorder first.
    #[cfg(feature = "metrics")]
    pub fn named(mut self, name: &str) -> std::sync::Arc<Self>
    where
        T: Send + 'static,
    {
        self.meter = Some(Meter::new(name, None));
        metrics::watch(self)
    }

    /// Adds an item, unless the queue is at its bound or closed.
    #[inline]
    pub fn try_push(&self, item: T) -> Result<(), PushError<T>> {
        let backoff = Backoff::new();
        let mut state = self.intake.state.load(Acquire);
        loop {
            if state & CLOSED != 0 {
                return Err(self.refuse(PushError::Closed(item)));
            }
            if !self.has_room_after(state / ONE_PUSH) {
                return Err(self.refuse(PushError::Full(item)));
            }
            let counted = state + ONE_PUSH;
            match self
                .intake
                .state
                .compare_exchange(state, counted, AcqRel, Acquire)
            {
                Ok(_) => break,
                Err(_) => {
                    backoff.spin();
                    state = self.intake.state.load(Acquire);
                }
            }
        }
        self.items.push(item);
        if state & SLEEPERS != 0 {
            self.with_sleepers(|sleepers, due| sleepers.wake(1, due));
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
        self.intake.state.fetch_or(CLOSED, AcqRel);
        self.with_sleepers(WaitList::wake_all);
    }

    /// Whether the queue has been closed. It may still hold items.
    pub fn is_closed(&self) -> bool {
        self.intake.state.load(Acquire) & CLOSED != 0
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
        let pushed = self.intake.state.load(Acquire) / ONE_PUSH;
        // Read second, so that the length is never overstated and stays within the bound.
        let popped = self.popped.load(Acquire).min(pushed);
        Stats {
            len: usize::try_from(pushed - popped).unwrap_or(usize::MAX),
            capacity: self.bound,
            pushed,
            popped,
            refused: self.intake.refused.load(Relaxed),
            ..Stats::default()
        }
    }

    #[inline]
    fn has_room_after(&self, pushed: u64) -> bool {
        let has_room = |popped| pushed.saturating_sub(popped) < self.bound as u64;
        if has_room(self.intake.popped_at_least.load(Acquire)) {
            return true;
        }
        let popped = self.popped.load(Acquire);
        self.intake.popped_at_least.store(popped, Release);
        has_room(popped)
    }

    #[cold]
    fn refuse(&self, error: PushError<T>) -> PushError<T> {
        self.intake.refused.fetch_add(1, Relaxed);
        error
    }

    #[cold]
    fn with_sleepers<R>(&self, action: impl FnOnce(&mut WaitList, &mut Wakeups) -> R) -> R {
        let mut due = Wakeups::default();
        let mut sleepers = self.sleepers.lock();
        let outcome = action(&mut sleepers, &mut due);
        if sleepers.is_empty() {
            self.intake.state.fetch_and(!SLEEPERS, AcqRel);
        }
        drop(sleepers);
        due.deliver();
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
        self.popped.fetch_add(1, Release);
        Some(item)
    }

    fn take_batch(&self, limit: usize) -> Vec<T> {
        // Only what is there now, or busy producers could keep the batch growing for ever.
        let limit = limit.min(self.len());
        std::iter::from_fn(|| Source::take(self))
            .take(limit)
            .collect()
    }

    fn poll_supply(&self, ticket: &mut Option<Ticket>, sleeper: Sleeper<'_>) -> Poll<Supply> {
        let mut in_transit = false;
        let supply = self.with_sleepers(|sleepers, due| {
            // Read first, or the pop of a later item could be taken for that of one still to come.
            let popped = self.popped.load(Acquire);
            let state = self.intake.state.fetch_or(SLEEPERS, AcqRel);
            let counted = state / ONE_PUSH > popped;
            in_transit = counted && self.items.is_empty();
            let supply = if in_transit {
                Poll::Pending
            } else {
                Supply::of(counted, state & CLOSED != 0)
            };
            sleepers.stay_while_pending(&supply, ticket, sleeper, due);
            supply
        });
        if in_transit {
            // Another thread is between counting an item and moving it. It may not have seen the
            // flag, so nobody is sure to wake this consumer: let that thread run, and look again.
            yield_now();
            sleeper.waker.wake_by_ref();
        }
        supply
    }

    fn give_up(&self, ticket: Ticket) {
        self.with_sleepers(|sleepers, due| sleepers.give_up(ticket, due));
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
impl<T> Metered for LockFreeQueue<T> {
    fn publish(&self) {
        if let Some(meter) = &self.meter {
            let capacity = self.max_capacity().unwrap_or(0);
            meter.publish(|| {
                [Stats {
                    capacity,
                    ..self.stats()
                }]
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
