//! What a pool's handles, leases and supervisor have in common.

use std::any::TypeId;
use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Acquire;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::Manager;
use super::clock::Span;
use super::config::Config;
use super::control::Control;
use super::entry::Entry;
use super::exchange::{Exchange, Shard};
use super::heartbeat::Heartbeat;
use super::leaks::Leaks;
use crate::observe::{Event, Logger, Reporter, Retirement, Status, TargetChange};
use crate::scale::{Change, Sizer};
use crate::unwind::contain;

pub(super) struct Shared<T: Send + 'static> {
    pub exchange: Exchange<T>,
    pub manager: Box<dyn Manager<Item = T>>,
    pub manager_type: TypeId,
    /// Raised by `invalidate_all`.
    pub generation: AtomicU64,
    pub stale_after: Span,
    pub leaks: Option<Leaks>,
    pub config: Config,
    pub heartbeat: Option<Heartbeat<T>>,
    pub reporter: Reporter,
    /// Taken before the exchange's lock. No user code runs under it.
    pub control: Mutex<Control>,
    /// Notified after each of the supervisor's rounds, and when it goes.
    pub progress: Notify,
}

/// A reference to the pool that only one shard's leases count on, so that threads do not fight
/// over a reference count.
#[repr(align(128))]
pub(super) struct Anchor<T: Send + 'static>(pub Arc<Shared<T>>);

impl<T: Send + 'static> Shared<T> {
    pub fn new(
        config: Config,
        sizer: Sizer,
        manager: Box<dyn Manager<Item = T>>,
        manager_type: TypeId,
        heartbeat: Option<Heartbeat<T>>,
        reporter: Reporter,
    ) -> Self {
        Self {
            exchange: Exchange::new(Shard::count(), sizer.target(), config.max_waiters),
            manager,
            manager_type,
            generation: AtomicU64::new(0),
            stale_after: config.stale_after().into(),
            leaks: Leaks::new(config.leak_warning),
            config,
            heartbeat,
            reporter,
            control: Mutex::new(Control::new(sizer)),
            progress: Notify::new(),
        }
    }

    pub fn name(&self) -> Arc<str> {
        Arc::clone(&self.reporter.pool)
    }

    /// Why the item must go, judging by the pool's own records. Safe to call under a lock.
    #[inline]
    pub fn outdated(&self, entry: &Entry<T>) -> Option<Retirement> {
        if entry.generation != self.generation.load(Acquire) {
            Some(Retirement::Invalidated)
        } else if self.exchange.clock.now() >= entry.expires_at {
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

    /// Starts the item's idle time afresh.
    #[inline]
    pub fn refresh(&self, entry: &mut Entry<T>) {
        entry.stale_at = self.exchange.clock.now().plus(self.stale_after);
    }

    /// Lets `decide` change the target, and carries out and reports what it decides.
    pub fn try_resize<E>(
        &self,
        decide: impl FnOnce(&mut Control, Duration) -> Result<Option<Change>, E>,
    ) -> Result<(), E> {
        let mut control = self.control.lock();
        let now = self.exchange.clock.advance().uptime();
        let Some(Change {
            from,
            to,
            reason,
            is_step,
        }) = decide(&mut control, now)?
        else {
            return Ok(());
        };
        let at = SystemTime::now();
        let change = TargetChange {
            from,
            to,
            reason,
            at,
        };
        control.remember(change);
        // Under the lock, or two changes could reach the exchange in the wrong order.
        let hold = is_step && self.config.lock_when_scaling && control.can_grow();
        let wakeups = self.exchange.set_target(to, hold);
        drop(control);
        drop(wakeups);
        self.reporter.event(Event::TargetChanged(change));
        Ok(())
    }

    pub fn resize(&self, decide: impl FnOnce(&mut Control, Duration) -> Option<Change>) {
        let Ok(()) = self.try_resize(|control, now| Ok::<_, Infallible>(decide(control, now)));
    }

    pub fn publish_metrics(&self) {
        #[cfg(feature = "metrics")]
        self.reporter.meter.publish(&self.status());
    }

    pub fn status(&self) -> Status {
        let control = self.control.lock();
        let census = self.exchange.census();
        let (bounds, totals) = (control.sizer.bounds(), control.totals);
        let evidence = control.sizer.evidence();
        let room = bounds
            .max
            .saturating_sub(control.sizer.target().max(census.in_use));
        Status {
            size: census.size,
            idle: census.idle,
            in_use: census.in_use,
            in_upkeep: census.size - census.idle - census.in_use - census.set_aside,
            set_aside: census.set_aside,
            creating: control.creating,
            waiting: census.waiting,
            target: control.sizer.target(),
            reason: control.sizer.reason(),
            mode: control.sizer.mode(),
            limit: evidence.limit,
            held_back: if evidence.is_holding_back {
                census.waiting.min(room)
            } else {
                0
            },
            experiment: evidence.experiment,
            min_capacity: bounds.min,
            initial_capacity: bounds.initial,
            max_capacity: bounds.max,
            acquired: census.leases,
            timeouts: totals.timeouts,
            overloads: totals.overloads,
            created: totals.created,
            destroyed: totals.destroyed,
            create_failures: totals.create_failures,
            check_failures: totals.check_failures,
            logs_dropped: self
                .reporter
                .logger
                .as_ref()
                .map_or(0, Logger::lost_records),
            warm: control.warm,
            closed: self.exchange.is_closed(),
            creation_error: control.creation_error.clone(),
            backpressure: control.backpressure.clone(),
            last_error: control.last_error.clone(),
        }
    }
}

impl<T: Send + 'static> Drop for Shared<T> {
    /// Items are left only if the supervisor's runtime went first, so `destroy` cannot be run.
    fn drop(&mut self) {
        for entry in self.exchange.drain() {
            let _ = contain(|| drop(entry));
        }
    }
}
