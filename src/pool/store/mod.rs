//! Holds a pool's items, and moves them between borrowers, waiters and the supervisor.
//!
//! While no state flag is set, taking and returning an item touch only the lock-free
//! [idle queue](idle). Everything else goes through [`Store::lock`] to the [state](state), and the
//! flags are a summary of that state, written under its lock. No user code runs here: no manager is
//! called and no item is dropped.
//!
//! A return races with a caller who is about to wait. The returner adds its item to the idle queue
//! and then reads the flags; the waiter sets a flag and then searches the idle queue. At least one
//! sees the other, so no caller sleeps beside an idle item.
//!
//! A few steps of a contended acquire are `#[inline(always)]`. The compiler would leave them as
//! calls, which costs `benches/pool.rs` about 6%.

mod idle;
mod job_queue;
#[cfg(all(test, ringpool_loom))]
mod loom_tests;
mod shard;
mod state;
mod timeout;
mod wait_queue;
mod waiter;

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::task::{Poll, Waker, ready};

use crossbeam_utils::CachePadded;
use tokio::sync::Notify;

use self::idle::IdleQueue;
pub(super) use self::job_queue::{CheckReason, Job};
pub(super) use self::shard::Shard;
pub(super) use self::state::Counts;
use self::state::{Locked, State};
pub(super) use self::timeout::Timeout;
pub(super) use self::waiter::{Outcome, Waiter};
use super::clock::Clock;
use super::entry::Entry;
use crate::sync::{AtomicU8, Mutex};

/// Callers wait: nobody may overtake them, and a returned item is theirs.
const WAITERS: u8 = 1;
/// More items are active than the target allows: a returned one is set aside.
const SURPLUS: u8 = 1 << 1;
/// New callers must wait until the pool has grown, as `lock_when_scaling` asks.
const HELD: u8 = 1 << 2;
/// The supervisor is asleep or stopped, so the clock is behind.
const UNSUPERVISED: u8 = 1 << 3;
const CLOSED: u8 = 1 << 4;

/// A list that has emptied keeps room for this many.
const KEPT_CAPACITY: usize = 256;

pub(super) struct Store<T> {
    flags: AtomicU8,
    idle: IdleQueue<T>,
    pub clock: Clock,
    /// Locked after the pool's `Control`, if that is, and before the clock.
    state: CachePadded<Mutex<State<T>>>,
    /// Notified when there is work for the supervisor.
    pub work: Notify,
    closing: Notify,
    /// Whether a busy item may be taken for its periodic check. Only one is at a time.
    may_check: AtomicBool,
}

impl<T> Store<T> {
    /// `expected` is the most items that it is likely to hold.
    pub fn new(expected: usize, target: usize, max_waiters: usize) -> Self {
        Self {
            flags: AtomicU8::new(UNSUPERVISED),
            idle: IdleQueue::new(expected),
            clock: Clock::new(),
            state: CachePadded::new(Mutex::new(State::new(target, max_waiters))),
            work: Notify::new(),
            closing: Notify::new(),
            may_check: AtomicBool::new(true),
        }
    }

    #[inline]
    pub fn lock(&self) -> Locked<'_, T> {
        Locked::new(self)
    }

    /// The fast path of an acquire. The item may be stale.
    #[inline]
    pub fn take(&self, shard: Shard) -> Option<Entry<T>> {
        (self.flags() == 0).then(|| self.idle.take(shard))?
    }

    /// [`take`](Self::take), which also wakes a supervisor that is asleep. Its flag would otherwise
    /// make a waiter of the first caller after every quiet spell.
    #[inline]
    pub fn take_or_wake(&self, shard: Shard) -> Option<Entry<T>> {
        match self.flags() {
            0 => self.idle.take(shard),
            UNSUPERVISED => self.wake_and_take(shard),
            _ => None,
        }
    }

    #[cold]
    fn wake_and_take(&self, shard: Shard) -> Option<Entry<T>> {
        self.lock().catch_up_clock();
        self.take(shard)
    }

    /// Queues the waiter unless it is queued already, and collects its outcome once there is one.
    /// Only the queueing takes the store's lock.
    #[inline]
    pub fn poll_waiter(&self, waiter: &mut Waiter<T>, waker: &Waker) -> Poll<Outcome<T>> {
        if !waiter.is_queued
            && let Err(refusal) = self.lock().enqueue(waiter)
        {
            return Poll::Ready(refusal);
        }
        let outcome = ready!(waiter.slot.poll(waker));
        waiter.is_queued = false;
        if let Outcome::Item(_) = outcome {
            self.idle.count_collected(Shard::current());
        }
        Poll::Ready(outcome)
    }

    /// Takes the waiter out of the queue, if it is there.
    #[inline]
    pub fn cancel_waiter(&self, waiter: &mut Waiter<T>) {
        if waiter.is_queued {
            self.lock().cancel_waiter(waiter);
        }
    }

    /// Takes back a lent item that needs no job. This is the fast path of a return.
    #[inline]
    pub fn release(&self, shard: Shard, entry: Entry<T>) {
        if self.flags() != 0 {
            return self.release_locked(entry);
        }
        self.idle.put(shard, entry);
        // Whoever has set a flag since the first look may have missed the item.
        if self.flags() != 0 {
            self.lock().recheck_idle();
        }
    }

    #[inline(never)]
    fn release_locked(&self, entry: Entry<T>) {
        let for_waiter = self.lock().release(entry);
        if let Some((slot, entry)) = for_waiter
            && let Err(entry) = slot.send(entry)
        {
            self.lock().pass_on(entry);
        }
    }

    /// Gives the idle queue a power of two of shards, unless it has them. Under the lock, so that
    /// a search either sees them, or has set its flag before anybody can return an item to one.
    pub fn add_shards(&self, shards: usize) {
        if !self.has_shards() {
            let _locked = self.lock();
            self.idle.add_shards(shards);
        }
    }

    pub fn has_shards(&self) -> bool {
        self.idle.has_shards()
    }

    /// Advances the clock if no supervisor is doing so.
    #[inline]
    pub fn catch_up_clock(&self) {
        if self.flags() & UNSUPERVISED != 0 {
            self.clock.advance();
        }
    }

    #[inline]
    pub fn count_lease(&self, shard: Shard) {
        self.idle.count_lease(shard);
    }

    #[inline]
    pub fn is_stale(&self, entry: &Entry<T>) -> bool {
        self.clock.now() >= entry.stale_at
    }

    /// Whether this item's periodic check is due and may begin. If so, the caller must submit it.
    #[inline]
    pub fn claim_periodic_check(&self, entry: &Entry<T>) -> bool {
        self.clock.now() >= entry.check_at
            && self.may_check.load(Relaxed)
            && self.may_check.swap(false, Relaxed)
    }

    pub fn allow_periodic_check(&self) {
        self.may_check.store(true, Relaxed);
    }

    /// Whether the pool has no supervisor. If so, the caller must start one.
    #[inline]
    pub fn claim_supervisor(&self) -> bool {
        self.flags() & UNSUPERVISED != 0 && self.lock().claim_supervisor()
    }

    #[inline]
    pub fn has_waiters(&self) -> bool {
        self.flags() & WAITERS != 0
    }

    /// Fails every waiter, and sets every item aside, now or when it returns.
    pub fn close(&self) {
        self.lock().close();
        self.closing.notify_waiters();
    }

    pub fn is_closed(&self) -> bool {
        self.flags() & CLOSED != 0
    }

    pub async fn closed(&self) {
        let closing = self.closing.notified();
        if !self.is_closed() {
            closing.await;
        }
    }

    #[inline]
    fn flags(&self) -> u8 {
        self.flags.load(Acquire)
    }
}
