//! The pools that have lost their key, until their last item is destroyed.

use std::sync::Arc;

use parking_lot::Mutex;
use slab::Slab;

use super::background;
use super::totals::Totals;
use crate::Pool;

/// Locked after the table, if that is. No pool is called or dropped under this lock.
pub(super) struct Closing<T: Send + 'static>(Mutex<State<T>>);

struct State<T: Send + 'static> {
    pools: Slab<Pool<T>>,
    /// The counters of the pools that have gone, so that no sum ever falls.
    closed: Totals,
}

impl<T: Send + 'static> Closing<T> {
    pub fn new() -> Arc<Self> {
        Arc::new(Self(Mutex::new(State {
            pools: Slab::new(),
            closed: Totals::default(),
        })))
    }

    pub fn add(self: &Arc<Self>, pool: &Pool<T>) -> ClosingPool<T> {
        ClosingPool {
            index: self.0.lock().pools.insert(pool.clone()),
            pool: pool.clone(),
            list: Arc::clone(self),
        }
    }

    /// The pools that are still closing, and the counters of all earlier ones.
    pub fn snapshot(&self) -> (Vec<Pool<T>>, Totals) {
        let state = self.0.lock();
        let pools = state.pools.iter().map(|(_, pool)| pool.clone());
        (pools.collect(), state.closed)
    }
}

/// A pool's entry in the list, which ends when this is dropped.
pub(super) struct ClosingPool<T: Send + 'static> {
    index: usize,
    pool: Pool<T>,
    list: Arc<Closing<T>>,
}

impl<T: Send + 'static> ClosingPool<T> {
    /// Closes the pool now, and sees that through in the background.
    pub fn close(self) {
        self.pool.start_closing();
        background::spawn(async move { self.pool.close().await });
    }
}

impl<T: Send + 'static> Drop for ClosingPool<T> {
    fn drop(&mut self) {
        let counters = Totals::of(&self.pool.status()).counters();
        let mut state = self.list.0.lock();
        state.closed.add(&counters);
        // Not the last handle, since `self` has one.
        state.pools.remove(self.index);
    }
}
