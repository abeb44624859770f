//! Timeouts that may be `Duration::MAX`.

use std::time::Duration;

use tokio::time::Instant;

/// Tokio's timer wheel spans about two years, so longer timeouts count as never.
const NEVER: Duration = Duration::from_secs(365 * 24 * 60 * 60);

/// `None` stands for never.
pub(super) fn deadline(from: Instant, timeout: Duration) -> Option<Instant> {
    from.checked_add(timeout).filter(|_| timeout < NEVER)
}

/// Runs `future` for at most `timeout`.
pub(super) async fn within<F: Future>(timeout: Duration, future: F) -> Option<F::Output> {
    match deadline(Instant::now(), timeout) {
        Some(deadline) => tokio::time::timeout_at(deadline, future).await.ok(),
        None => Some(future.await),
    }
}
