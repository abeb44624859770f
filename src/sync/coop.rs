//! Makes a loop of calls that never have to wait yield to the other tasks now and then.
//!
//! Tokio's budget forces a yield after 128 operations. That suits I/O, but a call here takes a few
//! nanoseconds, and a yield can take microseconds. So several calls share one unit.

use std::cell::Cell;
use std::future::poll_fn;
use std::task::{Context, Poll, ready};

use tokio::task::coop::poll_proceed;

/// A task that does nothing else yields after 128 times this many calls.
const CALLS_PER_UNIT: u8 = 32;

thread_local! {
    /// Calls that the last unit still pays for. A thread's tasks share them, which is cheaper than
    /// a count for each task and off by less than one unit.
    static CALLS_LEFT: Cell<u8> = const { Cell::new(0) };
    /// Set by a thread's first call, under any executor.
    static HAS_POLLED: Cell<bool> = const { Cell::new(false) };
}

/// Counts one call against the task's budget, or has the task yield if that is used up.
///
/// Call it before the operation, so that cancelling at the yield loses nothing. Do not call it
/// again while the operation waits: a task that polls many idle ones would never go to sleep.
#[inline]
pub(crate) fn poll_budget(cx: &mut Context<'_>) -> Poll<()> {
    // Unlike `get` and `set`, `try_with` gets inlined into the caller's crate.
    match CALLS_LEFT.try_with(|left| left.replace(left.get().saturating_sub(1))) {
        Ok(0) => poll_next_unit(cx),
        _ => Poll::Ready(()),
    }
}

/// [`poll_budget`] as a future.
#[inline]
pub(crate) fn consume_budget() -> impl Future<Output = ()> {
    poll_fn(poll_budget)
}

/// Whether this thread belongs to a tokio runtime, or has polled one of our futures for another.
#[cfg(not(all(test, ringpool_loom)))]
pub(super) fn is_async_thread() -> bool {
    HAS_POLLED.get() || tokio::runtime::Handle::try_current().is_ok()
}

#[cold]
fn poll_next_unit(cx: &mut Context<'_>) -> Poll<()> {
    HAS_POLLED.set(true);
    ready!(poll_proceed(cx)).made_progress();
    CALLS_LEFT.set(CALLS_PER_UNIT - 1);
    Poll::Ready(())
}
