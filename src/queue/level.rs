//! One first-in, first-out line of items, with the callers that wait on it.
//!
//! Producers are served in order: room that comes free is set aside for the first in line before
//! it is woken, so a large batch cannot be starved by single pushes. Nothing is set aside for
//! consumers: each new item wakes one, which then takes whatever it finds.

use std::task::Poll;

use super::PushError;
use super::buffer::Buffer;
use super::wait_list::{Sleeper, Ticket, WaitList, Wakeups};

/// What one push carries: an item, or a batch of them.
pub(super) trait Load<T> {
    type Value;
    /// The items that made way, for the caller to drop once it has released the lock.
    type Evicted: Default;

    fn count(value: &Self::Value) -> usize;
    fn store(value: Self::Value, buffer: &mut Buffer<T>);
    fn evict(count: usize, buffer: &mut Buffer<T>) -> Self::Evicted;
}

pub(super) struct One;

impl<T> Load<T> for One {
    type Value = T;
    type Evicted = Option<T>;

    fn count(_: &T) -> usize {
        1
    }

    #[inline]
    fn store(item: T, buffer: &mut Buffer<T>) {
        buffer.push(item);
    }

    fn evict(_: usize, buffer: &mut Buffer<T>) -> Option<T> {
        buffer.evict()
    }
}

pub(super) struct Batch;

impl<T> Load<T> for Batch {
    type Value = Vec<T>;
    type Evicted = Vec<T>;

    fn count(batch: &Vec<T>) -> usize {
        batch.len()
    }

    fn store(batch: Vec<T>, buffer: &mut Buffer<T>) {
        buffer.push_batch(batch);
    }

    fn evict(count: usize, buffer: &mut Buffer<T>) -> Vec<T> {
        buffer.evict_batch(count)
    }
}

/// On what terms a push asks for room.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Terms {
    /// Now or never.
    Immediate,
    /// The caller will wait if the level is full, so that is no refusal.
    Patient,
    /// The room has been set aside.
    Reserved,
}

pub(super) struct Level<T> {
    pub buffer: Buffer<T>,
    /// Consumers of this level alone.
    pub consumers: WaitList,
    /// Each weighs the room that it needs. Empty when closed or dropping the oldest.
    producers: WaitList,
    /// Room set aside for tickets that have left `producers`. While open, within `buffer.room()`.
    reserved: usize,
    drop_oldest: bool,
    closed: bool,
}

impl<T> Level<T> {
    pub fn new(buffer: Buffer<T>, drop_oldest: bool) -> Self {
        Self {
            buffer,
            consumers: WaitList::new(),
            producers: WaitList::new(),
            reserved: 0,
            drop_oldest,
            closed: false,
        }
    }

    #[inline]
    pub fn has_items(&self) -> bool {
        !self.buffer.items().is_empty()
    }

    #[inline]
    pub fn has_producers(&self) -> bool {
        !self.producers.is_empty()
    }

    /// Whether `push` would accept this many items with nobody to wake and nothing to evict.
    #[inline]
    pub fn only_has_to_store(&self, count: usize) -> bool {
        !self.closed && self.consumers.is_empty() && count <= self.room_for_newcomers()
    }

    pub fn is_closed(&self) -> bool {
        self.closed
    }

    pub fn close(&mut self, due: &mut Wakeups) {
        self.closed = true;
        self.producers.wake_all(due);
        self.consumers.wake_all(due);
    }

    pub fn push<L: Load<T>>(
        &mut self,
        value: L::Value,
        terms: Terms,
        due: &mut Wakeups,
    ) -> Result<L::Evicted, PushError<L::Value>> {
        let count = L::count(&value);
        let mut evicted = L::Evicted::default();
        if self.closed {
            self.buffer.count_refused(count);
            return Err(PushError::Closed(value));
        } else if terms == Terms::Reserved {
            self.reserved -= count;
        } else if count > self.room_for_newcomers() {
            if !self.drop_oldest || count > self.buffer.max_capacity() {
                return Err(self.refuse(value, count, terms));
            }
            evicted = L::evict(count - self.buffer.room(), &mut self.buffer);
        }
        L::store(value, &mut self.buffer);
        self.consumers.wake(count, due);
        Ok(evicted)
    }

    fn refuse<V>(&mut self, item: V, count: usize, terms: Terms) -> PushError<V> {
        let max_capacity = self.buffer.max_capacity();
        if count > max_capacity {
            self.buffer.count_refused(count);
            return PushError::TooLarge { item, max_capacity };
        }
        if terms == Terms::Immediate {
            self.buffer.count_refused(count);
        }
        PushError::Full(item)
    }

    /// Takes items out with `remove`, and passes the room to waiting producers.
    pub fn take<R>(&mut self, remove: impl FnOnce(&mut Buffer<T>) -> R, due: &mut Wakeups) -> R {
        let removed = remove(&mut self.buffer);
        self.admit_producers(due);
        removed
    }

    /// Ready once a push would not have to wait. If `ticket` is then set, room is reserved for it.
    pub fn poll_room(
        &mut self,
        ticket: &mut Option<Ticket>,
        sleeper: Sleeper<'_>,
        due: &mut Wakeups,
    ) -> Poll<()> {
        match *ticket {
            _ if self.closed || self.drop_oldest => Poll::Ready(()),
            Some(ticket) if !self.producers.contains(ticket) => Poll::Ready(()),
            None if sleeper.weight <= self.room_for_newcomers() => {
                self.reserved += sleeper.weight;
                *ticket = Some(self.producers.issue());
                Poll::Ready(())
            }
            _ => {
                self.producers.join(ticket, sleeper, due);
                Poll::Pending
            }
        }
    }

    /// Gives up a place in line, or the room reserved for it.
    pub fn release_room(&mut self, ticket: Ticket, count: usize, due: &mut Wakeups) {
        if self.closed {
            return;
        }
        if !self.producers.leave(ticket, due) {
            self.reserved -= count;
        }
        // Also when nothing was reserved: a batch may have held up smaller pushes behind it.
        self.admit_producers(due);
    }

    #[inline]
    fn room_for_newcomers(&self) -> usize {
        if self.producers.is_empty() {
            self.buffer.room() - self.reserved
        } else {
            0
        }
    }

    fn admit_producers(&mut self, due: &mut Wakeups) {
        if self.has_producers() {
            self.reserved += self.producers.wake(self.buffer.room() - self.reserved, due);
        }
    }
}
