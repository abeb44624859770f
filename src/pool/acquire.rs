//! One caller's way to an item: the fast path, then the wait queue.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};
use std::time::{Duration, Instant};

use tokio::task::coop;

use super::leaks::CallSite;
use super::store::{Outcome, Shard, Timeout, Waiter};
use super::{AcquireError, Lease, Pool, supervisor};
use crate::observe::Span;
use crate::sync::{block_within, poll_budget};

type Acquired<T> = Result<Lease<T>, AcquireError>;

/// The future behind both the async and the blocking acquire. Dropping it cancels its wait.
pub(super) struct Acquire<'a, T: Send + 'static> {
    pool: &'a Pool<T>,
    timeout: Timeout,
    site: CallSite,
    /// `None` until the fast path has failed.
    waiter: Option<Waiter<T>>,
    /// Opened when the caller first has to sleep.
    span: Option<Span>,
}

impl<T: Send + 'static> Future for Acquire<'_, T> {
    type Output = Acquired<T>;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        if self.waiter.is_some() {
            return self.poll_outcome_or_timer(cx);
        }
        if !self.pool.shared().store.has_waiters() {
            // So that a loop of acquires that never wait still yields.
            ready!(poll_budget(cx));
            if let Some(lease) = self.take_idle() {
                return Poll::Ready(Ok(lease));
            }
        }
        self.start_wait(cx)
    }
}

impl<'a, T: Send + 'static> Acquire<'a, T> {
    #[inline]
    pub fn new(pool: &'a Pool<T>, timeout: Timeout, site: CallSite) -> Self {
        Self {
            pool,
            timeout,
            site,
            waiter: None,
            span: None,
        }
    }

    /// Waits on a parked thread, which follows the system's clock even where tokio's is paused.
    pub fn block(mut self) -> Acquired<T> {
        if let Some(lease) = self.take_idle() {
            return Ok(lease);
        }
        let (began, timeout) = (Instant::now(), self.pool.shared().config.acquire_timeout);
        block_within(timeout, poll_fn(|cx| self.poll_outcome(cx.waker())))
            .unwrap_or_else(|| Err(self.time_out(began.elapsed())))
    }

    /// The fast path: for a sound item, no lock, clock read or allocation.
    #[inline]
    pub fn take_idle(&self) -> Option<Lease<T>> {
        let (shared, shard) = (self.pool.shared(), Shard::current());
        let store = &shared.store;
        loop {
            let entry = store.take_or_wake(shard)?;
            match shared.unfit(&entry) {
                Some(reason) => shared.retire(entry, reason),
                None if store.is_stale(&entry) => store.lock().release_stale(entry),
                None => return Some(self.pool.lend(entry, shard, Duration::ZERO, self.site)),
            }
        }
    }

    /// Spends the task's budget only if the wait ends at once: a loop of refusals must yield, but
    /// one task may queue any number of acquires.
    #[inline(never)]
    fn start_wait(&mut self, cx: &mut Context<'_>) -> Poll<Acquired<T>> {
        let budget = ready!(coop::poll_proceed(cx));
        let acquired = ready!(self.poll_outcome_or_timer(cx));
        budget.made_progress();
        Poll::Ready(acquired)
    }

    /// An async caller's wait, which its own timer may end if it has one.
    #[inline(never)]
    fn poll_outcome_or_timer(&mut self, cx: &mut Context<'_>) -> Poll<Acquired<T>> {
        if let Poll::Ready(acquired) = self.poll_outcome(cx.waker()) {
            return Poll::Ready(acquired);
        }
        let Some(waiter) = &mut self.waiter else {
            return Poll::Pending;
        };
        ready!(waiter.poll_timer(cx));
        let waited = waiter.elapsed();
        Poll::Ready(Err(self.time_out(waited)))
    }

    /// Joins the wait queue at the first call, and is ready once the store has ended the wait.
    #[inline]
    fn poll_outcome(&mut self, waker: &Waker) -> Poll<Acquired<T>> {
        let shared = self.pool.shared();
        let new_waiter = || Waiter::new(self.timeout, shared.config.acquire_timeout);
        let waiter = self.waiter.get_or_insert_with(new_waiter);
        loop {
            let Poll::Ready(outcome) = shared.store.poll_waiter(waiter, waker) else {
                self.span
                    .get_or_insert_with(|| Span::acquire(self.pool.name()));
                // After queueing: a supervisor that stops later than this wakes the waiter.
                supervisor::ensure_running(shared);
                return Poll::Pending;
            };
            let entry = match outcome {
                Outcome::Item(entry) => entry,
                Outcome::TimedOut => {
                    let waited = waiter.elapsed();
                    return Poll::Ready(Err(self.time_out(waited)));
                }
                Outcome::Overloaded => return Poll::Ready(Err(self.overloaded(None))),
                Outcome::Shed => {
                    return Poll::Ready(Err(self.overloaded(Some(shared.config.shed_after))));
                }
                Outcome::Closed => return Poll::Ready(Err(self.closed())),
            };
            supervisor::ensure_running(shared);
            // The supervisor may have gone to sleep since it handed the item over.
            shared.store.catch_up_clock();
            let shard = Shard::current();
            // Both of these can have come about since the item was handed over.
            if shared.store.is_closed() {
                shared.store.release(shard, entry);
                return Poll::Ready(Err(self.closed()));
            }
            if let Some(reason) = shared.unfit(&entry) {
                shared.retire(entry, reason);
                // The waiter goes back to where it was in the queue.
                continue;
            }
            let waited = waiter.elapsed();
            #[cfg(feature = "metrics")]
            shared.reporter.meter.acquired_after(waited);
            self.end_wait("acquired");
            return Poll::Ready(Ok(self.pool.lend(entry, shard, waited, self.site)));
        }
    }

    /// Leaves the wait queue, if it has not yet, and closes the span.
    #[inline(always)]
    fn end_wait(&mut self, outcome: &'static str) {
        if let Some(waiter) = &mut self.waiter {
            self.pool.shared().store.cancel_waiter(waiter);
        }
        self.waiter = None;
        if let Some(span) = &mut self.span {
            span.set_outcome(outcome);
        }
        self.span = None;
    }

    #[cold]
    fn time_out(&mut self, waited: Duration) -> AcquireError {
        self.end_wait("timeout");
        let shared = self.pool.shared();
        shared.control.count_timeout();
        #[cfg(feature = "metrics")]
        shared.reporter.meter.timed_out_after(waited);
        AcquireError::Timeout {
            pool: shared.name(),
            waited,
            status: Box::new(shared.status()),
        }
    }

    #[cold]
    fn overloaded(&mut self, shed_after: Option<Duration>) -> AcquireError {
        self.end_wait("overloaded");
        let shared = self.pool.shared();
        shared.control.count_overload();
        AcquireError::Overloaded {
            pool: shared.name(),
            max_waiters: shared.config.max_waiters,
            shed_after,
        }
    }

    #[cold]
    fn closed(&mut self) -> AcquireError {
        self.end_wait("closed");
        let pool = self.pool.shared().name();
        AcquireError::Closed { pool }
    }
}

impl<T: Send + 'static> Drop for Acquire<'_, T> {
    #[inline]
    fn drop(&mut self) {
        if self.waiter.is_some() {
            self.end_wait("cancelled");
        }
    }
}
