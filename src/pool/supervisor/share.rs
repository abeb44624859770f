//! A pool's side of its budget: what it asks for, and what it gives back.
//!
//! To offer items, the pool caps the store that far below the number that it has. The store then sets
//! aside idle items, or else the next to be returned, just as it does when the pool shrinks.

use std::sync::{Arc, Weak};
use std::task::{Wake, Waker};
use std::time::Duration;

use super::ensure_running;
use crate::budget::{Demand, Membership, NEED_LASTS, Permit, Supply};
use crate::pool::control::Wanted;
use crate::pool::shared::Shared;
use crate::pool::store::Counts;
use crate::scale::{RecentMax, Sample};

/// While its callers keep waiting, a pool's only item works for this many times as long as it took
/// to create, so that pools which take turns do not spend them on creates.
const TURN_PER_CREATE: u32 = 8;
const SHORTEST_TURN: Duration = Duration::from_millis(20);
/// A turn ends after this part of the acquire timeout, whoever is left waiting.
const TURNS_PER_TIMEOUT: u32 = 5;
/// How often a pool that is putting off a recall looks whether its turn has ended.
const TURN_POLL: Duration = Duration::from_millis(2);

pub(super) struct Share {
    /// Of the items that its callers could use.
    peak: RecentMax,
    /// It lasts for as long as the pool has an item.
    turn: Option<Turn>,
    /// Whether the budget has kept the pool below its target, since it was last at it.
    was_cut: bool,
    /// Whether it is putting off a recall until its turn ends.
    is_finishing_turn: bool,
    pub supply: Supply,
}

#[derive(Clone, Copy)]
struct Turn {
    began: Duration,
    /// The callers who had ever had to wait by then.
    arrivals: u64,
}

impl Share {
    pub fn new<T: Send + 'static>(shared: &Arc<Shared<T>>, membership: &Membership) -> Self {
        let waker = Waker::from(Arc::new(SupervisorWaker(Arc::downgrade(shared))));
        membership.supervisor_started(waker);
        Self {
            peak: RecentMax::new(NEED_LASTS),
            turn: None,
            was_cut: false,
            is_finishing_turn: false,
            supply: Supply::default(),
        }
    }

    /// Reports to the budget, and returns permits for the creates that it allows. If items were
    /// given up, the second value is how many to keep: destroy the others, then
    /// [`uncap`](Self::uncap).
    pub fn exchange<T: Send + 'static>(
        &mut self,
        shared: &Shared<T>,
        membership: &Membership,
        sample: &Sample,
        wanted: &Wanted,
    ) -> (Vec<Permit>, Option<usize>) {
        let (store, control) = (&shared.store, &shared.control);
        let mut counts = store.lock().counts();
        let began = Turn {
            began: sample.now,
            arrivals: counts.arrivals,
        };
        self.turn = (items(&counts) > 0).then(|| self.turn.unwrap_or(began));

        let recalled = membership.recalled();
        let is_recalled = recalled.is_some();
        self.is_finishing_turn = is_recalled && self.has_turn(shared, sample, &counts, wanted);
        if self.is_finishing_turn {
            control.set_cap(store, None);
            // That may have served the last waiter.
            counts = store.lock().counts();
            self.is_finishing_turn = self.has_turn(shared, sample, &counts, wanted);
        }
        let mut offered = recalled.map(|_| 0);
        if let Some(recalled) = recalled.filter(|_| !self.is_finishing_turn) {
            // The last item is offered by itself, since it may have a turn to finish.
            let cap = match items(&counts) {
                0 => None,
                1 => Some(0),
                items => Some(items.saturating_sub(recalled).max(1)),
            };
            control.set_cap(store, cap);
            counts = store.lock().counts();
            offered = Some(counts.set_aside);
        }

        let permits;
        (permits, self.supply) = membership.report(self.demand(sample, &counts, wanted), offered);
        let given_up = self.supply.given_up;
        self.was_cut |= given_up > 0 || self.supply.is_short;
        let keep = (given_up > 0).then(|| items(&counts) - given_up);
        (permits, keep)
    }

    /// Puts an item that was offered in vain back into service.
    pub fn uncap<T: Send + 'static>(&self, shared: &Shared<T>) {
        if !self.supply.is_recalled {
            shared.control.set_cap(&shared.store, None);
        }
    }

    /// How soon it wants another round.
    pub fn pace(&self) -> Option<Duration> {
        (self.is_finishing_turn && self.supply.is_recalled).then_some(TURN_POLL)
    }

    fn demand(&mut self, sample: &Sample, counts: &Counts, wanted: &Wanted) -> Demand {
        let waiting = counts.waiting + wanted.warmups;
        let mut usable = wanted.keep;
        if wanted.is_failing {
            usable = usable.min(items(counts) + usize::from(waiting > 0));
        }
        let callers = counts.in_use + counts.resetting + counts.waiting;
        let callers = callers.max(wanted.warming_to);
        let peak = callers.max(sample.peak);
        self.peak.record(sample.now, peak.min(wanted.keep));
        self.was_cut &= items(counts) < wanted.target;
        Demand {
            creates: wanted.creates,
            callers: callers.min(usable),
            need: self.peak.get().min(usable),
            target: wanted.keep,
            waiting,
            destroying: counts.size - items(counts),
            was_used: peak > 0,
            has_items: items(counts) > 0,
            // An adaptive target remembers a past peak, which is no reason to make items again.
            takes_spares: !(wanted.is_adaptive && self.was_cut),
            is_failing: wanted.is_failing,
        }
    }

    /// Whether the pool's only item is to go on serving its waiting callers.
    fn has_turn<T: Send + 'static>(
        &self,
        shared: &Shared<T>,
        sample: &Sample,
        counts: &Counts,
        wanted: &Wanted,
    ) -> bool {
        let has_waiters = counts.waiting + wanted.warmups > 0;
        let Some(turn) = self.turn.filter(|_| items(counts) == 1 && has_waiters) else {
            return false;
        };
        let longest = shared.config.acquire_timeout / TURNS_PER_TIMEOUT;
        // The more pools are queued, the less time each may spend on callers who came later.
        let queued = u32::try_from(self.supply.turns_queued).unwrap_or(u32::MAX);
        let shortest = (sample.create_time.saturating_mul(TURN_PER_CREATE))
            .max(SHORTEST_TURN)
            .min(longest / queued.max(1));
        let have_left = counts.arrivals.saturating_sub(counts.waiting as u64);
        let is_for_first_callers = have_left < turn.arrivals;
        let lasted = sample.now.saturating_sub(turn.began);
        lasted < shortest || (is_for_first_callers && lasted < longest)
    }
}

/// Tells the budget that a closed pool wants nothing, and will give back all that it can anyway.
pub(super) fn report_closing(membership: &Membership, counts: &Counts) {
    let demand = Demand {
        destroying: counts.size - items(counts),
        ..Demand::default()
    };
    membership.report(demand, membership.recalled().map(|_| 0));
}

/// The items that are not being destroyed.
fn items(counts: &Counts) -> usize {
    counts.active + counts.set_aside
}

struct SupervisorWaker<T: Send + 'static>(Weak<Shared<T>>);

impl<T: Send + 'static> Wake for SupervisorWaker<T> {
    fn wake(self: Arc<Self>) {
        if let Some(shared) = self.0.upgrade() {
            shared.store.work.notify_one();
            // Or the idle items of a pool whose runtime has ended would keep their permits.
            ensure_running(&shared);
        }
    }
}
