//! Keeps user code within its time, and turns its panics into errors.

use std::future::{pending, poll_fn};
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
    #[error("cancelled after more than {0:?}, because another pool of the budget needed its place")]
    Recalled(Duration),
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
    let grace = async {
        shared.store.closed().await;
        within(shared.config.check_timeout, pending::<()>()).await;
        Interrupted::PoolClosed
    };
    unless(grace, work).await
}

/// Cancels `work` if it has run for `recall_grace` and the budget wants a permit back, so that a hung
/// create does not starve other pools.
pub(super) async fn unless_recalled<T: Send + 'static>(
    shared: &Shared<T>,
    recall_grace: Duration,
    work: impl Future<Output = Result<T, BoxError>>,
) -> Result<T, BoxError> {
    let recalled = async {
        let Some(membership) = &shared.membership else {
            return pending().await;
        };
        within(recall_grace, pending::<()>()).await;
        loop {
            // A recall wakes the supervisor, so a round follows it.
            let round = shared.progress.notified();
            if membership.give_up_one() {
                return Interrupted::Recalled(recall_grace);
            }
            round.await;
        }
    };
    unless(recalled, work).await
}

async fn unless<T>(
    interrupt: impl Future<Output = Interrupted>,
    work: impl Future<Output = Result<T, BoxError>>,
) -> Result<T, BoxError> {
    let race = contain_async(async {
        let (mut work, mut interrupt) = (pin!(work), pin!(interrupt));
        poll_fn(|cx| match work.as_mut().poll(cx) {
            Poll::Pending => interrupt.as_mut().poll(cx).map(|why| Err(why.into())),
            done => done,
        })
        .await
    });
    race.await?
}
