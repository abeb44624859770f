//! The exchange as callers use it: take, wait, leave and give back.

use std::task::Waker;

use tokio::time::Instant;

use super::Exchange;
use super::ledger::{Attendance, Locked};
use super::line::{Expiry, Outcome, Place, Turn};
use super::shard::Shard;
use super::upkeep::Occasion;
use crate::observe::Retirement;
use crate::pool::entry::Entry;

/// A caller who found nothing on the fast path.
pub(in crate::pool) struct Arrival {
    pub at: Instant,
    /// Its earlier turn, if the item that it was given proved unusable.
    pub turn: Option<Turn>,
    pub expiry: Expiry,
    pub waker: Waker,
}

pub(in crate::pool) enum Joined {
    Queued {
        place: Place,
        turn: Turn,
        /// Whether an item was idle after all, and is at the place already.
        served: bool,
        /// Whether the supervisor has lately promised to time waiters out.
        watched: bool,
    },
    Overloaded,
    Closed,
}

pub(in crate::pool) enum Waited<T> {
    Ended(Outcome<Entry<T>>),
    Pending(Place),
}

impl<T> Exchange<T> {
    /// The fast path. The item may be stale.
    #[inline]
    pub fn take(&self, shard: Shard) -> Option<Entry<T>> {
        self.gate.is_open().then(|| self.idle.take(shard))?
    }

    /// Takes an item, stale or not, unless somebody else is first. It has no false misses: whoever
    /// moves idle items about holds the lock.
    pub fn take_locked(&self, shard: Shard) -> Option<Entry<T>> {
        self.locked(|locked| {
            locked.attend();
            locked.settle();
            let ledger = &locked.ledger;
            if ledger.closed || ledger.line.len() > 0 || ledger.held_from.is_some() {
                return None;
            }
            self.idle.take(shard).or_else(|| {
                let entry = locked.ledger.stale.pop()?;
                locked.stock(1);
                self.idle.note_use(self.idle.stocked());
                Some(entry)
            })
        })
    }

    #[inline]
    pub fn count_lease(&self, shard: Shard) {
        self.idle.count_lease(shard);
    }

    /// Takes a place in line.
    #[inline]
    pub fn join(&self, arrival: Arrival) -> Joined {
        self.locked(|locked| {
            locked.attend();
            let ledger = &mut *locked.ledger;
            let ahead = ledger.line.len();
            if ledger.closed {
                return Joined::Closed;
            }
            // Those who wait only for an idle item to be checked are no overload.
            let limit = self.max_waiters.max(ledger.stale.len() + ledger.inspecting);
            if ahead >= limit && arrival.turn.is_none() {
                return Joined::Overloaded;
            }
            let (place, turn) = ledger
                .line
                .join(arrival.turn, arrival.expiry, arrival.waker);
            let watched = ledger.watched_until.is_some_and(|end| arrival.at < end);
            // Behind others there is no need to look: the gate has been shut since the first did.
            if ahead == 0 || arrival.turn.is_some() {
                locked.settle();
            }
            locked.ring_for_waiter();
            let served = locked.ledger.line.waker_mut(&place).is_none();
            if served && arrival.turn.is_none() {
                locked.ledger.served_at_once += 1;
            }
            Joined::Queued {
                served,
                place,
                turn,
                watched,
            }
        })
    }

    #[inline]
    pub fn poll_place(&self, place: Place, waker: &Waker) -> Waited<T> {
        let mut ledger = self.ledger.lock();
        if let Some(stored) = ledger.line.waker_mut(&place) {
            let replaced =
                (!stored.will_wake(waker)).then(|| std::mem::replace(stored, waker.clone()));
            // Dropping a waker can drop a task, and with it a lease.
            drop(ledger);
            drop(replaced);
            return Waited::Pending(place);
        }
        Waited::Ended(ledger.line.vacate(place).unwrap_or(Outcome::TimedOut))
    }

    /// Gives up a place, and passes on an item that had just been handed to it.
    pub fn leave(&self, place: Place) {
        let _dropped_after_unlocking = self.locked(|locked| {
            let waker = match locked.ledger.line.vacate(place) {
                Ok(Outcome::Granted(entry)) => {
                    locked.place(entry);
                    None
                }
                Ok(Outcome::TimedOut | Outcome::Closed) => None,
                Err(waker) => Some(waker),
            };
            locked.publish();
            waker
        });
    }

    /// Returns an item that is fit for the next borrower, or merely stale.
    #[inline]
    pub fn give_back(&self, shard: Shard, entry: Entry<T>) {
        if !self.gate.is_open() {
            return self.hand_over(entry);
        }
        self.idle.put(shard, entry);
        // The gate may have shut since the first look, and whoever shut it may have missed the item.
        if !self.gate.is_open() {
            self.settle();
        }
    }

    #[inline(never)]
    fn hand_over(&self, entry: Entry<T>) {
        self.locked(|locked| {
            locked.attend();
            locked.place(entry);
            locked.publish();
        });
    }

    #[cold]
    fn settle(&self) {
        self.locked(|locked| {
            locked.attend();
            locked.settle();
        });
    }

    /// Takes back an item that was found stale, to be checked when somebody waits for it.
    #[cold]
    pub fn give_back_stale(&self, entry: Entry<T>) {
        self.locked(|locked| {
            locked.shelve_stale(entry);
            locked.settle();
        });
    }

    /// Takes back an item to be checked now, whether or not anybody waits for it.
    #[cold]
    pub fn give_back_unchecked(&self, entry: Entry<T>) {
        self.locked(|locked| {
            locked.unstock(1);
            locked.queue_check(entry, Occasion::Requested);
        });
    }

    #[cold]
    pub fn give_back_for_periodic_check(&self, entry: Entry<T>) {
        self.locked(|locked| {
            locked.attend();
            locked.queue_periodic_check(entry);
            locked.settle();
        });
    }

    pub fn give_back_dirty(&self, entry: Entry<T>) {
        self.locked(|locked| {
            locked.ledger.resetting += 1;
            locked.ledger.to_reset.push_back(entry);
            locked.wakeups.add_supervisor();
        });
    }

    #[cold]
    pub fn discard(&self, entry: Entry<T>, reason: Retirement) {
        self.locked(|locked| {
            locked.unstock(1);
            locked.retire(entry, reason);
            locked.settle();
        });
    }

    /// Forgets an item that its borrower keeps for good.
    pub fn write_off(&self) {
        self.locked(|locked| {
            locked.unstock(1);
            locked.wakeups.add_supervisor();
            locked.settle();
        });
    }

    /// Whether a supervisor should be started. If so, the caller must start it.
    #[inline]
    pub fn claim_supervision(&self) -> bool {
        self.gate.detours().contains(super::Detours::UNATTENDED)
            && self.locked(|locked| {
                let absent = locked.ledger.attendance == Attendance::Absent;
                if absent {
                    self.clock.advance();
                    locked.ledger.attendance = Attendance::Awake;
                    locked.publish();
                }
                absent
            })
    }
}

impl<T> Locked<'_, '_, T> {
    #[inline]
    fn ring_for_waiter(&mut self) {
        let ledger = &mut *self.ledger;
        if ledger.line.len() > 0 && (ledger.ring_on_arrival || !ledger.stale.is_empty()) {
            ledger.ring_on_arrival = false;
            self.wakeups.add_supervisor();
        }
    }
}
