//! The exchange's locked state, and the rules that move items through it.

use std::collections::VecDeque;

use tokio::time::Instant;

use super::Exchange;
use super::gate::Detours;
use super::line::{KEPT_ROOM, Line, Outcome, Turn};
use super::upkeep::Occasion;
use super::wakeups::Wakeups;
use crate::observe::Retirement;
use crate::pool::entry::Entry;

/// Accounts for every item. Each is in exactly one of these places:
///
/// - *stocked*: in the idle store, on loan, or being reset after a loan;
/// - *stale*, or *inspecting*: idle but due a check, or having one;
/// - *set aside*, because the target was reached;
/// - *retiring*: to be destroyed, or being destroyed.
///
/// The first two *circulate*, and the target limits how many do.
#[repr(C)] // Keeps what a hand-over writes next to the lock.
pub(super) struct Ledger<T> {
    pub line: Line<Entry<T>>,
    /// Callers who joined the line and found an item idle, so never had to wait.
    pub served_at_once: u64,
    pub target: usize,
    pub stale: Vec<Entry<T>>,
    /// Counts `to_check` and the checks and heartbeats under way.
    pub inspecting: usize,
    /// Those of the checks under way that were started for a waiter.
    pub checks_for_waiters: usize,
    pub to_check: VecDeque<(Entry<T>, Occasion)>,
    pub set_aside: Vec<Entry<T>>,
    /// Counts `to_reset` and the resets under way.
    pub resetting: usize,
    pub to_reset: VecDeque<Entry<T>>,
    /// Counts `to_destroy` and the destroys under way.
    pub retiring: usize,
    pub to_destroy: VecDeque<(Entry<T>, Retirement)>,
    /// Callers from this turn on are held until the target is reached.
    pub held_from: Option<Turn>,
    pub closed: bool,
    pub attendance: Attendance,
    /// Until then the supervisor can be relied on to time waiters out.
    pub watched_until: Option<Instant>,
    /// Whether the next caller who has to wait should ring for the supervisor.
    pub ring_on_arrival: bool,
}

/// What the supervisor is doing.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Attendance {
    Awake,
    /// Not advancing the clock, because the pool is unused.
    Asleep,
    /// Not started yet, or gone with its runtime.
    Absent,
}

impl<T> Ledger<T> {
    pub fn new(target: usize) -> Self {
        Self {
            line: Line::new(),
            served_at_once: 0,
            target,
            stale: Vec::new(),
            inspecting: 0,
            checks_for_waiters: 0,
            to_check: VecDeque::new(),
            set_aside: Vec::new(),
            resetting: 0,
            to_reset: VecDeque::new(),
            retiring: 0,
            to_destroy: VecDeque::new(),
            held_from: None,
            closed: false,
            attendance: Attendance::Absent,
            watched_until: None,
            ring_on_arrival: true,
        }
    }

    /// Gives back the memory of crowds that have gone.
    pub fn trim(&mut self) {
        self.line.trim();
        if self.stale.len()
            + self.set_aside.len()
            + self.inspecting
            + self.resetting
            + self.retiring
            < KEPT_ROOM
        {
            self.stale.shrink_to(KEPT_ROOM);
            self.set_aside.shrink_to(KEPT_ROOM);
            self.to_check.shrink_to(KEPT_ROOM);
            self.to_reset.shrink_to(KEPT_ROOM);
            self.to_destroy.shrink_to(KEPT_ROOM);
        }
    }
}

/// The exchange while its lock is held.
pub(super) struct Locked<'a, 'w, T> {
    pub exchange: &'a Exchange<T>,
    pub ledger: &'a mut Ledger<T>,
    pub wakeups: &'a mut Wakeups<'w>,
}

impl<T> Locked<'_, '_, T> {
    #[inline]
    pub fn circulating(&self) -> usize {
        self.exchange.idle.stocked() + self.ledger.stale.len() + self.ledger.inspecting
    }

    pub fn stock(&mut self, count: usize) {
        let idle = &self.exchange.idle;
        idle.set_stocked(idle.stocked() + count);
    }

    pub fn unstock(&mut self, count: usize) {
        let idle = &self.exchange.idle;
        idle.set_stocked(idle.stocked() - count);
    }

    /// Takes in an item that the caller has already removed from its place.
    pub fn retire(&mut self, entry: Entry<T>, reason: Retirement) {
        self.ledger.retiring += 1;
        self.ledger.to_destroy.push_back((entry, reason));
        self.wakeups.add_supervisor();
    }

    /// Takes in an item that the caller has already removed from its place.
    pub fn queue_check(&mut self, entry: Entry<T>, occasion: Occasion) {
        self.ledger.inspecting += 1;
        self.ledger.to_check.push_back((entry, occasion));
        self.wakeups.add_supervisor();
    }

    /// Has a stocked item checked. If all other idle items are stale, the next caller would wait
    /// for a check too, so one of those goes first and this item's turn comes at its next return.
    pub fn queue_periodic_check(&mut self, mut entry: Entry<T>) {
        if !entry.check_deferred
            && !self.has_fresh_item()
            && let Some(substitute) = self.ledger.stale.pop()
        {
            self.queue_check(substitute, Occasion::Periodic);
            entry.check_deferred = true;
            self.place(entry);
        } else {
            self.unstock(1);
            self.queue_check(entry, Occasion::Periodic);
        }
    }

    fn has_fresh_item(&mut self) -> bool {
        while let Some(entry) = self.exchange.idle.take_any() {
            if !self.exchange.is_stale(&entry) {
                self.exchange.idle.push(entry);
                return true;
            }
            self.shelve_stale(entry);
        }
        false
    }

    /// Finds a place for a stocked item, which may be too stale to lend.
    #[inline]
    pub fn place(&mut self, entry: Entry<T>) {
        if self.exchange.is_stale(&entry) && !self.has_surplus() {
            self.shelve_stale(entry);
        } else {
            self.place_fresh(entry);
        }
    }

    /// Finds a place for a stocked item that is fit to lend.
    #[inline]
    pub fn place_fresh(&mut self, entry: Entry<T>) {
        if self.has_surplus() {
            self.unstock(1);
            self.set_aside(entry);
        } else if self.can_serve() {
            let idle = &self.exchange.idle;
            idle.note_use(idle.stocked());
            if let Ok(waker) = self.ledger.line.end_front(Outcome::Granted(entry)) {
                self.wakeups.extend(waker);
            }
        } else {
            self.exchange.idle.push(entry);
        }
    }

    pub fn shelve_stale(&mut self, entry: Entry<T>) {
        self.unstock(1);
        self.ledger.stale.push(entry);
        if self.ledger.line.len() > 0 {
            self.wakeups.add_supervisor();
        }
    }

    fn set_aside(&mut self, entry: Entry<T>) {
        self.ledger.set_aside.push(entry);
        self.wakeups.add_supervisor();
    }

    /// Restores what always holds when the lock is free: no item is idle while the target is
    /// exceeded or a caller could have it, and none is set aside below the target.
    pub fn settle(&mut self) {
        while self.circulating() < self.ledger.target
            && let Some(entry) = self.ledger.set_aside.pop()
        {
            self.stock(1);
            self.place(entry);
        }
        if self.circulating() >= self.ledger.target {
            self.ledger.held_from = None;
        }
        // Before looking at the idle store, so that an item returned after the look comes here.
        self.publish();
        while self.has_surplus()
            && let Some(entry) = self.ledger.stale.pop()
        {
            self.set_aside(entry);
        }
        while (self.has_surplus() || self.can_serve())
            && let Some(entry) = self.exchange.idle.take_any()
        {
            self.place(entry);
        }
        self.publish();
    }

    #[inline]
    pub fn publish(&self) {
        let ledger = &self.ledger;
        let detours = Detours::NONE
            .with(Detours::WAITERS, ledger.line.len() > 0)
            .with(Detours::SURPLUS, self.has_surplus())
            .with(Detours::HELD, ledger.held_from.is_some())
            .with(Detours::UNATTENDED, ledger.attendance != Attendance::Awake)
            .with(Detours::CLOSED, ledger.closed);
        self.exchange.gate.publish(detours);
    }

    /// Brings the clock up to date if the supervisor has not been keeping it, and wakes a sleeper.
    #[inline]
    pub fn attend(&mut self) {
        if self.ledger.attendance != Attendance::Awake {
            self.exchange.clock.advance();
        }
        if self.ledger.attendance == Attendance::Asleep {
            self.ledger.attendance = Attendance::Awake;
            self.wakeups.add_supervisor();
            self.publish();
        }
    }

    #[inline]
    fn has_surplus(&self) -> bool {
        self.circulating() > self.ledger.target
    }

    #[inline]
    fn can_serve(&self) -> bool {
        let held_from = self.ledger.held_from;
        let front = self.ledger.line.front_turn();
        front.is_some_and(|turn| held_from.is_none_or(|held| turn < held))
    }
}
