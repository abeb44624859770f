//! Sleeping callers, in order of arrival.

use std::collections::BTreeMap;
use std::task::{Poll, Waker};

/// A caller's place in a [`WaitList`]. Once the list no longer has it, the caller has been woken.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Ticket(u64);

/// One caller's request to be woken.
#[derive(Clone, Copy)]
pub(super) struct Sleeper<'a> {
    pub waker: &'a Waker,
    /// How much of a [`WaitList::wake`] budget this caller uses up.
    pub weight: usize,
}

pub(super) struct WaitList {
    sleepers: BTreeMap<Ticket, (Waker, usize)>,
    issued: u64,
}

impl WaitList {
    pub const fn new() -> Self {
        Self {
            sleepers: BTreeMap::new(),
            issued: 0,
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.sleepers.is_empty()
    }

    pub fn contains(&self, ticket: Ticket) -> bool {
        self.sleepers.contains_key(&ticket)
    }

    /// A place behind all those issued so far.
    pub fn issue(&mut self) -> Ticket {
        self.issued += 1;
        Ticket(self.issued)
    }

    /// Joins the list. A caller that already has a ticket keeps its place.
    pub fn join(&mut self, ticket: &mut Option<Ticket>, sleeper: Sleeper<'_>, due: &mut Wakeups) {
        let ticket = *ticket.get_or_insert_with(|| self.issue());
        let entry = (sleeper.waker.clone(), sleeper.weight);
        if let Some((replaced, _)) = self.sleepers.insert(ticket, entry) {
            due.discard(replaced);
        }
    }

    /// Leaves the list. Returns false if the caller had been woken already.
    pub fn leave(&mut self, ticket: Ticket, due: &mut Wakeups) -> bool {
        let entry = self.sleepers.remove(&ticket);
        entry.map(|(waker, _)| due.discard(waker)).is_some()
    }

    /// Joins the list if `poll` is pending, and otherwise leaves it and clears the ticket.
    pub fn stay_while_pending<R>(
        &mut self,
        poll: &Poll<R>,
        ticket: &mut Option<Ticket>,
        sleeper: Sleeper<'_>,
        due: &mut Wakeups,
    ) {
        if poll.is_pending() {
            self.join(ticket, sleeper, due);
        } else if let Some(ticket) = ticket.take() {
            self.leave(ticket, due);
        }
    }

    /// Leaves the list without taking an item, so a wake-up that the caller got goes to the next.
    pub fn give_up(&mut self, ticket: Ticket, due: &mut Wakeups) {
        if !self.leave(ticket, due) {
            self.wake(1, due);
        }
    }

    /// Wakes callers from the front while their weights fit in `budget`. Returns what they weigh.
    pub fn wake(&mut self, budget: usize, due: &mut Wakeups) -> usize {
        let mut left = budget;
        while left > 0
            && let Some(first) = self.sleepers.first_entry()
            && first.get().1 <= left
        {
            let (waker, weight) = first.remove();
            left -= weight;
            due.add(waker);
        }
        budget - left
    }

    pub fn wake_all(&mut self, due: &mut Wakeups) {
        while let Some((_, (waker, _))) = self.sleepers.pop_first() {
            due.add(waker);
        }
    }
}

/// Wakers collected under a lock, to be woken or dropped after it is released.
///
/// Either runs an executor's code, which may come back to the same queue.
#[derive(Default)]
pub(super) struct Wakeups {
    /// Whether there is anything below: all that the hot path has to read.
    pending: bool,
    /// Kept apart so that waking one caller allocates nothing.
    first: Option<Waker>,
    rest: Vec<Waker>,
    /// A caller has one place in one list, so a turn under the lock gives up one waker at most.
    discarded: Option<Waker>,
}

impl Wakeups {
    #[inline]
    pub fn is_pending(&self) -> bool {
        self.pending
    }

    pub fn deliver(self) {
        self.first
            .into_iter()
            .chain(self.rest)
            .for_each(Waker::wake);
    }

    fn add(&mut self, waker: Waker) {
        self.pending = true;
        match self.first {
            None => self.first = Some(waker),
            Some(_) => self.rest.push(waker),
        }
    }

    fn discard(&mut self, waker: Waker) {
        self.pending = true;
        self.discarded = Some(waker);
    }
}
