//! The slow work: each job runs user code on a task of its own, within a time limit.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::limits::{unless_closing, unless_recalled, within_check_timeout, within_limit};
use crate::BoxError;
use crate::budget::Permit;
use crate::observe::{Failure, Operation, Retirement, Span};
use crate::pool::clock::Timestamp;
use crate::pool::entry::Entry;
use crate::pool::inspection::{Heartbeat, Inspection};
use crate::pool::manager::detect_default_check;
use crate::pool::shared::Shared;
use crate::pool::store::{CheckReason, Job};
use crate::unwind::contain;

/// An item whose check has just hung gets `check_timeout` divided by this for its destroy, since
/// its replacement may be waiting for its place.
const UNRESPONSIVE_DESTROY_DIVISOR: u32 = 4;
/// After a periodic check that kept callers waiting, the item works for this many times as long.
const WORK_PER_CHECK: u32 = 50;

/// What a job reports to the supervisor.
pub(super) enum Output<T> {
    Created {
        item: T,
        permit: Option<Permit>,
        generation: u64,
        took: Duration,
    },
    CreateFailed {
        failure: Failure,
        /// Whether the manager says that it will not pass by waiting.
        is_permanent: bool,
        began: Timestamp,
    },
    /// From a check, a heartbeat or a reset.
    Item(Entry<T>, Job, Result<(), Failure>),
    Destroyed(Retirement, Result<(), Failure>),
}

/// After `recall_grace`, the budget may take the `permit` back.
pub(super) async fn create<T: Send + 'static>(
    shared: Arc<Shared<T>>,
    permit: Option<Permit>,
    recall_grace: Duration,
) -> Output<T> {
    let (began, start, generation) = (
        shared.store.clock.now(),
        Instant::now(),
        shared.generation(),
    );
    let mut is_permanent = false;
    let result = {
        let attempt = within_limit(shared.config.factory_timeout, async {
            shared.manager.create().await.inspect_err(|error| {
                is_permanent = contain(|| shared.manager.is_permanent(error)).unwrap_or(false);
            })
        });
        // Boxed, because each layer around it would otherwise double its size.
        let attempt = Box::pin(unless_recalled(&shared, recall_grace, attempt));
        let attempt = unless_closing(&shared, attempt);
        Span::trace(&shared.reporter.pool, Operation::Create, attempt).await
    };
    let cause = match result {
        Err(cause) => cause,
        // Replacing such an item at once would be a hot loop, so it counts as a failure.
        Ok(item) if contain(|| shared.manager.is_broken(&item)).unwrap_or(true) => {
            // The failed create is what gets reported, however this goes.
            let _ = dispose(&shared, item, shared.config.check_timeout).await;
            "the manager calls the new item broken".into()
        }
        Ok(item) => {
            let took = start.elapsed();
            return Output::Created {
                item,
                permit,
                generation,
                took,
            };
        }
    };
    Output::CreateFailed {
        failure: Failure::new(Operation::Create, cause),
        is_permanent,
        began,
    }
}

pub(super) async fn inspect<T: Send + 'static>(
    shared: Arc<Shared<T>>,
    entry: Entry<T>,
    reason: CheckReason,
) -> Output<T> {
    let (entry, result) = match &shared.heartbeat {
        Some(heartbeat) if reason == CheckReason::Heartbeat => {
            beat(&shared, entry, heartbeat).await
        }
        _ => check(&shared, entry, reason).await,
    };
    Output::Item(entry, Job::Check(reason), result)
}

async fn beat<T: Send + 'static>(
    shared: &Shared<T>,
    entry: Entry<T>,
    heartbeat: &Heartbeat<T>,
) -> (Entry<T>, Result<(), Failure>) {
    let (inspection, returned) = Inspection::of(entry);
    let beat = async { heartbeat(inspection).await };
    let mut result = within_check_timeout(shared, Operation::Heartbeat, beat).await;
    if result.is_err() {
        shared.store.lock().end_check(CheckReason::Heartbeat, false);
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
        result = within_check_timeout(shared, Operation::Reset, tidy).await;
        if result.is_err() {
            shared.store.lock().end_check(CheckReason::Heartbeat, false);
        }
    }
    (entry, result)
}

async fn check<T: Send + 'static>(
    shared: &Shared<T>,
    entry: Entry<T>,
    reason: CheckReason,
) -> (Entry<T>, Result<(), Failure>) {
    let (config, store, start) = (&shared.config, &shared.store, Instant::now());
    let (inspection, returned) = Inspection::of(entry);
    let check = async { shared.manager.check_owned(inspection).await };
    let check = within_check_timeout(shared, Operation::Check, check);
    let (result, is_default) = detect_default_check(shared.manager_type, check).await;
    // Before the item is back, which after a timeout can take as long as a blocked thread does.
    if result.is_err() {
        store.lock().end_check(reason, false);
    }
    let mut interval = config.check_interval();
    // A manager that proves to have no check is never allowed another periodic one.
    if reason == CheckReason::Periodic && !is_default {
        store.allow_periodic_check();
        if store.has_waiters() {
            let took = start.elapsed().min(config.check_timeout);
            interval = interval.max(took.saturating_mul(WORK_PER_CHECK));
        }
    }
    let mut entry = returned.await;
    entry.check_at = store.clock.advance().after(interval);
    entry.checked_at = Some(std::time::Instant::now());
    (entry.used_since_check, entry.check_deferred) = (false, false);
    (entry, result)
}

pub(super) async fn reset<T: Send + 'static>(
    shared: Arc<Shared<T>>,
    mut entry: Entry<T>,
) -> Output<T> {
    let reset = async { shared.manager.reset(&mut entry.item).await };
    let result = within_check_timeout(&shared, Operation::Reset, reset).await;
    Output::Item(entry, Job::Reset, result)
}

pub(super) async fn destroy<T: Send + 'static>(
    shared: Arc<Shared<T>>,
    entry: Entry<T>,
    reason: Retirement,
) -> Output<T> {
    let limit = match reason {
        Retirement::Unresponsive => shared.config.check_timeout / UNRESPONSIVE_DESTROY_DIVISOR,
        _ => shared.config.check_timeout,
    };
    let result = dispose(&shared, entry.item, limit).await;
    drop(entry.permit);
    let failure = |cause| Failure::new(Operation::Destroy, cause);
    Output::Destroyed(reason, result.map_err(failure))
}

async fn dispose<T: Send + 'static>(
    shared: &Shared<T>,
    item: T,
    limit: Duration,
) -> Result<(), BoxError> {
    let destroy = within_limit(limit, async {
        shared.manager.destroy(item).await;
        Ok(())
    });
    Span::trace(&shared.reporter.pool, Operation::Destroy, destroy).await
}
