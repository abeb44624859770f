//! Waits with a time limit, on a task or on a thread. A limit of a year or more means none.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use tokio::time::Instant;

use super::primitives::Parker;

pub(crate) const FOREVER: Duration = Duration::MAX;
/// Tokio's timer wheel spans only about two years.
const YEAR: Duration = Duration::from_secs(365 * 24 * 60 * 60);

/// When a wait that began at `from` ends, or `None` if it has no limit.
pub(crate) fn deadline(from: Instant, timeout: Duration) -> Option<Instant> {
    from.checked_add(timeout).filter(|_| timeout < YEAR)
}

/// Runs `future` for at most `timeout`. With no limit it sets no timer, so runs on any executor.
pub(crate) async fn within<F: Future>(timeout: Duration, future: F) -> Option<F::Output> {
    if timeout >= YEAR {
        return Some(future.await);
    }
    tokio::time::timeout(timeout, future).await.ok()
}

/// Like [`within`], but parks the thread. It follows the system's clock even if tokio's is paused.
pub(crate) fn block_within<F: Future>(timeout: Duration, future: F) -> Option<F::Output> {
    let began = (timeout < YEAR).then(std::time::Instant::now);
    let parker = Arc::new(Parker::new());
    let waker = Waker::from(Arc::clone(&parker));
    let mut future = pin!(future);
    loop {
        if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            return Some(output);
        }
        match began.map(|began| timeout.saturating_sub(began.elapsed())) {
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
