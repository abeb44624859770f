//! Where items change hands: between borrowers, waiters and the supervisor.
//!
//! While the [gate](gate) is open, taking and returning an item touch only the [idle store](idle).
//! Everything else happens in the [ledger](ledger), under one lock. No user code runs here: no
//! manager is called and no item is dropped.

mod borrowing;
mod gate;
mod idle;
mod ledger;
mod line;
#[cfg(all(test, ringpool_loom))]
mod loom_tests;
mod shard;
mod sync;
mod upkeep;
mod wakeups;

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_utils::CachePadded;
use tokio::sync::Notify;

pub(super) use self::borrowing::{Arrival, Joined, Waited};
use self::gate::{Detours, Gate};
use self::idle::Idle;
use self::ledger::{Ledger, Locked};
pub(super) use self::line::{Expiry, Outcome, Place, Turn};
pub(super) use self::shard::Shard;
use self::sync::Mutex;
pub(super) use self::upkeep::{Census, Chore, Occasion, Watch};
use self::wakeups::Wakeups;
use super::clock::Clock;
use super::entry::Entry;

pub(super) struct Exchange<T> {
    gate: Gate,
    idle: Idle<T>,
    pub clock: Clock,
    /// Taken after the pool's `control` lock, if that is held, and before the clock's.
    ledger: CachePadded<Mutex<Ledger<T>>>,
    /// Rung when there is work for the supervisor.
    pub bell: Notify,
    closing: Notify,
    /// Whether a busy item may be taken out for its periodic check. Only one is out at a time.
    may_check: AtomicBool,
    max_waiters: usize,
}

impl<T> Exchange<T> {
    /// `shards` is a power of two.
    pub fn new(shards: usize, target: usize, max_waiters: usize) -> Self {
        Self {
            gate: Gate::new(Detours::UNATTENDED),
            idle: Idle::new(shards),
            clock: Clock::new(),
            ledger: CachePadded::new(Mutex::new(Ledger::new(target))),
            bell: Notify::new(),
            closing: Notify::new(),
            may_check: AtomicBool::new(true),
            max_waiters,
        }
    }

    pub fn is_closed(&self) -> bool {
        self.gate.detours().contains(Detours::CLOSED)
    }

    pub async fn closed(&self) {
        let closing = self.closing.notified();
        if !self.is_closed() {
            closing.await;
        }
    }

    #[inline]
    pub fn is_stale(&self, entry: &Entry<T>) -> bool {
        self.clock.now() >= entry.stale_at
    }

    pub fn has_waiters(&self) -> bool {
        self.gate.detours().contains(Detours::WAITERS)
    }

    /// Whether it is this item's turn for a periodic check. If so, the caller must queue one.
    #[inline]
    pub fn claim_periodic_check(&self, entry: &Entry<T>) -> bool {
        self.clock.now() >= entry.check_at
            && self.may_check.load(Relaxed)
            && self.may_check.swap(false, Relaxed)
    }

    pub fn allow_periodic_check(&self) {
        self.may_check.store(true, Relaxed);
    }

    #[inline]
    fn locked<R>(&self, change: impl FnOnce(&mut Locked<'_, '_, T>) -> R) -> R {
        self.locked_with(&mut Wakeups::new(&self.bell), change)
    }

    #[inline]
    fn locked_with<R>(
        &self,
        wakeups: &mut Wakeups<'_>,
        change: impl FnOnce(&mut Locked<'_, '_, T>) -> R,
    ) -> R {
        change(&mut Locked {
            exchange: self,
            ledger: &mut self.ledger.lock(),
            wakeups,
        })
    }
}
