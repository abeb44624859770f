//! The primitives that the exchange is built on: the real ones, or loom's when model checking.

#[cfg(all(test, ringpool_loom))]
pub(super) use model::*;
#[cfg(not(all(test, ringpool_loom)))]
pub(super) use real::*;

#[cfg(not(all(test, ringpool_loom)))]
mod real {
    pub use crossbeam_queue::{ArrayQueue, SegQueue};
    pub use crossbeam_utils::atomic::AtomicCell;
    pub use parking_lot::Mutex;
    pub use std::sync::atomic::{AtomicU8, fence};
}

/// Loom cannot see into crossbeam, so each of its types has a stand-in that orders memory no more
/// strongly than the real one promises to.
#[cfg(all(test, ringpool_loom))]
mod model {
    use std::collections::VecDeque;
    use std::sync::atomic::Ordering::{AcqRel, Acquire};

    use loom::sync::atomic::AtomicUsize;
    pub use loom::sync::atomic::{AtomicU8, fence};

    pub(crate) use crate::loom_mutex::Mutex;

    pub struct AtomicCell<T>(Mutex<T>);

    impl<T: Default> AtomicCell<T> {
        pub fn new(value: T) -> Self {
            Self(Mutex::new(value))
        }

        pub fn swap(&self, value: T) -> T {
            std::mem::replace(&mut self.0.lock(), value)
        }

        pub fn take(&self) -> T {
            self.swap(T::default())
        }
    }

    /// Finding the queue empty is a mere load, as in the real one: it synchronizes with nothing.
    pub struct SegQueue<T> {
        len: AtomicUsize,
        items: Mutex<VecDeque<T>>,
    }

    impl<T> SegQueue<T> {
        pub fn new() -> Self {
            Self {
                len: AtomicUsize::new(0),
                items: Mutex::new(VecDeque::new()),
            }
        }

        pub fn push(&self, item: T) {
            let mut items = self.items.lock();
            items.push_back(item);
            self.len.fetch_add(1, AcqRel);
        }

        pub fn pop(&self) -> Option<T> {
            if self.len() == 0 {
                return None;
            }
            let mut items = self.items.lock();
            let item = items.pop_front()?;
            self.len.fetch_sub(1, AcqRel);
            Some(item)
        }

        pub fn len(&self) -> usize {
            self.len.load(Acquire)
        }
    }

    /// The models hold too few items to fill it.
    pub struct ArrayQueue<T>(SegQueue<T>);

    impl<T> ArrayQueue<T> {
        pub fn new(_capacity: usize) -> Self {
            Self(SegQueue::new())
        }

        pub fn push(&self, item: T) -> Result<(), T> {
            self.0.push(item);
            Ok(())
        }

        pub fn pop(&self) -> Option<T> {
            self.0.pop()
        }

        pub fn len(&self) -> usize {
            self.0.len()
        }
    }
}
