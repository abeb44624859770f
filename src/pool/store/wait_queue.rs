//! The waiting callers: first come, first served, and any of them can leave in constant time.

use std::mem;
use std::num::NonZero;
use std::ops::Range;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use slab::Slab;
use tokio::time::Instant;

use super::KEPT_CAPACITY;
use super::timeout::{Deadline, SharedTimer, Timeout, WaitTimer};
use crate::pool::entry::Entry;
use crate::sync::Wakeups;

/// How a wait ended.
pub(in crate::pool) enum Outcome<T> {
    Item(Entry<T>),
    TimedOut,
    /// Too many were waiting already.
    Overloaded,
    /// It waited for too long during an overload.
    Shed,
    Closed,
}

/// A caller's half of a wait. It must be polled to its end or cancelled, or else its node leaks,
/// along with any item handed to it.
pub(in crate::pool) struct Waiter {
    began: Instant,
    /// Its number in the order of arrival, which it keeps if its item proves unusable.
    ticket: Option<u64>,
    node: Option<Key>,
    timer: WaitTimer,
}

impl Waiter {
    #[inline]
    pub fn new(timeout: Timeout, pool_timeout: Duration) -> Self {
        let began = Instant::now();
        Self {
            began,
            ticket: None,
            node: None,
            timer: WaitTimer::new(began, timeout, pool_timeout),
        }
    }

    #[inline]
    pub fn is_queued(&self) -> bool {
        self.node.is_some()
    }

    #[inline]
    pub(super) fn is_new(&self) -> bool {
        self.ticket.is_none()
    }

    #[inline]
    pub fn elapsed(&self) -> Duration {
        self.began.elapsed()
    }

    #[inline]
    pub fn poll_timer(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        self.timer.poll(cx)
    }
}

/// A list linked through a slab. A node is unlinked when its wait ends, and removed when its waiter
/// collects the outcome.
pub(super) struct WaitQueue<T> {
    nodes: Slab<Node<T>>,
    front: Option<Key>,
    back: Option<Key>,
    /// Linked nodes.
    len: usize,
    next_ticket: u64,
    /// Waiters from this ticket on are held: they get no item.
    held_from: Option<u64>,
    /// Items that their waiters have yet to collect.
    uncollected: usize,
    /// Waiters who have ever timed out or left.
    gave_up: u64,
    pub timer: SharedTimer,
}

#[repr(align(64))]
struct Node<T> {
    /// Not kept up for the front node, which spares each hand-over a cache miss.
    prev: Option<Key>,
    next: Option<Key>,
    ticket: u64,
    deadline: Deadline,
    stage: Stage<T>,
}

enum Stage<T> {
    Waiting(Waker),
    Ended(Outcome<T>),
}

/// A node's index in the slab. It is small so that a node fits one cache line.
#[derive(Clone, Copy, PartialEq)]
struct Key(NonZero<u32>);

impl Key {
    /// Memory runs out long before four billion callers wait.
    fn new(index: usize) -> Self {
        Self(NonZero::<u32>::MIN.saturating_add(index as u32))
    }

    fn index(self) -> usize {
        self.0.get() as usize - 1
    }
}

impl<T> WaitQueue<T> {
    pub fn new() -> Self {
        Self {
            nodes: Slab::new(),
            front: None,
            back: None,
            len: 0,
            next_ticket: 0,
            held_from: None,
            uncollected: 0,
            gave_up: 0,
            timer: SharedTimer::default(),
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn uncollected(&self) -> usize {
        self.uncollected
    }

    /// How many have ever joined.
    pub fn arrivals(&self) -> u64 {
        self.next_ticket
    }

    pub fn gave_up(&self) -> u64 {
        self.gave_up
    }

    /// From the first waiter's ticket to the next to be given out. Empty if nobody waits.
    pub fn tickets(&self) -> Range<u64> {
        let first = self.front.map(|key| self.nodes[key.index()].ticket);
        first.unwrap_or(self.next_ticket)..self.next_ticket
    }

    pub fn first_deadline(&self) -> Option<Instant> {
        self.nodes[self.front?.index()].deadline.at()
    }

    /// Holds all who arrive from now on, until [`lift_hold`](Self::lift_hold).
    pub fn hold(&mut self) {
        self.held_from.get_or_insert(self.next_ticket);
    }

    pub fn lift_hold(&mut self) {
        self.held_from = None;
    }

    pub fn is_holding(&self) -> bool {
        self.held_from.is_some()
    }

    /// Whether somebody waits who is not held.
    #[inline]
    pub fn wants_item(&self) -> bool {
        let is_free = |key: Key| {
            self.held_from
                .is_none_or(|held| self.nodes[key.index()].ticket < held)
        };
        self.front.is_some_and(is_free)
    }

    /// Adds a new waiter at the back, and any other where its ticket belongs.
    #[inline]
    pub fn push(&mut self, waiter: &mut Waiter, waker: Waker) {
        let ticket = waiter.ticket.unwrap_or(self.next_ticket);
        let is_later = |key: &Key| self.nodes[key.index()].ticket > ticket;
        let next = waiter.ticket.and_then(|_| self.keys().find(is_later));
        let prev = next.map_or(self.back, |key| self.prev(key));
        let key = Key::new(self.nodes.insert(Node {
            prev,
            next,
            ticket,
            deadline: self.timer.add(waiter.began, &mut waiter.timer),
            stage: Stage::Waiting(waker),
        }));
        self.link(prev, Some(key));
        self.link(Some(key), next);
        self.len += 1;
        self.next_ticket += u64::from(waiter.is_new());
        (waiter.ticket, waiter.node) = (Some(ticket), Some(key));
    }

    /// Collects the outcome of a wait that has ended, or else notes whom to wake when it does.
    #[inline]
    pub fn poll(
        &mut self,
        waiter: &mut Waiter,
        waker: &Waker,
        wakeups: &mut Wakeups<'_>,
    ) -> Option<Outcome<T>> {
        let Stage::Waiting(stored) = &mut self.nodes[waiter.node?.index()].stage else {
            return self.remove(waiter, wakeups);
        };
        if !stored.will_wake(waker) {
            wakeups.discard(mem::replace(stored, waker.clone()));
        }
        None
    }

    /// Takes a waiter out, with its outcome if its wait has ended.
    #[inline]
    pub fn remove(&mut self, waiter: &mut Waiter, wakeups: &mut Wakeups<'_>) -> Option<Outcome<T>> {
        let key = waiter.node.take()?;
        if let Stage::Waiting(_) = self.nodes[key.index()].stage {
            self.unlink(key);
            self.gave_up += 1;
        }
        match self.nodes.remove(key.index()).stage {
            Stage::Waiting(waker) => {
                wakeups.discard(waker);
                None
            }
            Stage::Ended(outcome) => {
                self.uncollected -= usize::from(matches!(outcome, Outcome::Item(_)));
                Some(outcome)
            }
        }
    }

    /// Ends the first waiter's wait. There must be one.
    #[inline]
    pub fn end_front(&mut self, outcome: Outcome<T>) -> Option<Waker> {
        debug_assert!(self.front.is_some());
        self.end(self.front?, outcome)
    }

    /// Times out the waiters who are due, and returns when the next one is.
    pub fn expire(&mut self, now: Instant, wakeups: &mut Wakeups<'_>) -> Option<Instant> {
        let deadlines = self
            .keys()
            .map(|key| (key, self.nodes[key.index()].deadline));
        let (due, next) = self.timer.due(now, deadlines);
        self.gave_up += due.len() as u64;
        wakeups.extend(
            due.into_iter()
                .filter_map(|key| self.end(key, Outcome::TimedOut)),
        );
        next
    }

    pub fn wakers(&self) -> impl Iterator<Item = Waker> {
        self.nodes.iter().filter_map(|(_, node)| match &node.stage {
            Stage::Waiting(waker) => Some(waker.clone()),
            Stage::Ended(_) => None,
        })
    }

    pub fn shrink(&mut self) {
        if self.nodes.is_empty() && self.nodes.capacity() > KEPT_CAPACITY {
            self.nodes = Slab::new();
        }
    }

    fn keys(&self) -> impl Iterator<Item = Key> {
        std::iter::successors(self.front, |&key| self.nodes[key.index()].next)
    }

    #[inline]
    fn end(&mut self, key: Key, outcome: Outcome<T>) -> Option<Waker> {
        self.unlink(key);
        self.uncollected += usize::from(matches!(outcome, Outcome::Item(_)));
        match mem::replace(&mut self.nodes[key.index()].stage, Stage::Ended(outcome)) {
            Stage::Waiting(waker) => Some(waker),
            Stage::Ended(_) => None,
        }
    }

    #[inline]
    fn unlink(&mut self, key: Key) {
        let Node { next, deadline, .. } = self.nodes[key.index()];
        self.timer.remove(deadline);
        self.len -= 1;
        self.link(self.prev(key), next);
    }

    #[inline]
    fn prev(&self, key: Key) -> Option<Key> {
        let prev = self.nodes[key.index()].prev;
        prev.filter(|_| self.front != Some(key))
    }

    /// Makes two nodes neighbours; `None` stands for that end of the queue.
    #[inline]
    fn link(&mut self, prev: Option<Key>, next: Option<Key>) {
        match prev {
            Some(key) => self.nodes[key.index()].next = next,
            None => self.front = next,
        }
        match next {
            Some(_) if prev.is_none() => {}
            Some(key) => self.nodes[key.index()].prev = prev,
            None => self.back = prev,
        }
    }
}
