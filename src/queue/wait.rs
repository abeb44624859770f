//! Runs a poll function to its end, on a task or on a thread.
//!
//! Both return `None` on timeout, and take [`FOREVER`] to mean that there is none.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Poll, Wake, Waker};
use std::time::{Duration, Instant};

use tokio::task::coop::cooperative;

use super::sync::Parker;

pub(super) const FOREVER: Duration = Duration::MAX;

/// Spends tokio's task budget, so that a loop on a busy queue lets other tasks run.
pub(super) async fn on_task<R>(
    timeout: Duration,
    mut poll: impl FnMut(&Waker) -> Poll<R>,
) -> Option<R> {
    let outcome = cooperative(poll_fn(|cx| poll(cx.waker())));
    if timeout == FOREVER {
        // No timer, so this works on any executor.
        return Some(outcome.await);
    }
    tokio::time::timeout(timeout, outcome).await.ok()
}

pub(crate) fn on_thread<R>(
    timeout: Duration,
    mut poll: impl FnMut(&Waker) -> Poll<R>,
) -> Option<R> {
    let deadline = Instant::now().checked_add(timeout);
    let parker = Arc::new(Parker::new());
    let waker = Waker::from(Arc::clone(&parker));
    loop {
        if let Poll::Ready(outcome) = poll(&waker) {
            return Some(outcome);
        }
        match deadline.map(|deadline| deadline.saturating_duration_since(Instant::now())) {
            Some(Duration::ZERO) => return None,
            left => parker.park(left),
        }
    }
}

impl Wake for Parker {
    fn wake(self: Arc<Self>) {
        self.unpark();
    }
}
