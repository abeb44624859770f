//! One caller's way to an item: the fast path, then the wait line.

use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::task::coop;
use tokio::time::{Instant, Sleep, sleep_until};

use super::exchange::{Arrival, Expiry, Joined, Outcome, Place, Shard, Turn, Waited};
use super::leaks::CallSite;
use super::timeout::deadline;
use super::{AcquireError, Lease, Pool, supervisor};
use crate::observe::Span;

pub(super) type Acquired<T> = Result<Lease<T>, AcquireError>;

/// How long a caller waits, and who keeps the time.
#[derive(Clone, Copy)]
pub(super) enum Limit {
    /// The pool's timeout, kept by the one timer that serves the whole line.
    Usual,
    /// A timeout and a timer of its own.
    Own(Duration),
    /// The pool's timeout, kept by the thread that is blocked.
    Blocking,
}

/// The state machine behind both the async and the blocking acquire.
pub(super) struct Acquire<'a, T: Send + 'static> {
    pool: &'a Pool<T>,
    limit: Limit,
    site: CallSite,
    wait: Option<Wait>,
    span: Option<Span>,
}

struct Wait {
    began: Instant,
    turn: Turn,
    place: Place,
    /// When to give up, unless the supervisor or a blocked thread keeps the time.
    due: Option<Instant>,
    /// Made only once the place is stored: tokio panics on a runtime without timers, and the
    /// place must then be given up.
    timer: Option<Pin<Box<Sleep>>>,
}

impl<'a, T: Send + 'static> Acquire<'a, T> {
    #[inline]
    pub fn new(pool: &'a Pool<T>, limit: Limit, site: CallSite) -> Self {
        Self {
            pool,
            limit,
            site,
            wait: None,
            span: None,
        }
    }

    pub fn timeout(&self) -> Duration {
        match self.limit {
            Limit::Usual | Limit::Blocking => self.pool.shared().config.acquire_timeout,
            Limit::Own(timeout) => timeout,
        }
    }

    /// The fast path: for a sound item, no lock, clock read or allocation.
    #[inline]
    pub fn take_idle(&self) -> Option<Lease<T>> {
        let (shared, shard) = (self.pool.shared(), Shard::current());
        let exchange = &shared.exchange;
        loop {
            let entry = exchange.take(shard)?;
            match shared.unfit(&entry) {
                Some(reason) => exchange.discard(entry, reason),
                None if exchange.is_stale(&entry) => exchange.give_back_stale(entry),
                None => return Some(self.pool.lend(entry, shard, Duration::ZERO, self.site)),
            }
        }
    }

    /// Joins the line, or sees what has become of the place in it.
    #[inline(never)]
    pub fn poll_line(&mut self, waker: &Waker) -> Poll<Acquired<T>> {
        let acquired = ready!(self.poll_place(waker));
        if let Some(mut span) = self.span.take() {
            span.set_outcome(match &acquired {
                Ok(_) => "acquired",
                Err(error) if error.is_timeout() => "timeout",
                Err(_) => "closed",
            });
        }
        Poll::Ready(acquired)
    }

    fn poll_place(&mut self, waker: &Waker) -> Poll<Acquired<T>> {
        let shared = self.pool.shared();
        let mut earlier = None;
        loop {
            let wait = match self.wait.take() {
                Some(wait) => wait,
                None => match self.join(earlier, waker)? {
                    (wait, true) => {
                        supervisor::ensure_running(shared);
                        wait
                    }
                    (wait, false) => return self.keep_waiting(wait),
                },
            };
            let entry = match shared.exchange.poll_place(wait.place, waker) {
                Waited::Pending(place) => return self.keep_waiting(Wait { place, ..wait }),
                Waited::Ended(Outcome::Granted(entry)) => entry,
                Waited::Ended(Outcome::Closed) => return Poll::Ready(Err(self.closed())),
                Waited::Ended(Outcome::TimedOut) => {
                    return Poll::Ready(Err(self.timed_out(wait.began.elapsed())));
                }
            };
            let shard = Shard::current();
            if shared.exchange.is_closed() {
                shared.exchange.give_back(shard, entry);
                return Poll::Ready(Err(self.closed()));
            }
            let Some(reason) = shared.unfit(&entry) else {
                let waited = wait.began.elapsed();
                #[cfg(feature = "metrics")]
                shared.reporter.meter.acquired_after(waited);
                return Poll::Ready(Ok(self.pool.lend(entry, shard, waited, self.site)));
            };
            shared.exchange.discard(entry, reason);
            earlier = Some((wait.began, wait.turn));
        }
    }

    /// Also says whether the wait may have ended already.
    #[inline]
    fn join(
        &self,
        earlier: Option<(Instant, Turn)>,
        waker: &Waker,
    ) -> Result<(Wait, bool), AcquireError> {
        let began = earlier.map_or_else(Instant::now, |(began, _)| began);
        let due = deadline(began, self.timeout());
        let expiry = match (self.limit, due) {
            (Limit::Usual, Some(due)) => Expiry::InTurn(due),
            (Limit::Own(_), Some(due)) if !in_runtime() => Expiry::OutOfTurn(due),
            _ => Expiry::Unwatched(due),
        };
        let joined = self.pool.shared().exchange.join(Arrival {
            at: began,
            turn: earlier.map(|(_, turn)| turn),
            expiry,
            waker: waker.clone(),
        });
        let (place, turn, served, watched) = match joined {
            Joined::Queued {
                place,
                turn,
                served,
                watched,
            } => (place, turn, served, watched),
            Joined::Overloaded => return Err(self.overloaded()),
            Joined::Closed => return Err(self.closed()),
        };
        // A supervisor that has not promised to watch may be on a runtime that is not running.
        let needs_timer = match self.limit {
            Limit::Usual => !watched,
            Limit::Own(_) => true,
            Limit::Blocking => false,
        };
        let due = due.filter(|_| needs_timer && !served && in_runtime());
        let wait = Wait {
            began,
            turn,
            place,
            due,
            timer: None,
        };
        Ok((wait, served))
    }

    #[inline]
    fn keep_waiting(&mut self, wait: Wait) -> Poll<Acquired<T>> {
        self.wait = Some(wait);
        self.span
            .get_or_insert_with(|| Span::acquire(self.pool.name()));
        supervisor::ensure_running(self.pool.shared());
        Poll::Pending
    }

    /// Leaves the line because the time is up.
    #[cold]
    pub fn give_up(&mut self, waited: Duration) -> AcquireError {
        self.leave();
        if let Some(mut span) = self.span.take() {
            span.set_outcome("timeout");
        }
        self.timed_out(waited)
    }

    #[inline]
    fn leave(&mut self) {
        if let Some(wait) = self.wait.take() {
            self.pool.shared().exchange.leave(wait.place);
        }
    }

    #[cold]
    fn timed_out(&self, waited: Duration) -> AcquireError {
        let shared = self.pool.shared();
        shared.control.lock().totals.timeouts += 1;
        #[cfg(feature = "metrics")]
        shared.reporter.meter.timed_out_after(waited);
        AcquireError::Timeout {
            pool: shared.name(),
            waited,
            status: Box::new(shared.status()),
        }
    }

    #[cold]
    fn overloaded(&self) -> AcquireError {
        let shared = self.pool.shared();
        shared.control.lock().totals.overloads += 1;
        AcquireError::Overloaded {
            pool: shared.name(),
            max_waiters: shared.config.max_waiters,
        }
    }

    #[cold]
    fn closed(&self) -> AcquireError {
        let pool = self.pool.shared().name();
        AcquireError::Closed { pool }
    }

    #[inline]
    fn poll_wait(&mut self, cx: &mut Context<'_>) -> Poll<Acquired<T>> {
        let poll = self.poll_line(cx.waker());
        let Some(Wait {
            due: Some(due),
            timer,
            began,
            ..
        }) = &mut self.wait
        else {
            return poll;
        };
        let timer = timer.get_or_insert_with(|| Box::pin(sleep_until(*due)));
        ready!(timer.as_mut().poll(cx));
        let waited = began.elapsed();
        Poll::Ready(Err(self.give_up(waited)))
    }
}

impl<T: Send + 'static> Future for Acquire<'_, T> {
    type Output = Acquired<T>;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        // Spends the task's budget, so that a loop of acquires that never wait still yields.
        let budget = ready!(coop::poll_proceed(cx));
        let idle = self.wait.is_none().then(|| self.take_idle()).flatten();
        let acquired = match idle {
            Some(lease) => Ok(lease),
            None => ready!(self.poll_wait(cx)),
        };
        budget.made_progress();
        Poll::Ready(acquired)
    }
}

impl<T: Send + 'static> Drop for Acquire<'_, T> {
    #[inline]
    fn drop(&mut self) {
        self.leave();
    }
}

fn in_runtime() -> bool {
    Handle::try_current().is_ok()
}
