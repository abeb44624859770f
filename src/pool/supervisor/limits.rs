//! Keeps user code within its time, and turns its panics into errors.

use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;
use std::time::Duration;

use crate::BoxError;
use crate::observe::{Failure, Operation, Retirement, Span};
use crate::pool::shared::Shared;
use crate::sync::within;
use crate::unwind::{Panicked, contain_async};

#[derive(Debug, thiserror::Error)]
enum Interrupted {
    #[error("timed out after {0:?}")]
    TimedOut(Duration),
    #[error("cancelled, because the pool closed")]
    PoolClosed,
}

/// Why an item goes after `failure`.
pub(super) fn retirement(failure: &Failure) -> Retirement {
    match failure.cause().downcast_ref() {
        Some(Interrupted::TimedOut(_)) => Retirement::Unresponsive,
        _ if failure.cause().is::<Panicked>() => Retirement::Panicked,
        _ => Retirement::Unhealthy,
    }
}

/// Turns a timeout or a panic into an error. The panic may also come from dropping `work`.
pub(super) async fn within_limit<R>(
    limit: Duration,
    work: impl Future<Output = Result<R, BoxError>>,
) -> Result<R, BoxError> {
    contain_async(within(limit, work))
        .await?
        .ok_or(Interrupted::TimedOut(limit))?
}

/// Like [`within_limit`], but waits on while the backend pushes back: slowness is then no fault of the
/// item's.
pub(super) async fn within_check_timeout<T: Send + 'static>(
    shared: &Shared<T>,
    operation: Operation,
    work: impl Future<Output = Result<(), BoxError>>,
) -> Result<(), Failure> {
    let limit = shared.config.check_timeout;
    let attempt = contain_async(async {
        let mut work = pin!(work);
        // The work gets one whole limit after the backpressure has ended.
        let mut had_backpressure = false;
        loop {
            if let Some(result) = within(limit, &mut work).await {
                return result;
            }
            let has_backpressure = shared.manager.backpressure().is_some();
            if shared.store.is_closed() || !(has_backpressure || had_backpressure) {
                return Err(Interrupted::TimedOut(limit).into());
            }
            had_backpressure = has_backpressure;
        }
    });
    let result = Span::trace(&shared.reporter.pool, operation, async { attempt.await? }).await;
    result.map_err(|cause| Failure::new(operation, cause))
}

/// Gives `work` one more check timeout once the pool has closed, so that a hung create does not
/// hold up `close`.
pub(super) async fn unless_closing<T: Send + 'static>(
    shared: &Shared<T>,
    work: impl Future<Output = Result<T, BoxError>>,
) -> Result<T, BoxError> {
    let race = contain_async(async {
        let mut work = pin!(work);
        let mut grace = pin!(async {
            shared.store.closed().await;
            within(shared.config.check_timeout, std::future::pending::<()>()).await;
            Err(Interrupted::PoolClosed.into())
        });
        poll_fn(|cx| match work.as_mut().poll(cx) {
            Poll::Pending => grace.as_mut().poll(cx),
            done => done,
        })
        .await
    });
    race.await?
}
