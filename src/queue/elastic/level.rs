//! The items of one priority, with the callers that wait on them.
//!
//! Producers are served in order: room that comes free is reserved for the first waiter before it
//! is woken, so single pushes cannot starve a large batch. Nothing is reserved for consumers: each
//! new item wakes one, which then takes whatever it finds.

use std::task::Poll;

use super::buffer::{Buffer, Items};
use crate::queue::error::PushError;
use crate::queue::wait_list::{WaitList, Waiter, WaiterId};
use crate::sync::Wakeups;

/// How a push gets its room.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum PushMode {
    /// Now or never.
    Try,
    /// The caller waits if the level is full, so that does not count as a refusal.
    WillWait,
    /// It has been reserved.
    Reserved,
}

pub(super) struct Level<T> {
    buffer: Buffer<T>,
    /// Consumers of this level alone.
    consumers: WaitList,
    /// Empty when closed or dropping the oldest.
    producers: WaitList,
    /// Room for producers that have an id but are no longer in `producers`. While the level is
    /// open, at most `buffer.room()`.
    reserved: usize,
    /// The length up to which a push needs no other check. Whatever may close the level, add a
    /// waiter or reserve room sets it to 0, and the next `push` works it out again.
    fast_push_limit: usize,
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
            fast_push_limit: 0,
            drop_oldest,
            closed: false,
        }
    }

    pub fn buffer(&self) -> &Buffer<T> {
        &self.buffer
    }

    pub fn consumers(&mut self) -> &mut WaitList {
        self.fast_push_limit = 0;
        &mut self.consumers
    }

    #[inline]
    pub fn has_items(&self) -> bool {
        !self.buffer.items().is_empty()
    }

    #[inline]
    pub fn has_producers(&self) -> bool {
        !self.producers.is_empty()
    }

    pub fn is_closed(&self) -> bool {
        self.closed
    }

    pub fn close(&mut self, wakeups: &mut Wakeups) {
        self.closed = true;
        self.fast_push_limit = 0;
        self.producers.wake_all(wakeups);
        self.consumers.wake_all(wakeups);
    }

    /// Whether `push` is known to accept this many items, with nobody to wake and nothing to evict.
    #[inline]
    pub fn can_push_fast(&self, count: usize) -> bool {
        let len = self.buffer.items().len();
        len < self.fast_push_limit && count <= self.fast_push_limit - len
    }

    #[inline]
    pub fn push_fast<I: Items<T>>(&mut self, value: I::Value) {
        debug_assert!(!self.closed && self.consumers.is_empty());
        debug_assert!(I::count(&value) <= self.unreserved_room());
        I::store(value, &mut self.buffer);
    }

    /// Pops when there is no producer to wake.
    #[inline]
    pub fn pop_fast(&mut self) -> Option<T> {
        debug_assert!(!self.has_producers());
        self.buffer.pop()
    }

    pub fn push<I: Items<T>>(
        &mut self,
        value: I::Value,
        mode: PushMode,
        wakeups: &mut Wakeups,
    ) -> Result<I::Evicted, PushError<I::Value>> {
        let (count, max_capacity) = (I::count(&value), self.buffer.max_capacity());
        let mut evicted = I::Evicted::default();
        if self.closed {
            return Err(self.refuse(count, PushError::Closed(value)));
        } else if mode == PushMode::Reserved {
            self.reserved -= count;
        } else if count > max_capacity {
            let item = value;
            return Err(self.refuse(count, PushError::TooLarge { item, max_capacity }));
        } else if count > self.unreserved_room() {
            if !self.drop_oldest {
                let refused = if mode == PushMode::Try { count } else { 0 };
                return Err(self.refuse(refused, PushError::Full(value)));
            }
            evicted = I::evict(count - self.buffer.room(), &mut self.buffer);
        }
        I::store(value, &mut self.buffer);
        self.consumers.wake(count, wakeups);
        if self.consumers.is_empty() && !self.has_producers() {
            self.fast_push_limit = max_capacity - self.reserved;
        }
        self.assert_invariants();
        Ok(evicted)
    }

    /// Counts the items that `error` hands back.
    pub fn refuse<V>(&mut self, count: usize, error: PushError<V>) -> PushError<V> {
        self.buffer.count_refused(count);
        error
    }

    /// Takes items out with `remove`, and passes the room to waiting producers.
    pub fn take<R>(
        &mut self,
        remove: impl FnOnce(&mut Buffer<T>) -> R,
        wakeups: &mut Wakeups,
    ) -> R {
        let removed = remove(&mut self.buffer);
        self.wake_producers(wakeups);
        removed
    }

    /// Ready once a push would not have to wait. If `id` is then set, room is reserved for it.
    pub fn poll_reserve(
        &mut self,
        id: &mut Option<WaiterId>,
        waiter: Waiter,
        wakeups: &mut Wakeups,
    ) -> Poll<()> {
        self.fast_push_limit = 0;
        match *id {
            _ if self.closed || self.drop_oldest => Poll::Ready(()),
            Some(id) if !self.producers.contains(id) => Poll::Ready(()),
            None if waiter.needs <= self.unreserved_room() => {
                self.reserved += waiter.needs;
                *id = Some(self.producers.next_id());
                Poll::Ready(())
            }
            _ => {
                self.producers.insert(id, waiter, wakeups);
                Poll::Pending
            }
        }
    }

    /// Removes a waiting producer, or frees the room that was reserved for it.
    pub fn release(&mut self, id: WaiterId, count: usize, wakeups: &mut Wakeups) {
        if self.closed {
            return;
        }
        if !self.producers.remove(id, wakeups) {
            self.reserved -= count;
        }
        // Also when nothing was reserved: a batch may have held up smaller pushes behind it.
        self.wake_producers(wakeups);
    }

    /// What a new producer may take. None while others wait, since it must not overtake them.
    #[inline]
    fn unreserved_room(&self) -> usize {
        if self.has_producers() {
            return 0;
        }
        self.buffer.room() - self.reserved
    }

    fn wake_producers(&mut self, wakeups: &mut Wakeups) {
        if self.has_producers() {
            let room = self.buffer.room() - self.reserved;
            self.reserved += self.producers.wake(room, wakeups);
        }
        self.assert_invariants();
    }

    fn assert_invariants(&self) {
        debug_assert!(self.closed || self.reserved <= self.buffer.room());
        debug_assert!(!(self.has_producers() && (self.closed || self.drop_oldest)));
    }
}
