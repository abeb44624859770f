//! Spreads threads over a few shards, so that they seldom write to the same cache line.

use std::num::NonZero;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread::available_parallelism;

/// A thread's number, which is never given to another, and selects one of a power of two of shards.
#[derive(Clone, Copy)]
pub(in crate::pool) struct Shard(pub(super) usize);

impl Shard {
    /// How many shards a pool has: enough for a thread a core and as many again.
    pub fn count() -> usize {
        static COUNT: LazyLock<usize> = LazyLock::new(|| {
            let cores = available_parallelism().map_or(1, NonZero::get);
            (cores.clamp(4, 32) * 2).next_power_of_two()
        });
        *COUNT
    }

    #[inline]
    pub fn current() -> Self {
        static NEXT: AtomicUsize = AtomicUsize::new(0);
        thread_local! {
            // It has no destructor, so it can be read even while the thread is being torn down.
            static NUMBER: usize = NEXT.fetch_add(1, Relaxed);
        }
        Self(NUMBER.with(|number| *number))
    }

    /// This thread's element of `shards`, whose length is a power of two.
    #[inline]
    pub fn of<S>(self, shards: &[S]) -> &S {
        &shards[self.0 & (shards.len() - 1)]
    }
}
