//! The slow work: each job runs user code on a task of its own, within a time limit.

use std::sync::Arc;
use std::sync::atomic::Ordering::Acquire;
use std::time::Duration;

use tokio::time::Instant;

use super::limits::{bounded, patiently, unless_closing};
use crate::BoxError;
use crate::observe::{Failure, Operation, Retirement, Span};
use crate::pool::clock::Tick;
use crate::pool::entry::Entry;
use crate::pool::exchange::Occasion;
use crate::pool::heartbeat::{Heartbeat, Inspection};
use crate::pool::manager::detect_default_check;
use crate::pool::shared::Shared;
use crate::unwind::contain;

/// A backend that has just let a check hang is given this share of the time for a goodbye, since
/// the item's replacement may be waiting for its place.
const HURRIED_DESTROY_SHARE: u32 = 4;
/// After a periodic check that kept callers waiting, the item works for this many times as long.
const WORK_PER_CHECK: u32 = 50;
const BORN_BROKEN: &str = "the manager calls the new item broken";

/// What a job reports to the supervisor.
pub(super) enum Done<T> {
    Create {
        began: Tick,
        took: Duration,
        generation: u64,
        result: Result<T, Failure>,
        /// Whether the manager says that the failure will not pass by waiting.
        is_permanent: bool,
    },
    Inspection(Entry<T>, Occasion, Result<(), Failure>),
    Reset(Entry<T>, Result<(), Failure>),
    Destroy(Retirement, Result<(), Failure>),
}

pub(super) async fn create<T: Send + 'static>(shared: Arc<Shared<T>>) -> Done<T> {
    let began = shared.exchange.clock.now();
    let generation = shared.generation.load(Acquire);
    let start = Instant::now();
    let mut is_permanent = false;
    let attempt = bounded(shared.config.factory_timeout, async {
        shared.manager.create().await.inspect_err(|error| {
            is_permanent = contain(|| shared.manager.is_permanent(error)).unwrap_or(false);
        })
    });
    let attempt = unless_closing(&shared, attempt);
    let mut result = Span::trace(&shared.reporter.pool, Operation::Create, attempt).await;
    // Replacing such an item at once would be a hot loop, so it counts as a failure.
    let is_broken = |item: &mut T| contain(|| shared.manager.is_broken(item)).unwrap_or(true);
    if result.as_mut().is_ok_and(is_broken)
        && let Ok(item) = std::mem::replace(&mut result, Err(BORN_BROKEN.into()))
    {
        // The failed create is what gets reported, however this goes.
        let _ = dispose(&shared, item, shared.config.check_timeout).await;
    }
    Done::Create {
        began,
        took: start.elapsed(),
        generation,
        result: result.map_err(|cause| Failure::new(Operation::Create, cause)),
        is_permanent,
    }
}

pub(super) async fn inspect<T: Send + 'static>(
    shared: Arc<Shared<T>>,
    entry: Entry<T>,
    occasion: Occasion,
) -> Done<T> {
    let (entry, result) = match &shared.heartbeat {
        Some(heartbeat) if occasion == Occasion::Pulse => beat(&shared, entry, heartbeat).await,
        _ => check(&shared, entry, occasion).await,
    };
    Done::Inspection(entry, occasion, result)
}

async fn beat<T: Send + 'static>(
    shared: &Shared<T>,
    entry: Entry<T>,
    heartbeat: &Heartbeat<T>,
) -> (Entry<T>, Result<(), Failure>) {
    let (inspection, returned) = Inspection::of(entry);
    let beat = async { heartbeat(inspection).await };
    let mut result = patiently(shared, Operation::Heartbeat, beat).await;
    if result.is_err() {
        shared.exchange.check_failed(Occasion::Pulse);
    }
    let mut entry = returned.await;
    // A heartbeat can leave behind whatever a borrower can.
    entry.used_since_check = true;
    if result.is_ok() {
        let tidy = async {
            let item = &mut entry.item;
            match shared.manager.needs_reset(item) {
                true => shared.manager.reset(item).await,
                false => Ok(()),
            }
        };
        result = patiently(shared, Operation::Reset, tidy).await;
        if result.is_err() {
            shared.exchange.check_failed(Occasion::Pulse);
        }
    }
    (entry, result)
}

async fn check<T: Send + 'static>(
    shared: &Shared<T>,
    entry: Entry<T>,
    occasion: Occasion,
) -> (Entry<T>, Result<(), Failure>) {
    let (config, exchange, start) = (&shared.config, &shared.exchange, Instant::now());
    let (inspection, returned) = Inspection::of(entry);
    let check = async { shared.manager.check_owned(inspection).await };
    let check = patiently(shared, Operation::Check, check);
    let (result, is_default) = detect_default_check(shared.manager_type, check).await;
    // Before the item is back, which after a timeout can take as long as a blocked thread does.
    if result.is_err() {
        exchange.check_failed(occasion);
    }
    let mut interval = config.check_interval();
    // A manager without a check never gets the turn back, and so has no more periodic checks.
    if occasion == Occasion::Periodic && !is_default {
        exchange.allow_periodic_check();
        if exchange.has_waiters() {
            let took = start.elapsed().min(config.check_timeout);
            interval = interval.max(took.saturating_mul(WORK_PER_CHECK));
        }
    }
    let mut entry = returned.await;
    entry.check_at = exchange.clock.advance().after(interval);
    entry.checked_at = Some(std::time::Instant::now());
    (entry.used_since_check, entry.check_deferred) = (false, false);
    (entry, result)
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

async fn dispose<T: Send + 'static>(
    shared: &Shared<T>,
    item: T,
    limit: Duration,
) -> Result<(), BoxError> {
    let destroy = bounded(limit, async {
        shared.manager.destroy(item).await;
        Ok(())
    });
    Span::trace(&shared.reporter.pool, Operation::Destroy, destroy).await
}
