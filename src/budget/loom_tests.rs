//! Model checks of the permit accounting, with pools reduced to their calls to the budget.
//!
//! Each model lets its threads end and then looks at where the permits are. A lost wake-up shows as
//! a pool that has been granted one and not told.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::Wake;

use loom::thread;

use super::{Budget, Demand, Membership, Permit};

/// Not one of loom's atomics, so that waking orders nothing.
#[derive(Default)]
struct Woken(AtomicBool);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Relaxed);
    }
}

struct Pool {
    membership: Membership,
    woken: Arc<Woken>,
    permits: Vec<Permit>,
}

impl Pool {
    fn join(budget: &Budget) -> Self {
        let (membership, woken) = (budget.join(0).unwrap(), Arc::<Woken>::default());
        membership.supervisor_started(Arc::clone(&woken).into());
        let permits = Vec::new();
        Self {
            membership,
            woken,
            permits,
        }
    }

    /// A pool with one item that it no longer needs.
    fn idle(budget: &Budget) -> Self {
        let pool = Self::join(budget).ask();
        pool.membership.report(Demand::default(), None);
        assert_eq!(pool.permits.len(), 1);
        pool
    }

    /// A round of a pool that wants one item for a waiting caller.
    fn ask(mut self) -> Self {
        let demand = Demand {
            creates: 1 - self.permits.len(),
            callers: 1,
            need: 1,
            waiting: 1,
            ..Demand::default()
        };
        self.permits.extend(self.membership.report(demand, None).0);
        self
    }

    /// A pool reports again only if it is woken.
    fn ask_if_woken(self) -> Self {
        match self.woken.0.swap(false, Relaxed) {
            true => self.ask(),
            false => self,
        }
    }

    /// A round of an idle pool, and the destroy that may follow.
    fn offer(mut self) -> Self {
        let offered = self.membership.recalled().map(|_| self.permits.len());
        let (_, supply) = self.membership.report(Demand::default(), offered);
        self.permits.drain(..supply.given_up);
        self
    }
}

fn check(total: usize, scenario: fn(&Budget)) {
    loom::model(move || {
        let budget = Budget::named("model", total);
        scenario(&budget);
        let status = budget.status();
        assert_eq!(
            (status.in_use, status.pools, status.pools_waiting),
            (0, 0, 0)
        );
    });
}

fn spawn<R: 'static>(pool: Pool, run: fn(Pool) -> R) -> thread::JoinHandle<R> {
    thread::spawn(move || run(pool))
}

#[test]
fn of_two_pools_that_ask_for_the_last_permit_one_gets_it() {
    check(1, |budget| {
        let first = spawn(Pool::join(budget), Pool::ask);
        let second = Pool::join(budget).ask();
        assert_eq!(
            first.join().unwrap().permits.len() + second.permits.len(),
            1
        );
    });
}

#[test]
fn a_destroy_against_a_request_has_the_permit_collected_or_the_pool_woken() {
    check(1, |budget| {
        let closing = spawn(Pool::idle(budget), drop);
        let waiting = Pool::join(budget).ask();
        closing.join().unwrap();
        assert_eq!(waiting.ask_if_woken().permits.len(), 1);
    });
}

#[test]
fn a_permit_that_is_given_up_is_not_granted_until_its_item_is_gone() {
    check(1, |budget| {
        let giver = Pool::idle(budget);
        let waiting = Pool::join(budget).ask();
        let is_alive = Arc::new(loom::sync::atomic::AtomicBool::new(true));
        let item = Arc::clone(&is_alive);
        let destroying = thread::spawn(move || {
            let (_, supply) = giver.membership.report(Demand::default(), Some(1));
            assert_eq!(supply.given_up, 1);
            item.store(false, Relaxed);
            drop(giver);
        });
        let waiting = waiting.ask();
        assert!(waiting.permits.is_empty() || !is_alive.load(Relaxed));
        destroying.join().unwrap();
        assert_eq!(waiting.ask_if_woken().permits.len(), 1);
    });
}

#[test]
fn two_pools_that_offer_at_once_give_up_one_permit_for_one_request() {
    check(2, |budget| {
        let givers = [Pool::idle(budget), Pool::idle(budget)];
        let waiting = Pool::join(budget).ask();
        for giver in &givers {
            let (_, supply) = giver.membership.report(Demand::default(), Some(0));
            assert!(supply.is_recalled);
        }
        let givers = givers.map(|giver| spawn(giver, Pool::offer));
        let givers = givers.map(|giver| giver.join().unwrap());
        assert_eq!(givers[0].permits.len() + givers[1].permits.len(), 1);
        assert_eq!(waiting.ask_if_woken().permits.len(), 1);
    });
}

#[test]
fn a_grant_against_a_supervisor_that_stops_goes_to_the_next_pool() {
    check(1, |budget| {
        let closing = Pool::idle(budget);
        let (stopping, next) = (Pool::join(budget).ask(), Pool::join(budget).ask());
        let closing = spawn(closing, drop);
        stopping.membership.supervisor_stopped();
        closing.join().unwrap();
        assert_eq!(next.ask_if_woken().permits.len(), 1);
    });
}

#[test]
fn a_lower_limit_against_a_handover_is_told_of_every_permit_that_is_held() {
    check(1, |budget| {
        let giver = Pool::idle(budget);
        let waiting = Pool::join(budget).ask();
        let giver = spawn(giver, Pool::offer);
        let waiting = spawn(waiting, Pool::ask);
        let told = budget.set_limit(0, None).held;
        let (giver, waiting) = (giver.join().unwrap(), waiting.join().unwrap().ask());
        assert!(giver.permits.len() + waiting.permits.len() <= told);

        // Whoever has it now is asked for it.
        let _pools = [giver.offer(), waiting.offer()];
        assert_eq!(budget.usage().held, 0);
    });
}

#[test]
fn of_two_minimums_that_do_not_fit_together_one_is_refused() {
    check(3, |budget| {
        let raising = spawn(Pool::join(budget), |pool| {
            (pool.membership.set_minimum(2).is_ok(), pool)
        });
        let joined = budget.join(2);
        let (raised, _pool) = raising.join().unwrap();
        assert_ne!(raised, joined.is_ok());
    });
}
