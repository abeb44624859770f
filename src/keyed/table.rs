//! The keys: finding, adding and removing them.

use std::borrow::Borrow;
use std::collections::HashMap;
use std::hash::Hash;
use std::mem;
use std::panic::Location;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, PoisonError};

use crossbeam_utils::sync::{ShardedLock, ShardedLockReadGuard, ShardedLockWriteGuard};

use super::Key;
use super::candidates::Candidates;
use super::closing::{Closing, ClosingPool};
use super::slot::{Caller, Slot};
use super::totals::Totals;
use crate::{AcquireError, Lease, Pool};

pub(super) struct Table<K, T: Send + 'static> {
    pub name: Arc<str>,
    max_keys: usize,
    /// Readers are spread over several locks by thread. It is taken before any of a pool's locks. The
    /// only user code that runs under it is a key's `Hash` and `Eq`, and `Manager::is_broken`.
    state: ShardedLock<State<K, T>>,
    closing: Arc<Closing<T>>,
    /// Orders uses without a clock read: it advances with each new key and each sweep.
    epoch: AtomicU64,
    candidates: Candidates<K, T>,
    refused: AtomicU64,
    build_failures: AtomicU64,
}

struct State<K, T: Send + 'static> {
    /// With the default hasher, which withstands keys that were chosen to collide.
    slots: HashMap<K, Arc<Slot<K, T>>>,
    evicted: u64,
    closed: bool,
}

pub(super) enum Lookup<K, T: Send + 'static> {
    Lent(Lease<T>),
    /// The key is there, but an item is not at hand.
    Entered(Caller<K, T>),
    Missing,
}

pub(super) enum Entry<K, T: Send + 'static> {
    Existing(Caller<K, T>),
    /// This caller must build the pool.
    New(Caller<K, T>),
}

/// How many keys there are, and what has become of others.
#[derive(Clone, Copy, Debug)]
#[cfg_attr(not(any(feature = "admin", feature = "metrics")), allow(dead_code))]
pub(crate) struct KeyCounts {
    pub keys: usize,
    pub max_keys: usize,
    /// Dropped for being unused.
    pub evicted: u64,
    /// Acquires refused at the limit.
    pub refused: u64,
    pub build_failures: u64,
}

/// Every pool that the table has had, each exactly once.
pub(super) struct Snapshot<T: Send + 'static> {
    /// Open or closing.
    pub pools: Vec<Pool<T>>,
    /// Of those that have closed.
    pub earlier: Totals,
}

impl<K: Key, T: Send + 'static> Table<K, T> {
    pub fn new(name: Arc<str>, max_keys: usize) -> Self {
        Self {
            name,
            max_keys,
            state: ShardedLock::new(State {
                slots: HashMap::new(),
                evicted: 0,
                closed: false,
            }),
            closing: Closing::new(),
            epoch: AtomicU64::new(0),
            candidates: Candidates::new(),
            refused: AtomicU64::new(0),
            build_failures: AtomicU64::new(0),
        }
    }

    /// The fast path. Lending under the lock spares a busy key's callers from sharing a reference
    /// count.
    #[inline]
    pub fn look_up<Q>(&self, key: &Q, site: &'static Location<'static>) -> Lookup<K, T>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        let state = self.read();
        let Some(slot) = state.slots.get(key) else {
            return Lookup::Missing;
        };
        slot.mark_used(self.epoch.load(Relaxed));
        match slot.pool().and_then(|pool| pool.lend_idle(site)) {
            Some(lease) => Lookup::Lent(lease),
            None => Lookup::Entered(Caller::enter(slot)),
        }
    }

    /// Enters the key's slot, after adding one if there is none.
    pub fn enter(&self, key: K) -> Result<Entry<K, T>, AcquireError> {
        let new = Arc::new(Slot::new(key.clone()));
        let (mut unused, mut is_last_try) = (None::<Arc<Slot<K, T>>>, false);
        loop {
            let mut state = self.write();
            if state.closed {
                return Err(self.closed_error());
            }
            if let Some(slot) = state.slots.get(&key) {
                return Ok(Entry::Existing(Caller::enter(slot)));
            }
            // Under the same lock as the insertion, so that no other key takes the room.
            let evicted = match &unused {
                Some(slot) if state.slots.len() >= self.max_keys => self.evict(&mut state, slot),
                _ => None,
            };
            if state.slots.len() < self.max_keys {
                new.mark_used(self.epoch.fetch_add(1, Relaxed));
                let caller = Caller::enter(&new);
                state.slots.insert(key, new);
                drop(state);
                evicted.into_iter().for_each(Removed::close);
                return Ok(Entry::New(caller));
            }
            drop(state);
            if is_last_try {
                return Err(self.refuse());
            }
            // Even with none, another caller may have added this key meanwhile.
            unused = self.candidates.next(|| self.slots());
            is_last_try = unused.is_none();
        }
    }

    /// Frees the key of a pool that could not be built, and gives its callers the error.
    pub fn fail(&self, slot: &Arc<Slot<K, T>>, error: AcquireError) {
        self.build_failures.fetch_add(1, Relaxed);
        let _dropped_unlocked = self.write().unlink(slot);
        slot.settle(Err(error));
    }

    /// Closes the key's pool, and returns it.
    pub fn remove<Q>(&self, key: &Q) -> Option<Pool<T>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        let mut state = self.write();
        let removed = self.retire(state.slots.remove_entry(key)?);
        drop(state);
        let pool = removed.slot.pool().cloned();
        removed.close();
        pool
    }

    /// Evicts a key, unless it is in use or has been since the epoch `cutoff` began.
    pub fn expire(&self, slot: &Arc<Slot<K, T>>, cutoff: u64) {
        let mut state = self.write();
        let is_old = slot.last_used() < cutoff;
        let evicted = is_old.then(|| self.evict(&mut state, slot)).flatten();
        drop(state);
        evicted.into_iter().for_each(Removed::close);
    }

    /// Closes every key's pool, and admits no more keys.
    pub fn close(&self) {
        let mut state = self.write();
        state.closed = true;
        let slots = mem::take(&mut state.slots).into_iter();
        let removed: Vec<_> = slots.map(|entry| self.retire(entry)).collect();
        drop(state);
        removed.into_iter().for_each(Removed::close);
    }

    /// Starts a new epoch, and returns it.
    pub fn advance_epoch(&self) -> u64 {
        self.epoch.fetch_add(1, Relaxed) + 1
    }

    pub fn pool<Q>(&self, key: &Q) -> Option<Pool<T>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.read().slots.get(key)?.pool().cloned()
    }

    pub fn slots(&self) -> Vec<Arc<Slot<K, T>>> {
        self.read().slots.values().cloned().collect()
    }

    pub fn snapshot(&self) -> Snapshot<T> {
        let state = self.read();
        let (mut pools, earlier) = self.closing.snapshot();
        pools.extend(state.slots.values().filter_map(|slot| slot.pool().cloned()));
        Snapshot { pools, earlier }
    }

    pub fn counts(&self) -> KeyCounts {
        let state = self.read();
        KeyCounts {
            keys: state.slots.len(),
            max_keys: self.max_keys,
            evicted: state.evicted,
            refused: self.refused.load(Relaxed),
            build_failures: self.build_failures.load(Relaxed),
        }
    }

    pub fn is_closed(&self) -> bool {
        self.read().closed
    }

    pub fn closed_error(&self) -> AcquireError {
        let pool = Arc::clone(&self.name);
        AcquireError::Closed { pool }
    }

    fn refuse(&self) -> AcquireError {
        self.refused.fetch_add(1, Relaxed);
        AcquireError::TooManyKeys {
            pool: Arc::clone(&self.name),
            max_keys: self.max_keys,
        }
    }

    fn evict(&self, state: &mut State<K, T>, slot: &Arc<Slot<K, T>>) -> Option<Removed<K, T>> {
        if slot.is_in_use() {
            return None;
        }
        let removed = self.retire(state.unlink(slot)?);
        state.evicted += 1;
        Some(removed)
    }

    /// For holders of the write lock, so that a snapshot finds the pool in one list or the other.
    fn retire(&self, (key, slot): (K, Arc<Slot<K, T>>)) -> Removed<K, T> {
        // A pool that is still being built is never used: its callers start again.
        slot.settle(Err(self.closed_error()));
        // Before the unlock, since another caller may then build the next pool at once.
        let pool = slot.pool().inspect(|pool| pool.release_minimum());
        let pool = pool.map(|pool| self.closing.add(pool));
        Removed { key, slot, pool }
    }

    // Only a key's `Hash` or `Eq` can panic under the write lock, which leaves the map usable.
    #[inline]
    fn read(&self) -> ShardedLockReadGuard<'_, State<K, T>> {
        self.state.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn write(&self) -> ShardedLockWriteGuard<'_, State<K, T>> {
        self.state.write().unwrap_or_else(PoisonError::into_inner)
    }
}

impl<K: Key, T: Send + 'static> State<K, T> {
    /// Does nothing if the key has gone, or has another slot by now.
    fn unlink(&mut self, slot: &Arc<Slot<K, T>>) -> Option<(K, Arc<Slot<K, T>>)> {
        let is_current = Arc::ptr_eq(self.slots.get(&slot.key)?, slot);
        is_current.then(|| self.slots.remove_entry(&slot.key))?
    }
}

/// What is left to do, after the unlock, for a key that has left the table.
#[must_use]
struct Removed<K, T: Send + 'static> {
    key: K,
    slot: Arc<Slot<K, T>>,
    pool: Option<ClosingPool<T>>,
}

impl<K, T: Send + 'static> Removed<K, T> {
    fn close(self) {
        self.slot.wake();
        self.pool.into_iter().for_each(ClosingPool::close);
        drop(self.key);
    }
}
