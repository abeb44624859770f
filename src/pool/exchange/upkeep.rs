//! The exchange as the supervisor uses it: add, withdraw, count and close.

use std::mem;

use tokio::time::Instant;

use super::Exchange;
use super::ledger::{Attendance, Locked};
use super::line::Outcome;
use super::wakeups::Wakeups;
use crate::observe::Retirement;
use crate::pool::clock::Tick;
use crate::pool::entry::Entry;

/// Where the items are, at one moment.
#[derive(Clone, Copy, Debug, Default)]
pub(in crate::pool) struct Census {
    /// Every item that exists.
    pub size: usize,
    /// Those that count toward the target.
    pub circulating: usize,
    /// Includes the stale.
    pub idle: usize,
    pub in_use: usize,
    pub resetting: usize,
    pub set_aside: usize,
    pub waiting: usize,
    /// Callers who have ever had to wait.
    pub arrivals: u64,
    /// Those of them who timed out or left.
    pub gave_up: u64,
    /// When the first waiter times out.
    pub first_deadline: Option<Instant>,
    /// Leases ever made.
    pub leases: u64,
    /// Those of them that have ended.
    pub completions: u64,
}

/// Slow work on an item.
pub(in crate::pool) enum Chore<T> {
    Check(Entry<T>, Occasion),
    Reset(Entry<T>),
    Destroy(Entry<T>, Retirement),
}

/// Why an item is inspected.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::pool) enum Occasion {
    /// A caller waits, and it has been idle for long.
    Stale,
    /// `try_acquire` may not lend it unchecked.
    Requested,
    /// It is busy, or is to take the place of one that is.
    Periodic,
    Pulse,
    /// Another item has failed.
    Suspicion,
}

/// The supervisor's promise to those who will wait.
pub(in crate::pool) struct Watch {
    /// It times out anyone who arrives before this.
    pub until: Option<Instant>,
    /// It wants to hear at once of the next caller who has to wait.
    pub ring_on_arrival: bool,
}

impl<T> Exchange<T> {
    pub fn census(&self) -> Census {
        self.locked(|locked| locked.census())
    }

    /// A census, and the most items in use at once since the last call.
    pub fn census_with_peak(&self) -> (Census, usize) {
        self.locked(|locked| {
            let census = locked.census();
            let peak = self.idle.take_peak(census.in_use + census.resetting);
            (census, peak)
        })
    }

    /// Sets how many items may circulate. With `hold`, new callers wait until that many do.
    /// The caller drops the result once it holds no lock.
    pub fn set_target(&self, target: usize, hold: bool) -> Wakeups<'_> {
        let mut wakeups = Wakeups::new(&self.bell);
        self.locked_with(&mut wakeups, |locked| {
            let ledger = &mut *locked.ledger;
            if !ledger.closed {
                ledger.target = target;
                ledger.held_from = ledger.held_from.or(hold.then(|| ledger.line.next_turn()));
                locked.settle();
            }
        });
        wakeups
    }

    /// Lets held callers through although the target is not reached.
    pub fn lift_hold(&self) {
        self.locked(|locked| {
            if locked.ledger.held_from.take().is_some() {
                locked.settle();
            }
        });
    }

    /// Fails every waiter, and sets every item aside, now or when it returns.
    pub fn close(&self) {
        self.locked(|locked| {
            locked.ledger.closed = true;
            locked.ledger.target = 0;
            while let Ok(waker) = locked.ledger.line.end_front(Outcome::Closed) {
                locked.wakeups.extend(waker);
            }
            locked.wakeups.add_supervisor();
            locked.settle();
        });
        self.closing.notify_waiters();
    }

    /// Adds a new item, with the reason to retire it if there is one. The caller drops the result
    /// once it holds no lock.
    pub fn admit(&self, entry: Entry<T>, unfit: Option<Retirement>) -> Wakeups<'_> {
        let mut wakeups = Wakeups::new(&self.bell);
        self.locked_with(&mut wakeups, |locked| {
            locked.restock_or_retire(entry, unfit)
        });
        wakeups
    }

    /// Takes back an item from a check or heartbeat, with the reason to retire it if there is one.
    pub fn inspected(&self, entry: Entry<T>, passed_for_waiter: bool, unfit: Option<Retirement>) {
        self.locked(|locked| {
            locked.ledger.checks_for_waiters = locked
                .ledger
                .checks_for_waiters
                .saturating_sub(passed_for_waiter.into());
            locked.ledger.inspecting -= 1;
            locked.restock_or_retire(entry, unfit);
        });
    }

    /// Takes back an item from a reset, with the reason to retire it if there is one.
    pub fn was_reset(&self, entry: Entry<T>, unfit: Option<Retirement>) {
        self.locked(|locked| {
            locked.ledger.resetting -= 1;
            if unfit.is_none() && self.claim_periodic_check(&entry) {
                locked.queue_periodic_check(entry);
                return locked.settle();
            }
            locked.unstock(1);
            locked.restock_or_retire(entry, unfit);
        });
    }

    pub fn destroyed(&self) {
        self.ledger.lock().retiring -= 1;
    }

    /// Hands out up to `limit` chores, after retiring what is set aside beyond `keep` items.
    pub fn take_chores(&self, keep: usize, limit: usize) -> Vec<Chore<T>> {
        self.locked(|locked| {
            let reason = match locked.ledger.closed {
                true => Retirement::PoolClosed,
                false => Retirement::Surplus,
            };
            while locked.circulating() + locked.ledger.set_aside.len() > keep
                && let Some(entry) = locked.ledger.set_aside.pop()
            {
                locked.retire(entry, reason);
            }
            std::iter::from_fn(|| locked.next_chore())
                .take(limit)
                .collect()
        })
    }

    /// Retires the resting items for which `unfit` gives a reason.
    pub fn retire_resting(&self, unfit: impl Fn(&Entry<T>) -> Option<Retirement>) {
        self.locked(|locked| {
            let mut resting = locked.withdraw(|entry| unfit(entry).is_some());
            let set_aside = &mut locked.ledger.set_aside;
            resting.extend(set_aside.extract_if(.., |entry| unfit(entry).is_some()));
            for entry in resting {
                let reason = unfit(&entry).unwrap_or(Retirement::Surplus);
                locked.retire(entry, reason);
            }
            locked.settle();
        });
    }

    /// Whatever broke this item has probably broken the others: find out all at once, rather than
    /// one caller and one timeout at a time.
    pub fn check_failed(&self, occasion: Occasion) {
        self.locked(|locked| {
            // A job can outlive its supervisor for a moment, when their runtime shuts down.
            let ended = usize::from(occasion == Occasion::Stale);
            locked.ledger.checks_for_waiters =
                locked.ledger.checks_for_waiters.saturating_sub(ended);
            if occasion != Occasion::Suspicion {
                locked.queue_checks(|_| true, Occasion::Suspicion);
            }
        });
    }

    /// Queues a heartbeat for the idle item that was inspected longest ago.
    pub fn queue_heartbeat(&self) {
        self.locked(|locked| {
            let mut least = None;
            locked.withdraw(|entry| {
                let rank = (entry.inspected_at, entry.id);
                least = Some(least.map_or(rank, |least| rank.min(least)));
                false
            });
            if let Some((_, id)) = least {
                locked.queue_checks(|entry| entry.id == id, Occasion::Pulse);
            }
        });
    }

    /// Times out the waiters who are due, and returns the next one's deadline.
    pub fn watch(&self, now: Instant, watch: Watch) -> Option<Instant> {
        self.locked(|locked| {
            let ledger = &mut *locked.ledger;
            ledger.watched_until = watch.until;
            ledger.ring_on_arrival = watch.ring_on_arrival;
            // Somebody has come since the supervisor last counted.
            if watch.ring_on_arrival && ledger.line.len() > 0 {
                locked.wakeups.add_supervisor();
            }
            let next_due = ledger.line.expire(now, locked.wakeups);
            ledger.trim();
            locked.publish();
            next_due
        })
    }

    /// Lets the supervisor stop its clock, unless the pool is in use. The next caller wakes it.
    pub fn fall_asleep(&self) -> bool {
        self.locked(|locked| {
            let census = locked.census();
            let unused = census.in_use == 0 && census.waiting == 0;
            if unused {
                locked.ledger.attendance = Attendance::Asleep;
                locked.publish();
            }
            unused
        })
    }

    /// Records that the supervisor has gone, and with it the items that it was working on.
    /// Waiters are woken, so that one of them starts another.
    pub fn abandon(&self) {
        self.locked(|locked| {
            let ledger = &mut *locked.ledger;
            let lost_in_reset = ledger.resetting - ledger.to_reset.len();
            ledger.resetting -= lost_in_reset;
            ledger.inspecting = ledger.to_check.len();
            ledger.checks_for_waiters = 0;
            self.allow_periodic_check();
            ledger.retiring = ledger.to_destroy.len();
            ledger.attendance = Attendance::Absent;
            ledger.watched_until = None;
            locked.unstock(lost_in_reset);
            // What was made on that runtime may have died with it.
            locked.ledger.stale = locked.withdraw(|_| true);
            let ledger = &mut *locked.ledger;
            for entry in ledger.stale.iter_mut().chain(&mut ledger.set_aside) {
                entry.stale_at = Tick::default();
            }
            locked.settle();
            locked.wakeups.extend(locked.ledger.line.wakers());
        });
    }

    /// Empties an exchange that nobody else can reach any more.
    pub fn drain(&mut self) -> Vec<Entry<T>> {
        self.locked(|locked| {
            let mut entries = locked.withdraw(|_| true);
            let ledger = &mut *locked.ledger;
            entries.append(&mut ledger.set_aside);
            entries.extend(ledger.to_check.drain(..).map(|(entry, _)| entry));
            entries.extend(mem::take(&mut ledger.to_reset));
            entries.extend(ledger.to_destroy.drain(..).map(|(entry, _)| entry));
            entries
        })
    }
}

impl<T> Locked<'_, '_, T> {
    fn census(&self) -> Census {
        let (store, ledger) = (&self.exchange.idle, &self.ledger);
        // The count races with the fast path, and can see an item twice.
        let lendable = store.stocked() - ledger.resetting;
        let fresh = store.count().min(lendable);
        let leases = store.leases();
        let open_leases = (lendable - fresh).saturating_sub(ledger.line.uncollected());
        Census {
            size: self.circulating() + ledger.set_aside.len() + ledger.retiring,
            circulating: self.circulating(),
            idle: fresh + ledger.stale.len(),
            in_use: lendable - fresh,
            resetting: ledger.resetting,
            set_aside: ledger.set_aside.len(),
            waiting: ledger.line.len(),
            arrivals: ledger.line.arrivals() - ledger.served_at_once,
            gave_up: ledger.line.gave_up(),
            first_deadline: ledger.line.first_deadline(),
            leases,
            completions: leases.saturating_sub(open_leases as u64),
        }
    }

    fn restock(&mut self, entry: Entry<T>) {
        self.stock(1);
        // A reset or a heartbeat is no substitute for a check that is due before every loan.
        match entry.used_since_check {
            true => self.place(entry),
            false => self.place_fresh(entry),
        }
        self.settle();
    }

    fn restock_or_retire(&mut self, entry: Entry<T>, unfit: Option<Retirement>) {
        match unfit {
            None => self.restock(entry),
            Some(reason) => {
                self.retire(entry, reason);
                self.settle();
            }
        }
    }

    /// Removes the idle items, fresh or stale, that `select` picks.
    fn withdraw(&mut self, mut select: impl FnMut(&Entry<T>) -> bool) -> Vec<Entry<T>> {
        let mut taken = Vec::new();
        let exchange = self.exchange;
        exchange.idle.sift(|entry| {
            if !select(&entry) {
                return Some(entry);
            }
            self.unstock(1);
            taken.push(entry);
            None
        });
        taken.extend(self.ledger.stale.extract_if(.., |entry| select(entry)));
        taken
    }

    fn queue_checks(&mut self, select: impl Fn(&Entry<T>) -> bool, occasion: Occasion) {
        for entry in self.withdraw(select) {
            self.queue_check(entry, occasion);
        }
    }

    fn next_chore(&mut self) -> Option<Chore<T>> {
        let ledger = &mut *self.ledger;
        if let Some((entry, occasion)) = ledger.to_check.pop_front() {
            return Some(Chore::Check(entry, occasion));
        }
        // One check for each waiter: the other stale items may never be wanted.
        if ledger.checks_for_waiters < ledger.line.len()
            && let Some(entry) = ledger.stale.pop()
        {
            ledger.inspecting += 1;
            ledger.checks_for_waiters += 1;
            return Some(Chore::Check(entry, Occasion::Stale));
        }
        let reset = ledger.to_reset.pop_front().map(Chore::Reset);
        reset.or_else(|| {
            let (entry, reason) = ledger.to_destroy.pop_front()?;
            Some(Chore::Destroy(entry, reason))
        })
    }
}
