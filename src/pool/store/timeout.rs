//! Who times a waiter out.
//!
//! A tokio timer for each wait would cost more than the rest of a contended acquire. So the
//! supervisor keeps one [`SharedTimer`] for the whole wait queue: each round times out the waiters
//! who are due, and the next round is no later than the next deadline.
//!
//! That covers only those who were waiting when the round ended. For those who come later, a
//! supervisor whose pool is contended leaves a [`Promise`]: the time of its next round. A waiter
//! who is not due before then needs no timer of its own.
//!
//! | The caller | Is timed out by |
//! |---|---|
//! | `acquire` | The shared timer. Also its own, unless a promise covers it: the supervisor may be asleep, or on a runtime that is not running |
//! | `acquire_timeout` | Its own timer, as its deadline may come before the next round. Outside a runtime it can have none, and the shared timer serves |
//! | `acquire_blocking` | Its parked thread |
//!
//! A waiter on the shared timer who is due before the promised round notifies the supervisor, which
//! then brings the round forward.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::time::{Instant, Sleep, sleep_until};

use crate::sync::deadline;

/// The supervisor's promise holds although its round is this late.
const GRACE: Duration = Duration::from_millis(50);
/// A waiter is near its timeout once it has a tenth of its time left, or this much.
const LEAST_MARGIN: Duration = Duration::from_millis(100);

/// How long a caller waits, by the method that it called.
#[derive(Clone, Copy)]
pub(in crate::pool) enum Timeout {
    Pool,
    Own(Duration),
    Blocking,
}

/// A waiter's deadline, as the shared timer sees it.
#[derive(Clone, Copy)]
pub(super) struct Deadline {
    /// `None` if the wait has no limit.
    at: Option<Instant>,
    /// Not a `Duration`, which would make every node of the wait queue larger.
    timeout_millis: u32,
    kind: Kind,
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    /// Not on the shared timer: the waiter times itself out, or has no limit.
    Unshared,
    /// After the pool's timeout, so no sooner than that of any such waiter ahead.
    InOrder,
    /// After a timeout of the caller's own, so it may be sooner than those ahead.
    OutOfOrder,
}

impl Deadline {
    /// From when the waiter's time is nearly up.
    pub fn near_from(self) -> Option<Instant> {
        let timeout = Duration::from_millis(self.timeout_millis.into());
        // Short timeouts get a larger share, so that one of the supervisor's rounds falls within it.
        let margin = (timeout / 10).max(LEAST_MARGIN.min(timeout / 5));
        self.at?.checked_sub(margin)
    }

    /// The instant, if the shared timer is to keep it.
    #[inline]
    fn shared(self) -> Option<Instant> {
        self.at.filter(|_| self.kind != Kind::Unshared)
    }
}

/// One waiter's side of the protocol.
pub(super) struct WaitTimer {
    deadline: Deadline,
    needs_sleep: bool,
    /// The waiter's own timer. It is made at the first poll, once the waiter can be cancelled,
    /// because that panics if the runtime has no timers.
    sleep: Option<Pin<Box<Sleep>>>,
}

impl WaitTimer {
    #[inline]
    pub fn new(began: Instant, timeout: Timeout, pool_timeout: Duration) -> Self {
        let limit = match timeout {
            Timeout::Pool | Timeout::Blocking => pool_timeout,
            Timeout::Own(limit) => limit,
        };
        let at = deadline(began, limit);
        let kind = match (timeout, at) {
            (Timeout::Pool, Some(_)) => Kind::InOrder,
            (Timeout::Own(_), Some(_)) if !is_in_runtime() => Kind::OutOfOrder,
            _ => Kind::Unshared,
        };
        Self {
            deadline: Deadline {
                at,
                timeout_millis: limit.as_millis().try_into().unwrap_or(u32::MAX),
                kind,
            },
            needs_sleep: !matches!(timeout, Timeout::Blocking),
            sleep: None,
        }
    }

    /// Ready when the waiter's own timer fires.
    #[inline]
    pub fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let Some(at) = self.deadline.at.filter(|_| self.needs_sleep) else {
            return Poll::Pending;
        };
        // The future may have left the timer's runtime. A timer also fires when that ends, and
        // would panic if it were polled then.
        if self.sleep.take_if(|sleep| sleep.is_elapsed()).is_some() && at <= Instant::now() {
            return Poll::Ready(());
        }
        if self.sleep.is_none() && is_in_runtime() {
            self.sleep = Some(Box::pin(sleep_until(at)));
        }
        let sleep = self.sleep.as_mut();
        sleep.map_or(Poll::Pending, |sleep| sleep.as_mut().poll(cx))
    }
}

fn is_in_runtime() -> bool {
    Handle::try_current().is_ok()
}

/// The supervisor's side of the protocol.
#[derive(Default)]
pub(super) struct SharedTimer {
    promise: Option<Promise>,
    /// Waiters with each of these kinds of deadline. Counting the usual kind instead would add a
    /// write to every wait.
    unshared: usize,
    out_of_order: usize,
}

#[derive(Clone, Copy)]
struct Promise {
    next_round: Instant,
    /// A supervisor that has not renewed the promise by then may not be running.
    expires: Instant,
}

impl SharedTimer {
    /// Promises a round within `pause`, or promises none.
    pub fn promise(&mut self, now: Instant, pause: Option<Duration>) {
        self.promise = pause.and_then(|pause| {
            let next_round = deadline(now, pause)?;
            let expires = deadline(next_round, GRACE)?;
            Some(Promise {
                next_round,
                expires,
            })
        });
    }

    pub fn withdraw_promise(&mut self) {
        self.promise = None;
    }

    /// Takes on a waiter, and relieves it of its own timer if the promise covers it.
    #[inline]
    pub fn add(&mut self, began: Instant, timer: &mut WaitTimer) -> Deadline {
        let Deadline { at, kind, .. } = timer.deadline;
        match kind {
            Kind::InOrder => {
                let covers = |(promise, at): (Promise, Instant)| {
                    began < promise.expires && promise.next_round <= at
                };
                timer.needs_sleep = !self.promise.zip(at).is_some_and(covers);
            }
            Kind::Unshared => self.unshared += 1,
            Kind::OutOfOrder => self.out_of_order += 1,
        }
        timer.deadline
    }

    #[inline]
    pub fn remove(&mut self, deadline: Deadline) {
        match deadline.kind {
            Kind::InOrder => {}
            Kind::Unshared => self.unshared -= 1,
            Kind::OutOfOrder => self.out_of_order -= 1,
        }
    }

    /// Whether the promised round would time this waiter out late.
    #[inline]
    pub fn is_too_late_for(&self, timer: &WaitTimer) -> bool {
        let both = self.promise.zip(timer.deadline.shared());
        both.is_some_and(|(promise, at)| at < promise.next_round)
    }

    /// Those of the `count` `waiters`, front first, who are due, and the next deadline after theirs.
    pub fn due<K>(
        &self,
        now: Instant,
        count: usize,
        waiters: impl Iterator<Item = (K, Deadline)>,
    ) -> (Vec<K>, Option<Instant>) {
        let shared = waiters.filter_map(|(key, deadline)| Some((key, deadline.shared()?)));
        let (mut due, mut next) = (Vec::new(), None);
        for (key, at) in shared.take(count - self.unshared) {
            if at <= now {
                due.push(key);
                continue;
            }
            next = Some(next.map_or(at, |sooner| at.min(sooner)));
            if self.out_of_order == 0 {
                break;
            }
        }
        (due, next)
    }
}
