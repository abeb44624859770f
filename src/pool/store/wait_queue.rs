//! The waiting callers: first come, first served, and any of them can leave.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::task::Waker;

use tokio::time::Instant;

use super::KEPT_CAPACITY;
use super::timeout::{Deadline, SharedTimer};
use super::waiter::{Outcome, Slot, Waiter};
use crate::sync::Wakeups;

/// A contended pool's speed is set by how many cache lines pass between cores. So the first three
/// fields, which share a line with the store's lock, are all that a plain wait writes to here.
#[repr(C)]
pub(super) struct WaitQueue<T> {
    /// In order of ticket. The first is never a gap.
    nodes: VecDeque<Node<T>>,
    next_ticket: u64,
    /// Items ever handed to waiters, less those that a cancelled waiter gave back.
    handed_over: u64,
    /// Nodes whose wait has ended. Removing each at once would move all those beside it.
    gaps: usize,
    /// Waiters from this ticket on are held: they get no item.
    held_from: Option<u64>,
    /// Waiters who have ever timed out or left.
    gave_up: u64,
    pub timer: SharedTimer,
}

struct Node<T> {
    ticket: u64,
    deadline: Deadline,
    /// `None` in a gap.
    slot: Option<Arc<Slot<T>>>,
}

impl<T> WaitQueue<T> {
    pub fn new() -> Self {
        Self {
            nodes: VecDeque::new(),
            next_ticket: 0,
            handed_over: 0,
            gaps: 0,
            held_from: None,
            gave_up: 0,
            timer: SharedTimer::default(),
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.nodes.len() - self.gaps
    }

    pub fn handed_over(&self) -> u64 {
        self.handed_over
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
        let first = self.nodes.front().map(|node| node.ticket);
        first.unwrap_or(self.next_ticket)..self.next_ticket
    }

    /// From when the first waiter's time is nearly up.
    pub fn near_timeout_from(&self) -> Option<Instant> {
        self.nodes.front()?.deadline.near_from()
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
        let is_free = |node: &Node<T>| self.held_from.is_none_or(|held| node.ticket < held);
        self.nodes.front().is_some_and(is_free)
    }

    /// Adds a new waiter at the back, and any other where its ticket belongs.
    #[inline(always)]
    pub fn push(&mut self, waiter: &mut Waiter<T>) {
        let ticket = waiter.ticket.unwrap_or(self.next_ticket);
        let node = Node {
            ticket,
            deadline: self.timer.add(waiter.began, &mut waiter.timer),
            slot: Some(Arc::clone(&waiter.slot)),
        };
        if waiter.ticket.is_none() {
            self.next_ticket += 1;
            self.nodes.push_back(node);
        } else {
            self.insert_by_ticket(node);
        }
        (waiter.ticket, waiter.is_queued) = (Some(ticket), true);
    }

    /// Takes the first waiter out, for the caller to put an item in its slot. There must be one.
    #[inline]
    pub fn serve_front(&mut self) -> Option<Arc<Slot<T>>> {
        self.handed_over += 1;
        self.pop_front()
    }

    /// Ends the first waiter's wait without an item, and returns whom to wake. There must be one.
    pub fn refuse_front(&mut self, refusal: Outcome<T>) -> Option<Waker> {
        self.pop_front()?.fill(refusal)
    }

    /// Records that an item's waiter was cancelled before it had collected it.
    pub fn undo_hand_over(&mut self) {
        self.handed_over -= 1;
    }

    /// Takes a waiter out, unless it has been served or refused already.
    pub fn remove(&mut self, waiter: &Waiter<T>) {
        let by_ticket = |node: &Node<T>| Some(node.ticket).cmp(&waiter.ticket);
        if let Ok(index) = self.nodes.binary_search_by(by_ticket) {
            self.give_up(index);
            self.close_gaps();
        }
    }

    /// Times out the waiters who are due, and returns when the next one is.
    pub fn expire(&mut self, now: Instant, wakeups: &mut Wakeups<'_>) -> Option<Instant> {
        let nodes = self.nodes.iter().enumerate();
        let waiting = nodes.filter(|(_, node)| node.slot.is_some());
        let deadlines = waiting.map(|(index, node)| (index, node.deadline));
        let (due, next) = self.timer.due(now, self.len(), deadlines);
        let slots = due.into_iter().filter_map(|index| self.give_up(index));
        wakeups.extend(slots.filter_map(|slot| slot.fill(Outcome::TimedOut)));
        self.close_gaps();
        next
    }

    /// Has every waiter poll again, though its wait goes on.
    pub fn wake_all(&self, wakeups: &mut Wakeups<'_>) {
        let slots = self.nodes.iter().filter_map(|node| node.slot.as_ref());
        wakeups.extend(slots.filter_map(|slot| slot.take_waker()));
    }

    pub fn shrink(&mut self) {
        if self.nodes.is_empty() {
            self.nodes.shrink_to(KEPT_CAPACITY);
        }
    }

    #[cold]
    fn insert_by_ticket(&mut self, node: Node<T>) {
        let is_ahead = |other: &Node<T>| other.ticket < node.ticket;
        let index = self.nodes.partition_point(is_ahead);
        self.nodes.insert(index, node);
    }

    #[inline]
    fn pop_front(&mut self) -> Option<Arc<Slot<T>>> {
        debug_assert!(self.len() > 0);
        let Node { deadline, slot, .. } = self.nodes.pop_front()?;
        self.timer.remove(deadline);
        if self.gaps > 0 {
            self.close_gaps();
        }
        slot
    }

    /// Leaves a gap in place of a waiter who timed out or left. [`close_gaps`](Self::close_gaps)
    /// must follow.
    fn give_up(&mut self, index: usize) -> Option<Arc<Slot<T>>> {
        let node = &mut self.nodes[index];
        let slot = node.slot.take()?;
        self.timer.remove(node.deadline);
        self.gaps += 1;
        self.gave_up += 1;
        Some(slot)
    }

    /// Removes the gaps at the front, and all others once they outnumber the waiters. So a gap
    /// costs constant time on average, and at most doubles the memory.
    fn close_gaps(&mut self) {
        while self.nodes.front().is_some_and(|node| node.slot.is_none()) {
            self.nodes.pop_front();
            self.gaps -= 1;
        }
        if self.gaps > self.len() {
            self.nodes.retain(|node| node.slot.is_some());
            self.gaps = 0;
        }
    }
}
