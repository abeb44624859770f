//! Who times a waiter out.
//!
//! A tokio timer for each wait would cost more than the rest of a contended acquire. So the
//! supervisor keeps one [`SharedTimer`] for the whole wait queue, and a waiter sets its own only
//! where that will not do:
//!
//! | The caller | Is timed out by |
//! |---|---|
//! | `acquire` | The shared timer. Also its own, unless the supervisor has just promised a round in time: it may be asleep, or on a runtime that is not running |
//! | `acquire_timeout` | Its own timer, as its deadline may come before the next round. Outside a runtime it can have none, and the shared timer serves |
//! | `acquire_blocking` | Its parked thread |

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::time::{Instant, Sleep, sleep_until};

use crate::sync::deadline;

/// The supervisor's promise holds although its round is this late.
const GRACE: Duration = Duration::from_millis(50);

/// How long a caller waits, by the method that it called.
#[derive(Clone, Copy)]
pub(in crate::pool) enum Timeout {
    Pool,
    Own(Duration),
    Blocking,
}

/// A waiter's deadline, as the shared timer sees it.
#[derive(Clone, Copy)]
pub(super) enum Deadline {
    /// The waiter sees to it, if there is one.
    Unshared(Option<Instant>),
    /// After the pool's timeout, so no sooner than that of any such waiter ahead.
    InOrder(Instant),
    OutOfOrder(Instant),
}

impl Deadline {
    pub fn at(self) -> Option<Instant> {
        match self {
            Self::Unshared(at) => at,
            Self::InOrder(at) | Self::OutOfOrder(at) => Some(at),
        }
    }
}

/// One waiter's side of the protocol.
pub(super) struct WaitTimer {
    shared: Deadline,
    own: Option<Instant>,
    /// Made at the first poll, once the waiter can be cancelled: it panics if the runtime has no
    /// timers.
    sleep: Option<Pin<Box<Sleep>>>,
}

impl WaitTimer {
    #[inline]
    pub fn new(began: Instant, timeout: Timeout, pool_timeout: Duration) -> Self {
        let at = match timeout {
            Timeout::Pool | Timeout::Blocking => deadline(began, pool_timeout),
            Timeout::Own(timeout) => deadline(began, timeout),
        };
        let (shared, own) = match (timeout, at) {
            (Timeout::Pool, Some(at)) => (Deadline::InOrder(at), Some(at)),
            (Timeout::Blocking, _) => (Deadline::Unshared(at), None),
            (_, Some(at)) if Handle::try_current().is_err() => (Deadline::OutOfOrder(at), None),
            _ => (Deadline::Unshared(at), at),
        };
        let sleep = None;
        Self { shared, own, sleep }
    }

    /// Ready when the waiter's own timer fires.
    #[inline]
    pub fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let Some(at) = self.own.filter(|_| Handle::try_current().is_ok()) else {
            return Poll::Pending;
        };
        let sleep = self.sleep.get_or_insert_with(|| Box::pin(sleep_until(at)));
        sleep.as_mut().poll(cx)
    }
}

/// The supervisor's side of the protocol.
#[derive(Default)]
pub(super) struct SharedTimer {
    /// The supervisor has promised a round before any waiter who arrives until then is due.
    promised_until: Option<Instant>,
    /// Waiters whose deadline it keeps, and those of them that are out of order.
    deadlines: usize,
    out_of_order: usize,
}

impl SharedTimer {
    /// Promises a round within `pause`, which must not exceed the pool's timeout, or promises none.
    pub fn promise(&mut self, now: Instant, pause: Option<Duration>) {
        self.promised_until = pause.and_then(|pause| deadline(now, pause.saturating_add(GRACE)));
    }

    pub fn withdraw_promise(&mut self) {
        self.promised_until = None;
    }

    /// Takes on a waiter, and relieves it of its own timer if the promise covers it.
    #[inline]
    pub fn add(&mut self, began: Instant, timer: &mut WaitTimer) -> Deadline {
        if let Deadline::InOrder(at) = timer.shared {
            let is_covered = self.promised_until.is_some_and(|end| began < end);
            timer.own = (!is_covered).then_some(at);
        }
        self.deadlines += usize::from(!matches!(timer.shared, Deadline::Unshared(_)));
        self.out_of_order += usize::from(matches!(timer.shared, Deadline::OutOfOrder(_)));
        timer.shared
    }

    #[inline]
    pub fn remove(&mut self, deadline: Deadline) {
        self.deadlines -= usize::from(!matches!(deadline, Deadline::Unshared(_)));
        self.out_of_order -= usize::from(matches!(deadline, Deadline::OutOfOrder(_)));
    }

    /// Those of `waiters`, front first, who are due, and the next deadline after theirs.
    pub fn due<K>(
        &self,
        now: Instant,
        waiters: impl Iterator<Item = (K, Deadline)>,
    ) -> (Vec<K>, Option<Instant>) {
        let timed = waiters.filter_map(|(key, deadline)| match deadline {
            Deadline::InOrder(at) | Deadline::OutOfOrder(at) => Some((key, at)),
            Deadline::Unshared(_) => None,
        });
        let (mut due, mut next) = (Vec::new(), None);
        for (key, at) in timed.take(self.deadlines) {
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
