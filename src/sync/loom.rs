//! Loom's primitives, with the interfaces of the real ones.
//!
//! Loom cannot see into crossbeam, so each of its types has a stand-in that orders memory no more
//! strongly than the real one promises to.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::time::Duration;

pub(crate) use loom::sync::MutexGuard;
use loom::sync::atomic::AtomicUsize;
pub(crate) use loom::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, fence};

pub(crate) type SpinLock<T> = Mutex<T>;

pub(crate) struct Mutex<T>(loom::sync::Mutex<T>);

impl<T> Mutex<T> {
    pub fn new(value: T) -> Self {
        Self(loom::sync::Mutex::new(value))
    }

    pub fn lock(&self) -> MutexGuard<'_, T> {
        self.0.lock().unwrap()
    }

    pub fn count_step(&self) {}
}

pub(crate) struct AtomicCell<T>(Mutex<T>);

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

pub(crate) struct SegQueue<T> {
    /// Read without the lock, which would give the reader an ordering that the real queue does not.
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

    pub fn is_empty(&self) -> bool {
        self.len.load(Relaxed) == 0
    }
}

/// The models hold too few items to fill it.
pub(crate) struct ArrayQueue<T>(SegQueue<T>);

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

pub(super) struct Parker(loom::sync::Notify);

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
