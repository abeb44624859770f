//! What the tests share.

use std::time::Duration;

use proptest::test_runner::{Config, RngSeed};
use ringpool::queue::{LockFreeQueue, PriorityQueue, PushError, Queue};

/// A wait that only a lost wake-up can outlast.
pub const PATIENCE: Duration = Duration::from_secs(120);

pub fn seeded() -> Config {
    Config {
        cases: 200,
        rng_seed: RngSeed::Fixed(0x5EED),
        failure_persistence: None,
        ..Config::default()
    }
}

pub fn bounded<T: Send + 'static>(max_capacity: usize) -> Queue<T> {
    Queue::builder().max_capacity(max_capacity).build().unwrap()
}

/// A queue that holds `0..max_capacity`.
pub fn full(max_capacity: usize) -> Queue<usize> {
    let queue = bounded(max_capacity);
    queue.try_push_batch((0..max_capacity).collect()).unwrap();
    queue
}

/// Making and feeding a queue, which is all that differs between the kinds.
pub trait Kind<T> {
    fn with_room(items: usize) -> Self;
    fn offer(&self, item: T) -> Result<(), PushError<T>>;
}

impl<T: Send + 'static> Kind<T> for Queue<T> {
    fn with_room(items: usize) -> Self {
        bounded(items)
    }

    fn offer(&self, item: T) -> Result<(), PushError<T>> {
        self.try_push(item)
    }
}

impl<T: Send + 'static> Kind<T> for PriorityQueue<T> {
    fn with_room(items: usize) -> Self {
        Self::builder().max_capacity(items).build().unwrap()
    }

    fn offer(&self, item: T) -> Result<(), PushError<T>> {
        self.try_push(item, 1)
    }
}

impl<T> Kind<T> for LockFreeQueue<T> {
    fn with_room(items: usize) -> Self {
        Self::bounded(items)
    }

    fn offer(&self, item: T) -> Result<(), PushError<T>> {
        self.try_push(item)
    }
}

/// Repeats tests for each shared queue, which they know as `Subject<T>`.
macro_rules! for_each_kind {
    (@ $module:ident, $kind:ident, $($test:item)*) => {
        mod $module {
            use super::*;
            use $crate::support::Kind;

            type Subject<T> = ringpool::queue::$kind<T>;

            $($test)*
        }
    };
    ($($test:item)*) => {
        $crate::support::for_each_kind!(@ plain, Queue, $($test)*);
        $crate::support::for_each_kind!(@ priority, PriorityQueue, $($test)*);
        $crate::support::for_each_kind!(@ lock_free, LockFreeQueue, $($test)*);
    };
}
pub(crate) use for_each_kind;
