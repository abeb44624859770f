//! The primitives that the queues are built on: the real ones, or loom's when model checking.

#[cfg(all(test, ringpool_loom))]
pub(super) use model::*;
#[cfg(not(all(test, ringpool_loom)))]
pub(super) use real::*;

/// Declares a function that is `const`, except under loom, whose constructors are not.
macro_rules! const_fn {
    ($(#[$attribute:meta])* $visibility:vis fn $($rest:tt)*) => {
        #[cfg(not(all(test, ringpool_loom)))]
        $(#[$attribute])* $visibility const fn $($rest)*
        #[cfg(all(test, ringpool_loom))]
        $(#[$attribute])* $visibility fn $($rest)*
    };
}
pub(super) use const_fn;

#[cfg(not(all(test, ringpool_loom)))]
mod real {
    use std::thread::{self, Thread};
    use std::time::Duration;

    pub use crossbeam_queue::SegQueue;
    pub use std::sync::atomic::{AtomicBool, AtomicU64, fence};

    pub(in crate::queue) use crate::queue::brief_lock::BriefLock as Mutex;

    /// Puts the thread that made it to sleep, until another thread wakes it.
    pub struct Parker(Thread);

    impl Parker {
        pub fn new() -> Self {
            Self(thread::current())
        }

        /// May return early. Returns at once if `unpark` came first.
        pub fn park(&self, timeout: Option<Duration>) {
            match timeout {
                Some(timeout) => thread::park_timeout(timeout),
                None => thread::park(),
            }
        }

        pub fn unpark(&self) {
            self.0.unpark();
        }
    }
}

#[cfg(all(test, ringpool_loom))]
mod model {
    use std::collections::VecDeque;
    use std::sync::atomic::Ordering::Relaxed;
    use std::time::Duration;

    pub use loom::sync::atomic::{AtomicBool, AtomicU64, fence};

    pub(crate) use crate::loom_mutex::Mutex;

    /// Loom cannot see into crossbeam's queue, so would never switch threads at it.
    pub struct SegQueue<T> {
        items: Mutex<VecDeque<T>>,
        /// Read without the lock, which would lend the caller an ordering that it must not need.
        is_empty: AtomicBool,
    }

    impl<T> SegQueue<T> {
        pub fn new() -> Self {
            Self {
                items: Mutex::new(VecDeque::new()),
                is_empty: AtomicBool::new(true),
            }
        }

        pub fn push(&self, item: T) {
            let mut items = self.items.lock();
            items.push_back(item);
            self.is_empty.store(false, Relaxed);
        }

        pub fn pop(&self) -> Option<T> {
            let mut items = self.items.lock();
            let item = items.pop_front()?;
            self.is_empty.store(items.is_empty(), Relaxed);
            Some(item)
        }

        pub fn is_empty(&self) -> bool {
            self.is_empty.load(Relaxed)
        }
    }

    pub struct Parker(loom::sync::Notify);

    impl Parker {
        pub fn new() -> Self {
            Self(loom::sync::Notify::new())
        }

        pub fn park(&self, timeout: Option<Duration>) {
            assert_eq!(timeout, None, "loom has no clock");
            self.0.wait();
        }

        pub fn unpark(&self) {
            self.0.notify();
        }
    }
}
