//! What a pool's handles, leases and supervisor have in common, and the rules for one item.

use std::any::TypeId;
use std::cell::Cell;
use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use tokio::sync::Notify;

use super::Manager;
use super::clock::{Micros, Timestamp};
use super::config::Config;
use super::control::Control;
use super::entry::{Entry, EntryData};
use super::inspection::Heartbeat;
use super::leaks::Leaks;
use super::store::{Job, Shard, Store};
use crate::budget::{Membership, OverBudget};
use crate::observe::{Logger, Reporter, Retirement, Status};
use crate::scale::{Change, ScaleError, Sizer};
use crate::unwind::contain;

/// An item's lifetime is shortened by up to this share.
const LIFETIME_JITTER: f64 = 0.2;

pub(super) struct Shared<T: Send + 'static> {
    pub store: Store<T>,
    pub control: Control,
    pub manager: Box<dyn Manager<Item = T>>,
    pub manager_type: TypeId,
    pub heartbeat: Option<Heartbeat<T>>,
    pub config: Config,
    pub leaks: Option<Leaks>,
    pub reporter: Reporter,
    pub membership: Option<Membership>,
    /// Notified after each of the supervisor's rounds, and when it stops.
    pub progress: Notify,
    /// It was asked for, or a supervisor panicked, as it does on a runtime without timers.
    pub needs_own_runtime: AtomicBool,
    /// Raised by `invalidate_all`.
    generation: AtomicU64,
    next_id: AtomicU64,
    stale_after: Micros,
}

/// A reference to the pool that only one shard's leases clone, so that threads do not fight over a
/// reference count.
#[repr(align(128))]
pub(super) struct ShardRef<T: Send + 'static>(pub Arc<Shared<T>>);

impl<T: Send + 'static> Shared<T> {
    pub fn new(
        config: Config,
        sizer: Sizer,
        (manager, manager_type): (Box<dyn Manager<Item = T>>, TypeId),
        heartbeat: Option<Heartbeat<T>>,
        reporter: Reporter,
        membership: Option<Membership>,
    ) -> Self {
        Self {
            store: Store::new(sizer.bounds().max, sizer.target(), config.max_waiters),
            control: Control::new(sizer, &config),
            manager,
            manager_type,
            heartbeat,
            leaks: Leaks::new(config.leak_warning),
            reporter,
            membership,
            progress: Notify::new(),
            needs_own_runtime: config.dedicated_runtime.into(),
            generation: AtomicU64::new(0),
            next_id: AtomicU64::new(0),
            stale_after: config.stale_after().into(),
            config,
        }
    }

    pub fn name(&self) -> Arc<str> {
        Arc::clone(&self.reporter.pool)
    }

    #[inline]
    pub fn generation(&self) -> u64 {
        self.generation.load(Acquire)
    }

    pub fn invalidate_all(&self) {
        self.generation.fetch_add(1, AcqRel);
        self.retire_outdated();
    }

    /// Returns a time before which no other item will expire, whether it exists yet or not.
    pub fn retire_outdated(&self) -> Timestamp {
        let (now, lifetime) = (self.store.clock.now(), self.config.max_lifetime);
        let shortest_lifetime = lifetime - lifetime.mul_f64(LIFETIME_JITTER);
        let (first_expiry, seen) = (Cell::new(now.after(shortest_lifetime)), Cell::new(0));
        let mut locked = self.store.lock();
        locked.retire_unused(|entry| {
            let reason = self.outdated(entry);
            if reason.is_none() {
                first_expiry.set(first_expiry.get().min(entry.expires_at));
                seen.set(seen.get() + 1);
            }
            reason
        });
        let counts = locked.counts();
        // An item that is out of sight may expire at any time.
        match seen.get() == counts.active + counts.set_aside && counts.in_use == 0 {
            true => first_expiry.get(),
            false => now,
        }
    }

    pub fn new_entry(&self, item: T, generation: u64) -> Entry<T> {
        let (now, lifetime) = (self.store.clock.now(), self.config.max_lifetime);
        let jitter = lifetime.mul_f64(LIFETIME_JITTER * fastrand::f64());
        let mut entry = EntryData::new(item, self.next_id.fetch_add(1, Relaxed), generation, now);
        entry.expires_at = now.after(lifetime - jitter);
        entry.check_at = now.after(self.config.check_interval());
        self.restart_idle_time(&mut entry);
        entry
    }

    /// Why the item must go, judging by the pool's own records. Safe to call under a lock.
    #[inline]
    pub fn outdated(&self, entry: &Entry<T>) -> Option<Retirement> {
        if entry.generation != self.generation() {
            Some(Retirement::Invalidated)
        } else if self.store.clock.now() >= entry.expires_at {
            Some(Retirement::Expired)
        } else {
            None
        }
    }

    /// Why the item must go, asking the manager too.
    #[inline]
    pub fn unfit(&self, entry: &Entry<T>) -> Option<Retirement> {
        self.outdated(entry)
            .or_else(|| match contain(|| self.manager.is_broken(&entry.item)) {
                Ok(broken) => broken.then_some(Retirement::Broken),
                Err(_) => Some(Retirement::Panicked),
            })
    }

    #[inline]
    pub fn restart_idle_time(&self, entry: &mut Entry<T>) {
        entry.stale_at = self.store.clock.now().after(self.stale_after);
    }

    /// Takes back the item of a lease that has been dropped.
    #[inline]
    pub fn release(&self, mut entry: Entry<T>) {
        self.end_loan(&entry);
        self.store.catch_up_clock();
        let panicked = std::thread::panicking().then_some(Retirement::Panicked);
        if let Some(reason) = panicked.or_else(|| self.outdated(&entry)) {
            return self.retire(entry, reason);
        }
        self.restart_idle_time(&mut entry);
        let (store, manager, item) = (&self.store, &self.manager, &mut entry.item);
        // Set in place: reading it back out of a `Result` makes the fast path a quarter slower.
        let mut job = Some(Job::Destroy(Retirement::Panicked));
        let _ = contain(|| {
            job = match manager.is_broken_on_return(item) {
                true => Some(Job::Destroy(Retirement::Broken)),
                false => manager.needs_reset(item).then_some(Job::Reset),
            };
        });
        match job {
            Some(job) => self.submit(entry, job),
            None if store.claim_periodic_check(&entry) => store.lock().submit_periodic_check(entry),
            None => store.release(Shard::current(), entry),
        }
    }

    #[inline]
    pub fn end_loan(&self, entry: &Entry<T>) {
        if let Some(leaks) = &self.leaks {
            leaks.returned(entry.id);
        }
    }

    /// Has an item in service destroyed.
    #[cold]
    pub fn retire(&self, entry: Entry<T>, reason: Retirement) {
        self.submit(entry, Job::Destroy(reason));
    }

    #[inline(never)]
    pub fn submit(&self, entry: Entry<T>, job: Job) {
        self.store.lock().submit(entry, job);
    }

    /// Lets `decide` change the target, given the pool's uptime, and reports any change.
    pub fn try_resize<E>(
        &self,
        decide: impl FnOnce(&mut Sizer, Duration) -> Result<Option<Change>, E>,
    ) -> Result<(), E> {
        self.reporter
            .events(self.control.resize(&self.store, decide)?);
        Ok(())
    }

    pub fn resize(&self, decide: impl FnOnce(&mut Sizer, Duration) -> Option<Change>) {
        let Ok(()) = self.try_resize(|sizer, now| Ok::<_, Infallible>(decide(sizer, now)));
    }

    /// Changes what the pool has reserved of its budget. Call it under the control's lock.
    pub fn reserve(&self, min: usize) -> Result<(), ScaleError> {
        // Or a pool that has just closed would reserve its minimum again.
        if self.store.is_closed() {
            return Err(ScaleError::Closed);
        }
        let reserved = self.membership.as_ref().map(|it| it.set_minimum(min));
        reserved.unwrap_or(Ok(())).map_err(|over| {
            let OverBudget { total, reserved } = over;
            ScaleError::OverBudget {
                min,
                total,
                reserved,
            }
        })
    }

    /// Begins to close the pool, and frees its minimum at once for a pool that replaces it.
    pub fn close(&self) {
        self.store.close();
        if let Some(membership) = &self.membership {
            // Under the control's lock, so that it follows any `reserve` that saw the pool open.
            self.resize(|_, _| {
                let _always_fits = membership.set_minimum(0);
                None
            });
        }
    }

    pub fn publish_metrics(&self) {
        #[cfg(feature = "metrics")]
        self.reporter.meter.publish(&self.status());
    }

    pub fn status(&self) -> Status {
        let logger = self.reporter.logger.as_ref();
        let logs_dropped = logger.map_or(0, Logger::lost_records);
        let budget = self.membership.as_ref().map(|it| it.budget().status());
        self.control.status(&self.store, logs_dropped, budget)
    }
}

impl<T: Send + 'static> Drop for Shared<T> {
    /// Items are left only if the supervisor's runtime went first, so `destroy` cannot be run.
    fn drop(&mut self) {
        let entries = self.store.lock().drain();
        for entry in entries {
            let _ = contain(|| drop(entry));
        }
    }
}
