//! One caller's wait, and the slot through which it learns how that ended.

use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use tokio::time::Instant;

use super::timeout::{Timeout, WaitTimer};
use crate::pool::entry::Entry;
use crate::sync::SpinLock;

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

/// Carries an outcome to one waiter, like a oneshot channel that leaves the waking to the sender.
///
/// With a lock of its own, a waiter that has been woken does not need the store's, which every core
/// wants.
pub(super) struct Slot<T>(SpinLock<SlotState<T>>);

struct SlotState<T> {
    outcome: Option<Outcome<T>>,
    waker: Option<Waker>,
}

impl<T> Slot<T> {
    #[inline]
    fn new() -> Self {
        Self(SpinLock::new(SlotState {
            outcome: None,
            waker: None,
        }))
    }

    /// Leaves the outcome, and returns whom to wake once the store is unlocked.
    #[inline]
    pub fn fill(&self, outcome: Outcome<T>) -> Option<Waker> {
        let mut state = self.0.lock();
        debug_assert!(state.outcome.is_none());
        state.outcome = Some(outcome);
        state.waker.take()
    }

    /// Takes the outcome, or else notes whom to wake when there is one.
    #[inline]
    pub fn poll(&self, waker: &Waker) -> Poll<Outcome<T>> {
        let mut state = self.0.lock();
        if let Some(outcome) = state.outcome.take() {
            return Poll::Ready(outcome);
        }
        if !state.waker.as_ref().is_some_and(|set| set.will_wake(waker)) {
            let outdated = state.waker.replace(waker.clone());
            // In this order, because dropping a waker runs an executor's code.
            drop((state, outdated));
        }
        Poll::Pending
    }

    pub fn take_outcome(&self) -> Option<Outcome<T>> {
        self.0.lock().outcome.take()
    }

    pub fn take_waker(&self) -> Option<Waker> {
        self.0.lock().waker.take()
    }
}
