//! Model checks of the hand-over protocols, on the exchange itself.
//!
//! Each model lets its threads end and then looks at where the items are, with nobody left to put
//! things right: a lost wake-up shows as a caller still waiting, and a lost item as a missing chore.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Wake, Waker};
use std::time::Duration;

use loom::thread::{self, JoinHandle};
use tokio::time::Instant;

use super::{Arrival, Chore, Exchange, Expiry, Joined, Outcome, Place, Shard, Waited, Watch};
use crate::pool::clock::Tick;
use crate::pool::entry::{Entry, Record};

type Subject = Arc<Exchange<()>>;

/// Runs `scenario` on an exchange whose `N` items are all on loan, in every interleaving with up
/// to three preemptions, or as many as `LOOM_MAX_PREEMPTIONS` says.
fn check<const N: usize>(scenario: fn(&Subject, [Entry<()>; N])) {
    let mut model = loom::model::Builder::new();
    model.preemption_bound.get_or_insert(3);
    model.check(move || {
        let exchange = Arc::new(Exchange::new(2, N, usize::MAX));
        assert!(exchange.claim_supervision());
        let loans = std::array::from_fn(|id| {
            exchange.admit(entry(id as u64), None);
            exchange.take(Shard(0)).unwrap()
        });
        scenario(&exchange, loans);
    });
}

fn entry(id: u64) -> Entry<()> {
    let never = Tick::default().after(Duration::MAX);
    Box::new(Record {
        item: (),
        id,
        generation: 0,
        expires_at: never,
        stale_at: never,
        check_at: never,
        check_deferred: false,
        inspected_at: Tick::default(),
        created_at: std::time::Instant::now(),
        checked_at: None,
        loans: 0,
        used_since_check: false,
        waited: Duration::ZERO,
    })
}

/// Returns `loans` from another thread, through the first shard's cell.
fn release<const N: usize>(exchange: &Subject, loans: [Entry<()>; N]) -> JoinHandle<()> {
    let exchange = Arc::clone(exchange);
    thread::spawn(move || {
        for loan in loans {
            exchange.give_back(Shard(0), loan);
        }
    })
}

/// Not one of loom's atomics, so that waking orders nothing.
#[derive(Default)]
struct Woken(AtomicBool);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Relaxed);
    }
}

enum Caller {
    Done(Outcome<Entry<()>>),
    InLine(Place, Arc<Woken>),
}

impl Caller {
    /// The fast path, and then the line. Its time is up whenever the supervisor next looks.
    fn arrive(exchange: &Subject) -> Self {
        if let Some(entry) = exchange.take(Shard(1)) {
            return Self::Done(Outcome::Granted(entry));
        }
        let (woken, at) = (Arc::<Woken>::default(), Instant::now());
        match exchange.join(Arrival {
            at,
            turn: None,
            expiry: Expiry::InTurn(at),
            waker: Arc::clone(&woken).into(),
        }) {
            Joined::Queued { place, .. } => Self::InLine(place, woken),
            Joined::Closed => Self::Done(Outcome::Closed),
            Joined::Overloaded => panic!("the line has no limit"),
        }
    }

    fn leave(self, exchange: &Subject) {
        let Self::InLine(place, _) = self else {
            panic!("the caller never waited");
        };
        exchange.leave(place);
    }

    /// `None` if it is still waiting, or sleeps through the end of its wait.
    fn outcome(self, exchange: &Subject) -> Option<Outcome<Entry<()>>> {
        match self {
            Self::Done(outcome) => Some(outcome),
            Self::InLine(_, woken) if !woken.0.load(Relaxed) => None,
            Self::InLine(place, _) => match exchange.poll_place(place, Waker::noop()) {
                Waited::Ended(outcome) => Some(outcome),
                Waited::Pending(_) => None,
            },
        }
    }

    fn item(self, exchange: &Subject) -> Option<Entry<()>> {
        match self.outcome(exchange)? {
            Outcome::Granted(entry) => Some(entry),
            Outcome::TimedOut | Outcome::Closed => None,
        }
    }
}

/// How many items the supervisor finds to destroy, if it is rung for.
fn destroys(exchange: &Subject, keep: usize) -> usize {
    let bell = std::pin::pin!(exchange.bell.notified());
    if bell
        .poll(&mut Context::from_waker(Waker::noop()))
        .is_pending()
    {
        return 0;
    }
    let chores = exchange.take_chores(keep, usize::MAX);
    let is_destroy = |chore: &&Chore<()>| matches!(chore, Chore::Destroy(..));
    chores.iter().filter(is_destroy).count()
}

#[test]
fn acquire_against_release_leaves_nobody_asleep_beside_an_item() {
    check(|exchange, [loan]| {
        let returner = release(exchange, [loan]);
        let caller = Caller::arrive(exchange);
        returner.join().unwrap();
        assert!(caller.item(exchange).is_some());
        assert!(exchange.gate.is_open() && exchange.take(Shard(0)).is_none());
    });
}

#[test]
fn acquire_against_release_finds_an_item_pushed_out_of_its_cell() {
    check(|exchange, [first, second]| {
        exchange.give_back(Shard(0), first);
        let returner = release(exchange, [second]);
        let callers = [Caller::arrive(exchange), Caller::arrive(exchange)];
        returner.join().unwrap();
        let mut ids = callers.map(|caller| caller.item(exchange).map(|entry| entry.id));
        ids.sort();
        assert_eq!(ids, [Some(0), Some(1)]);
    });
}

#[test]
fn acquire_against_release_is_not_upset_by_a_census() {
    check(|exchange, [loan]| {
        let returner = release(exchange, [loan]);
        let counted = Arc::clone(exchange);
        let counter = thread::spawn(move || counted.census());
        let caller = Caller::arrive(exchange);
        returner.join().unwrap();
        let census = counter.join().unwrap();
        assert_eq!((census.size, census.idle + census.in_use), (1, 1));
        assert!(caller.item(exchange).is_some());
    });
}

#[test]
fn acquire_against_release_never_overtakes_a_waiter() {
    check(|exchange, [loan]| {
        let first = Caller::arrive(exchange);
        let returner = release(exchange, [loan]);
        let second = Caller::arrive(exchange);
        returner.join().unwrap();
        assert!(first.item(exchange).is_some() && second.item(exchange).is_none());
    });
}

#[test]
fn cancellation_against_hand_over_passes_the_item_to_the_next_waiter() {
    check(|exchange, [loan]| {
        let (leaver, next) = (Caller::arrive(exchange), Caller::arrive(exchange));
        let returner = release(exchange, [loan]);
        leaver.leave(exchange);
        returner.join().unwrap();
        assert!(next.item(exchange).is_some());
    });
}

#[test]
fn cancellation_against_hand_over_leaves_the_item_to_a_newcomer() {
    check(|exchange, [loan]| {
        let (leaver, left) = (Caller::arrive(exchange), Arc::clone(exchange));
        let returner = release(exchange, [loan]);
        let canceller = thread::spawn(move || leaver.leave(&left));
        let newcomer = Caller::arrive(exchange);
        returner.join().unwrap();
        canceller.join().unwrap();
        assert!(newcomer.item(exchange).is_some() && exchange.gate.is_open());
    });
}

#[test]
fn a_timeout_against_hand_over_leaves_the_item_with_the_caller_or_idle() {
    check(|exchange, [loan]| {
        let caller = Caller::arrive(exchange);
        let returner = release(exchange, [loan]);
        let watch = Watch {
            until: None,
            ring_on_arrival: false,
        };
        exchange.watch(Instant::now(), watch);
        returner.join().unwrap();
        let timed_out = matches!(caller.outcome(exchange).unwrap(), Outcome::TimedOut);
        assert_eq!(exchange.take(Shard(0)).is_some(), timed_out);
    });
}

#[test]
fn close_against_release_has_every_item_destroyed() {
    check(|exchange, loans: [_; 2]| {
        let returner = release(exchange, loans);
        exchange.close();
        let early = destroys(exchange, 0);
        returner.join().unwrap();
        assert_eq!(early + destroys(exchange, 0), 2);
    });
}

#[test]
fn close_against_release_and_acquire_leaves_nobody_waiting() {
    check(|exchange, [loan]| {
        let (returner, closed) = (release(exchange, [loan]), Arc::clone(exchange));
        let closer = thread::spawn(move || closed.close());
        let caller = Caller::arrive(exchange);
        returner.join().unwrap();
        closer.join().unwrap();
        if let Outcome::Granted(entry) = caller.outcome(exchange).unwrap() {
            exchange.give_back(Shard(1), entry);
        }
        assert_eq!(destroys(exchange, 0), 1);
    });
}

#[test]
fn shrink_against_release_takes_the_returned_item() {
    check(|exchange, [returned, _kept]| {
        let returner = release(exchange, [returned]);
        drop(exchange.set_target(1, false));
        let early = destroys(exchange, 1);
        returner.join().unwrap();
        assert_eq!(early + destroys(exchange, 1), 1);
        assert!(exchange.gate.is_open() && exchange.take(Shard(0)).is_none());
    });
}

#[test]
fn shrink_against_release_takes_no_more_than_the_surplus() {
    check(|exchange, loans: [_; 2]| {
        let returner = release(exchange, loans);
        drop(exchange.set_target(1, false));
        let caller = Caller::arrive(exchange);
        returner.join().unwrap();
        assert!(caller.item(exchange).is_some());
        assert_eq!(destroys(exchange, 1), 1);
    });
}
