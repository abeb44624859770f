//! Waiting for room: one state machine for items and batches, on tasks and on threads.

use std::fmt;
use std::future::poll_fn;
use std::ops::Deref;
use std::task::{Context, Poll};

use super::buffer::{Items, One};
use super::level::PushMode;
use super::shared::Shared;
use crate::queue::error::PushError;
use crate::queue::wait_list::{Waiter, WaiterId};

/// A request for room for `count` items, in a borrowed or an owned [`Shared`]. Dropping it passes
/// its position, or its room, to the next producer.
pub(super) struct Reservation<T, P: Deref<Target = Shared<T>>> {
    shared: P,
    level: usize,
    count: usize,
    id: Option<WaiterId>,
    /// Whether `poll` has been ready. Until then, `id` may still be waiting.
    granted: bool,
}

impl<T, P: Deref<Target = Shared<T>>> Reservation<T, P> {
    pub fn new(shared: P, level: usize, count: usize) -> Self {
        Self {
            shared,
            level,
            count,
            id: None,
            granted: false,
        }
    }

    /// Whether it is waiting for room, or holds it.
    pub fn has_begun(&self) -> bool {
        self.id.is_some()
    }

    /// Ready once `push` would not find the queue full.
    pub fn poll(&mut self, cx: &Context) -> Poll<()> {
        let (waker, needs) = (cx.waker(), self.count);
        let room = self.shared.with_level(self.level, |level, wakeups| {
            level.poll_reserve(&mut self.id, Waiter { waker, needs }, wakeups)
        });
        self.granted = room.is_ready();
        room
    }

    pub fn granted(&mut self) -> impl Future<Output = ()> {
        poll_fn(|cx| self.poll(cx))
    }

    /// Pushes `count` items, into the reserved room if it has been granted.
    pub fn push<I: Items<T>>(&mut self, value: I::Value) -> Result<(), PushError<I::Value>> {
        debug_assert_eq!(I::count(&value), self.count);
        let mode = match self.id.take_if(|_| self.granted) {
            Some(_) => PushMode::Reserved,
            None => PushMode::Try,
        };
        self.granted = false;
        self.shared.push::<I>(self.level, value, mode)
    }

    /// Ends a wait: pushes if the room was granted, and otherwise reports the timeout.
    pub fn finish<I: Items<T>>(mut self, value: I::Value) -> Result<(), PushError<I::Value>> {
        if self.granted {
            return self.push::<I>(value);
        }
        self.shared.with_level(self.level, |level, _| {
            Err(level.refuse(self.count, PushError::Timeout(value)))
        })
    }

    pub fn release(&mut self) {
        self.granted = false;
        if let Some(id) = self.id.take() {
            self.shared.with_level(self.level, |level, wakeups| {
                level.release(id, self.count, wakeups);
            });
        }
    }
}

impl<T, P: Deref<Target = Shared<T>>> Drop for Reservation<T, P> {
    fn drop(&mut self) {
        self.release();
    }
}

/// Room for one item, from [`Queue::reserve`](super::Queue::reserve). Dropping it passes the room
/// to the next producer.
#[must_use = "the room is given up when the permit is dropped"]
pub struct Permit<'a, T>(pub(super) Reservation<T, &'a Shared<T>>);

impl<T> Permit<'_, T> {
    /// Pushes without waiting. Fails only if the queue is closed.
    pub fn push(mut self, item: T) -> Result<(), PushError<T>> {
        self.0.push::<One>(item)
    }
}

impl<T> fmt::Debug for Permit<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Permit").finish_non_exhaustive()
    }
}
