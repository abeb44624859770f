//! The real primitives. `loom.rs` has a stand-in for each.

pub(crate) use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, fence};
use std::thread::{self, Thread};
use std::time::Duration;

pub(crate) use crossbeam_queue::{ArrayQueue, SegQueue};
pub(crate) use crossbeam_utils::atomic::AtomicCell;
pub(crate) use parking_lot::{Mutex, MutexGuard};

pub(crate) use super::spin_lock::SpinLock;

/// Parks the thread that made it, until another thread unparks it.
pub(super) struct Parker(Thread);

impl Parker {
    pub fn new() -> Self {
        Self(thread::current())
    }

    /// May return early. Returns at once if `unpark` came first.
    pub fn park(&self, timeout: Option<Duration>) {
        timeout.map_or_else(thread::park, thread::park_timeout);
    }

    pub fn unpark(&self) {
        self.0.unpark();
    }
}
