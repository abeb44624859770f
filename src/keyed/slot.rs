//! One key's place in the table.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};

use tokio::sync::Notify;

use crate::{AcquireError, Pool};

/// A key's pool, or what its callers get instead.
pub(super) type Built<T> = Result<Pool<T>, AcquireError>;

pub(super) struct Slot<K, T: Send + 'static> {
    pub key: K,
    /// Set by whichever comes first: the end of the build, or the key's removal.
    built: OnceLock<Built<T>>,
    settled: Notify,
    /// Raised only under the table's lock.
    callers: AtomicUsize,
    /// The table's epoch at the latest use.
    last_used: AtomicU64,
}

impl<K, T: Send + 'static> Slot<K, T> {
    pub fn new(key: K) -> Self {
        Self {
            key,
            built: OnceLock::new(),
            settled: Notify::new(),
            callers: AtomicUsize::new(0),
            last_used: AtomicU64::new(0),
        }
    }

    #[inline]
    pub fn pool(&self) -> Option<&Pool<T>> {
        self.built.get()?.as_ref().ok()
    }

    /// Ends the build, unless it has ended, and gives `built` back if so. The caller must then
    /// [`wake`](Self::wake) the others.
    pub fn settle(&self, built: Built<T>) -> Option<Built<T>> {
        self.built.set(built).err()
    }

    pub fn wake(&self) {
        self.settled.notify_waiters();
    }

    /// Waits for the build to end.
    pub async fn built(&self) -> &Built<T> {
        loop {
            // Made before looking, so that it catches a build that ends after the look.
            let settled = self.settled.notified();
            if let Some(built) = self.built.get() {
                return built;
            }
            settled.await;
        }
    }

    #[inline]
    pub fn last_used(&self) -> u64 {
        self.last_used.load(Relaxed)
    }

    #[inline]
    pub fn mark_used(&self, epoch: u64) {
        // Only a change is written, so that a busy key's slot stays in every core's cache.
        if self.last_used() != epoch {
            self.last_used.store(epoch, Relaxed);
        }
    }

    /// Exact under the table's write lock, and otherwise a hint.
    pub fn is_in_use(&self) -> bool {
        // In this order, because a caller leaves only after its lease is counted.
        self.callers.load(Acquire) > 0 || self.pool().is_some_and(Pool::has_leases)
    }
}

/// Keeps a key from being evicted while somebody builds its pool or waits for an item.
pub(super) struct Caller<K, T: Send + 'static> {
    pub slot: Arc<Slot<K, T>>,
}

impl<K, T: Send + 'static> Caller<K, T> {
    /// For holders of the table's lock.
    pub fn enter(slot: &Arc<Slot<K, T>>) -> Self {
        slot.callers.fetch_add(1, Relaxed);
        let slot = Arc::clone(slot);
        Self { slot }
    }
}

impl<K, T: Send + 'static> Drop for Caller<K, T> {
    fn drop(&mut self) {
        self.slot.callers.fetch_sub(1, Release);
    }
}
