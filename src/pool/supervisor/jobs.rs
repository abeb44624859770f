//! The slow work: each job runs user code on a task of its own, within a time limit.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Acquire;
use std::task::Poll;
use std::time::Duration;

use tokio::time::Instant;

use crate::observe::{Failure, Operation, Retirement};
use crate::pool::BoxError;
use crate::pool::clock::{Tick, within};
use crate::pool::entry::Entry;
use crate::pool::heartbeat::Inspection;
use crate::pool::shared::Shared;
use crate::pool::unwind::{contain, contain_async};

/// A backend that has just let a check hang is given this share of the time for a goodbye, since
/// the item's replacement may be waiting for its place.
const HURRIED_DESTROY_SHARE: u32 = 4;

/// What a job reports to the supervisor.
pub(super) enum Done<T> {
    Create {
        began: Tick,
        took: Duration,
        generation: u64,
        result: Result<T, Failure>,
    },
    Inspection(Entry<T>, Occasion, Result<(), Failure>),
    Reset(Entry<T>, Result<(), Failure>),
    Destroy(Retirement, Result<(), Failure>),
}

/// Why an idle item is inspected.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Occasion {
    /// A caller wants it, and it has been idle for long.
    Stale,
    Pulse,
    /// Another item has failed.
    Suspicion,
}

#[derive(Debug, thiserror::Error)]
enum Interrupted {
    #[error("timed out after {0:?}")]
    TimedOut(Duration),
    #[error("cancelled, because the pool closed")]
    PoolClosed,
    #[error("the manager calls the new item broken")]
    BornBroken,
}

pub(super) async fn create<T: Send + 'static>(shared: Arc<Shared<T>>) -> Done<T> {
    let began = shared.exchange.clock.now();
    let generation = shared.generation.load(Acquire);
    let start = Instant::now();
    let attempt = bounded(shared.config.factory_timeout, async {
        shared.manager.create().await
    });
    let mut result = unless_closing(&shared, attempt).await;
    // Replacing such an item at once would be a hot loop, so it counts as a failure.
    let is_broken = |item: &mut T| contain(|| shared.manager.is_broken(item)).unwrap_or(true);
    if result.as_mut().is_ok_and(is_broken)
        && let Ok(item) = std::mem::replace(&mut result, Err(Interrupted::BornBroken.into()))
    {
        let _ = dispose(&shared, item, shared.config.check_timeout).await;
    }
    Done::Create {
        began,
        took: start.elapsed(),
        generation,
        result: result.map_err(|cause| Failure::new(Operation::Create, cause)),
    }
}

pub(super) async fn inspect<T: Send + 'static>(
    shared: Arc<Shared<T>>,
    mut entry: Entry<T>,
    occasion: Occasion,
) -> Done<T> {
    let Some(heartbeat) = shared
        .heartbeat
        .as_ref()
        .filter(|_| occasion == Occasion::Pulse)
    else {
        let check = async { shared.manager.check(&mut entry.item).await };
        let result = patiently(&shared, Operation::Check, check).await;
        return Done::Inspection(entry, occasion, result);
    };
    let (inspection, returned) = Inspection::of(entry);
    let result = patiently(&shared, Operation::Heartbeat, async {
        heartbeat(inspection).await
    })
    .await;
    match returned.await {
        Ok(entry) => Done::Inspection(entry, occasion, result),
        // Unreachable: an inspection sends its item when dropped.
        Err(_) => std::future::pending().await,
    }
}

pub(super) async fn reset<T: Send + 'static>(
    shared: Arc<Shared<T>>,
    mut entry: Entry<T>,
) -> Done<T> {
    let reset = async { shared.manager.reset(&mut entry.item).await };
    let result = patiently(&shared, Operation::Reset, reset).await;
    Done::Reset(entry, result)
}

pub(super) async fn destroy<T: Send + 'static>(
    shared: Arc<Shared<T>>,
    entry: Entry<T>,
    reason: Retirement,
) -> Done<T> {
    let limit = match reason {
        Retirement::Unresponsive => shared.config.check_timeout / HURRIED_DESTROY_SHARE,
        _ => shared.config.check_timeout,
    };
    let result = dispose(&shared, entry.item, limit).await;
    Done::Destroy(
        reason,
        result.map_err(|cause| Failure::new(Operation::Destroy, cause)),
    )
}

/// Why an item goes after `failure`.
pub(super) fn retirement(failure: &Failure) -> Retirement {
    match failure.cause().downcast_ref() {
        Some(Interrupted::TimedOut(_)) => Retirement::Unresponsive,
        _ => Retirement::Unhealthy,
    }
}

async fn dispose<T: Send + 'static>(
    shared: &Shared<T>,
    item: T,
    limit: Duration,
) -> Result<(), BoxError> {
    bounded(limit, async {
        shared.manager.destroy(item).await;
        Ok(())
    })
    .await
}

/// Turns a timeout or a panic into an error. The panic may also come from dropping `work`.
async fn bounded<R>(
    limit: Duration,
    work: impl Future<Output = Result<R, BoxError>>,
) -> Result<R, BoxError> {
    contain_async(within(limit, work))
        .await?
        .ok_or(Interrupted::TimedOut(limit))?
}

/// Like [`bounded`], but waits on while the backend pushes back: slowness is then no fault of the
/// item's.
async fn patiently<T: Send + 'static>(
    shared: &Shared<T>,
    operation: Operation,
    work: impl Future<Output = Result<(), BoxError>>,
) -> Result<(), Failure> {
    let limit = shared.config.check_timeout;
    let attempt = contain_async(async {
        let mut work = pin!(work);
        // The work gets one whole limit after the backend has relented.
        let mut was_excused = false;
        loop {
            if let Some(result) = within(limit, &mut work).await {
                return result;
            }
            let is_excused = shared.manager.backpressure().is_some();
            if shared.exchange.is_closed() || !(is_excused || was_excused) {
                return Err(Interrupted::TimedOut(limit).into());
            }
            was_excused = is_excused;
        }
    });
    let result = attempt.await.unwrap_or_else(|panic| Err(panic.into()));
    result.map_err(|cause| Failure::new(operation, cause))
}

/// Gives `work` one more check timeout once the pool has closed, so that a hung create does not
/// hold up `close`.
async fn unless_closing<T: Send + 'static>(
    shared: &Shared<T>,
    work: impl Future<Output = Result<T, BoxError>>,
) -> Result<T, BoxError> {
    let race = contain_async(async {
        let mut work = pin!(work);
        let mut grace = pin!(async {
            shared.exchange.closed().await;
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
