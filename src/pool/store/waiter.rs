//! One caller's wait, and the slot through which it learns how that ended.

use std::mem;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use tokio::time::Instant;

use super::timeout::{Timeout, WaitTimer};
use crate::pool::entry::Entry;
use crate::sync::{SpinLock, Wakeups};

/// How a wait ended.
pub(in crate::pool) enum Outcome<T> {
    Item(Entry<T>),
    /// By the shared timer. A waiter whose own timer fires cancels its wait instead.
    TimedOut,
    /// Too many were waiting already.
    Overloaded,
    /// It waited for too long during an overload.
    Shed,
    Closed,
}

/// The caller's half of a wait; the wait queue has the other. While it is queued it must be
/// cancelled before it is dropped, or else an item handed to it is lost.
pub(in crate::pool) struct Waiter<T> {
    pub(super) slot: Arc<Slot<T>>,
    /// Its number in the order of arrival, from when it first joins the queue. If its item proves
    /// unusable, it joins again with the same number.
    pub(super) ticket: Option<u64>,
    /// From when it joins the queue until it collects its outcome or is cancelled.
    pub(super) is_queued: bool,
    pub(super) began: Instant,
    pub(super) timer: WaitTimer,
}

impl<T> Waiter<T> {
    #[inline]
    pub fn new(timeout: Timeout, pool_timeout: Duration) -> Self {
        let began = Instant::now();
        Self {
            slot: Arc::new(Slot::new()),
            ticket: None,
            is_queued: false,
            began,
            timer: WaitTimer::new(began, timeout, pool_timeout),
        }
    }

    #[inline]
    pub fn elapsed(&self) -> Duration {
        self.began.elapsed()
    }

    /// Ready when its own timer fires, if it has one.
    #[inline]
    pub fn poll_timer(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        self.timer.poll(cx)
    }
}

/// Carries an outcome to one waiter, like a oneshot channel.
///
/// It has a lock of its own, so that neither filling nor emptying it needs the store's, which every
/// core wants.
pub(super) struct Slot<T>(SpinLock<Stage<T>>);

enum Stage<T> {
    Waiting(Option<Waker>),
    Ended(Outcome<T>),
    Cancelled,
}

impl<T> Slot<T> {
    #[inline]
    fn new() -> Self {
        Self(SpinLock::new(Stage::Waiting(None)))
    }

    /// Ends the wait, and returns whom to wake after the unlock. For holders of the store's lock,
    /// which keeps the waiter from being cancelled meanwhile.
    pub fn fill(&self, outcome: Outcome<T>) -> Option<Waker> {
        let mut stage = self.0.lock();
        debug_assert!(matches!(*stage, Stage::Waiting(_)));
        mem::replace(&mut *stage, Stage::Ended(outcome)).take_waker()
    }

    /// Gives the waiter an item and wakes it, without the store's lock. The item comes back if the
    /// waiter has been cancelled since it was taken out of the queue.
    #[inline]
    pub fn send(&self, entry: Entry<T>) -> Result<(), Entry<T>> {
        let mut stage = self.0.lock();
        let Stage::Waiting(waker) = &mut *stage else {
            return Err(entry);
        };
        let waker = waker.take();
        *stage = Stage::Ended(Outcome::Item(entry));
        drop(stage);
        if let Some(waker) = waker {
            waker.wake();
        }
        Ok(())
    }

    /// Takes the outcome, or else notes whom to wake when there is one.
    #[inline]
    pub fn poll(&self, waker: &Waker) -> Poll<Outcome<T>> {
        let mut stage = self.0.lock();
        let earlier = match mem::replace(&mut *stage, Stage::Waiting(None)) {
            Stage::Ended(outcome) => return Poll::Ready(outcome),
            mut earlier => earlier.take_waker(),
        };
        *stage = Stage::Waiting(Some(waker.clone()));
        // In this order, because dropping a waker runs an executor's code.
        drop((stage, earlier));
        Poll::Pending
    }

    /// Refuses any outcome from now on, and returns the one that it has.
    pub fn cancel(&self, wakeups: &mut Wakeups<'_>) -> Option<Outcome<T>> {
        match mem::replace(&mut *self.0.lock(), Stage::Cancelled) {
            Stage::Ended(outcome) => return Some(outcome),
            Stage::Waiting(Some(waker)) => wakeups.discard(waker),
            Stage::Waiting(None) | Stage::Cancelled => {}
        }
        None
    }

    pub fn take_waker(&self) -> Option<Waker> {
        self.0.lock().take_waker()
    }
}

impl<T> Stage<T> {
    #[inline]
    fn take_waker(&mut self) -> Option<Waker> {
        match self {
            Self::Waiting(waker) => waker.take(),
            Self::Ended(_) | Self::Cancelled => None,
        }
    }
}
