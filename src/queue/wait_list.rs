//! Waiting callers, in order of arrival.

use std::collections::BTreeMap;
use std::task::{Poll, Waker};

use crate::sync::Wakeups;

/// Names a waiter, and orders it by arrival. One that has left the [`WaitList`] has been woken.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct WaiterId(u64);

/// One caller's request to be woken.
#[derive(Clone, Copy)]
pub(super) struct Waiter<'a> {
    pub waker: &'a Waker,
    /// How many items, or how much room, it takes once woken.
    pub needs: usize,
}

pub(super) struct WaitList {
    waiters: BTreeMap<WaiterId, (Waker, usize)>,
    last_id: u64,
}

impl WaitList {
    pub const fn new() -> Self {
        Self {
            waiters: BTreeMap::new(),
            last_id: 0,
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.waiters.is_empty()
    }

    pub fn contains(&self, id: WaiterId) -> bool {
        self.waiters.contains_key(&id)
    }

    pub fn next_id(&mut self) -> WaiterId {
        self.last_id += 1;
        WaiterId(self.last_id)
    }

    /// Adds a waiter. One that already has an id gets its old position.
    pub fn insert(&mut self, id: &mut Option<WaiterId>, waiter: Waiter, wakeups: &mut Wakeups) {
        let id = *id.get_or_insert_with(|| self.next_id());
        let entry = (waiter.waker.clone(), waiter.needs);
        if let Some((replaced, _)) = self.waiters.insert(id, entry) {
            wakeups.discard(replaced);
        }
    }

    /// Returns false if the waiter had been woken already.
    pub fn remove(&mut self, id: WaiterId, wakeups: &mut Wakeups) -> bool {
        let entry = self.waiters.remove(&id);
        entry.map(|(waker, _)| wakeups.discard(waker)).is_some()
    }

    /// Adds the waiter if `poll` is pending, and otherwise removes it and clears its id.
    pub fn wait_if_pending<R>(
        &mut self,
        poll: Poll<R>,
        id: &mut Option<WaiterId>,
        waiter: Waiter,
        wakeups: &mut Wakeups,
    ) -> Poll<R> {
        if poll.is_pending() {
            self.insert(id, waiter, wakeups);
        } else if let Some(id) = id.take() {
            self.remove(id, wakeups);
        }
        poll
    }

    /// Removes a consumer that took no item. If it had been woken, the next one is woken instead.
    pub fn cancel(&mut self, id: WaiterId, wakeups: &mut Wakeups) {
        if !self.remove(id, wakeups) {
            self.wake(1, wakeups);
        }
    }

    /// Wakes waiters from the front while `available` covers their needs. Returns the needs' sum.
    pub fn wake(&mut self, available: usize, wakeups: &mut Wakeups) -> usize {
        let mut left = available;
        while left > 0
            && let Some(first) = self.waiters.first_entry()
            && first.get().1 <= left
        {
            let (waker, needs) = first.remove();
            left -= needs;
            wakeups.push(waker);
        }
        available - left
    }

    pub fn wake_all(&mut self, wakeups: &mut Wakeups) {
        let waiters = std::mem::take(&mut self.waiters);
        wakeups.extend(waiters.into_values().map(|(waker, _)| waker));
    }
}
