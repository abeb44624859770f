//! Model checks of the hand-over protocols, on the store itself.
//!
//! Each model lets its threads end and then looks at where the items are, with nobody left to put
//! things right: a lost wake-up shows as a caller still waiting, and a lost item as a missing job.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use loom::thread::{self, JoinHandle};
use tokio::time::Instant;

use super::{Job, Outcome, Shard, Store, Timeout, Waiter};
use crate::pool::clock::Timestamp;
use crate::pool::entry::{Entry, EntryData};

type Subject = Arc<Store<()>>;

/// Runs `scenario` on a store whose `N` items are all on loan, in every interleaving with up
/// to three preemptions, or as many as `LOOM_MAX_PREEMPTIONS` says.
fn check<const N: usize>(scenario: fn(&Subject, [Entry<()>; N])) {
    let mut model = loom::model::Builder::new();
    model.preemption_bound.get_or_insert(3);
    model.check(move || {
        let store = Arc::new(Store::new(N, N, usize::MAX));
        store.add_shards(2);
        assert!(store.claim_supervisor());
        let loans = std::array::from_fn(|id| {
            store.lock().add(entry(id as u64), None);
            store.take(Shard(0)).unwrap()
        });
        scenario(&store, loans);
    });
}

fn entry(id: u64) -> Entry<()> {
    EntryData::new((), id, 0, Timestamp::ZERO)
}

fn spawn<R: 'static>(store: &Subject, run: impl FnOnce(&Subject) -> R + 'static) -> JoinHandle<R> {
    let store = Arc::clone(store);
    thread::spawn(move || run(&store))
}

/// Returns `loans` from another thread, through the first shard's cell.
fn release<const N: usize>(store: &Subject, loans: [Entry<()>; N]) -> JoinHandle<()> {
    spawn(store, |store| {
        loans
            .into_iter()
            .for_each(|loan| store.release(Shard(0), loan))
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
    Done(Outcome<()>),
    Queued(Waiter<()>, Arc<Woken>),
}

impl Caller {
    /// The fast path, and then the wait queue. Its time is up whenever the supervisor next looks.
    fn arrive(store: &Subject) -> Self {
        if let Some(entry) = store.take(Shard(1)) {
            return Self::Done(Outcome::Item(entry));
        }
        Self::poll(store, Waiter::new(Timeout::Pool, Duration::ZERO))
    }

    fn poll(store: &Subject, mut waiter: Waiter<()>) -> Self {
        let woken = Arc::<Woken>::default();
        match store.poll_waiter(&mut waiter, &Arc::clone(&woken).into()) {
            Poll::Ready(outcome) => Self::Done(outcome),
            Poll::Pending => Self::Queued(waiter, woken),
        }
    }

    /// Polls without having been woken, and with another waker.
    fn poll_again(self, store: &Subject) -> Self {
        match self {
            Self::Queued(waiter, _) => Self::poll(store, waiter),
            done => done,
        }
    }

    fn leave(self, store: &Subject) {
        let Self::Queued(mut waiter, _) = self else {
            panic!("the caller never waited");
        };
        store.cancel_waiter(&mut waiter);
    }

    fn is_asleep(&self) -> bool {
        matches!(self, Self::Queued(_, woken) if !woken.0.load(Relaxed))
    }

    /// `None` if it is still waiting, or sleeps through the end of its wait.
    fn outcome(self, store: &Subject) -> Option<Outcome<()>> {
        if self.is_asleep() {
            return None;
        }
        match self.poll_again(store) {
            Self::Done(outcome) => Some(outcome),
            Self::Queued(..) => None,
        }
    }

    fn item(self, store: &Subject) -> Option<Entry<()>> {
        match self.outcome(store)? {
            Outcome::Item(entry) => Some(entry),
            _ => None,
        }
    }
}

fn is_supervisor_notified(store: &Subject) -> bool {
    let work = std::pin::pin!(store.work.notified());
    work.poll(&mut Context::from_waker(Waker::noop()))
        .is_ready()
}

/// How many items the supervisor finds to destroy, if it is notified.
fn destroys(store: &Subject, keep: usize) -> usize {
    let jobs = is_supervisor_notified(store).then(|| store.lock().start_jobs(keep));
    let jobs = jobs.into_iter().flatten();
    jobs.filter(|(_, job)| matches!(job, Job::Destroy(_)))
        .count()
}

#[test]
fn acquire_against_release_leaves_nobody_asleep_beside_an_item() {
    check(|store, [loan]| {
        let returner = release(store, [loan]);
        let caller = Caller::arrive(store);
        returner.join().unwrap();
        assert!(caller.item(store).is_some());
        assert!(store.flags() == 0 && store.take(Shard(0)).is_none());
    });
}

#[test]
fn acquire_against_release_finds_an_item_pushed_out_of_its_cell() {
    check(|store, [first, second]| {
        store.release(Shard(0), first);
        let returner = release(store, [second]);
        let callers = [Caller::arrive(store), Caller::arrive(store)];
        returner.join().unwrap();
        let mut ids = callers.map(|caller| caller.item(store).map(|entry| entry.id));
        ids.sort();
        assert_eq!(ids, [Some(0), Some(1)]);
    });
}

#[test]
fn acquire_against_release_is_not_upset_by_a_count() {
    check(|store, [loan]| {
        let returner = release(store, [loan]);
        let counter = spawn(store, |store| store.lock().counts());
        let caller = Caller::arrive(store);
        returner.join().unwrap();
        let counts = counter.join().unwrap();
        assert_eq!((counts.size, counts.idle + counts.in_use), (1, 1));
        assert!(caller.item(store).is_some());
    });
}

#[test]
fn acquire_against_release_never_overtakes_a_waiter() {
    check(|store, [loan]| {
        let first = Caller::arrive(store);
        let returner = release(store, [loan]);
        let second = Caller::arrive(store);
        returner.join().unwrap();
        assert!(first.item(store).is_some() && second.item(store).is_none());
    });
}

#[test]
fn a_change_of_waker_against_hand_over_wakes_the_new_one() {
    check(|store, [loan]| {
        let caller = Caller::arrive(store);
        let returner = release(store, [loan]);
        let caller = caller.poll_again(store);
        returner.join().unwrap();
        assert!(caller.item(store).is_some());
    });
}

#[test]
fn cancellation_against_hand_over_passes_the_item_to_the_next_waiter() {
    check(|store, [loan]| {
        let (leaver, next) = (Caller::arrive(store), Caller::arrive(store));
        let returner = release(store, [loan]);
        leaver.leave(store);
        returner.join().unwrap();
        assert!(next.item(store).is_some());
        // Its lease is open, so is no completion: the cancelled hand-over has left no trace.
        store.count_lease(Shard(1));
        assert_eq!(store.lock().counts().completions, 0);
    });
}

#[test]
fn cancellation_against_hand_over_and_close_has_the_item_destroyed() {
    check(|store, [loan]| {
        let leaver = Caller::arrive(store);
        let returner = release(store, [loan]);
        let closer = spawn(store, |store| store.close());
        leaver.leave(store);
        returner.join().unwrap();
        closer.join().unwrap();
        assert_eq!(destroys(store, 0), 1);
    });
}

#[test]
fn cancellation_against_hand_over_leaves_the_item_to_a_newcomer() {
    check(|store, [loan]| {
        let leaver = Caller::arrive(store);
        let returner = release(store, [loan]);
        let canceller = spawn(store, |store| leaver.leave(store));
        let newcomer = Caller::arrive(store);
        returner.join().unwrap();
        canceller.join().unwrap();
        assert!(newcomer.item(store).is_some() && store.flags() == 0);
    });
}

#[test]
fn a_timeout_against_hand_over_leaves_the_item_with_the_caller_or_idle() {
    check(|store, [loan]| {
        let caller = Caller::arrive(store);
        let returner = release(store, [loan]);
        store.lock().end_round(Instant::now(), None, false);
        returner.join().unwrap();
        let timed_out = matches!(caller.outcome(store).unwrap(), Outcome::TimedOut);
        assert_eq!(store.take(Shard(0)).is_some(), timed_out);
    });
}

#[test]
fn a_waiter_due_before_the_promised_round_is_seen_by_this_one_or_notifies_the_supervisor() {
    const PAUSE: Option<Duration> = Some(Duration::from_secs(3600));
    check(|store, []| {
        store.lock().end_round(Instant::now(), PAUSE, false);
        let round = spawn(store, |store| {
            store.lock().end_round(Instant::now(), PAUSE, false)
        });
        let caller = Caller::arrive(store);
        let is_seen = round.join().unwrap().is_some() || !caller.is_asleep();
        assert!(is_seen || is_supervisor_notified(store));
    });
}

#[test]
fn close_against_release_has_every_item_destroyed() {
    check(|store, loans: [_; 2]| {
        let returner = release(store, loans);
        store.close();
        let early = destroys(store, 0);
        returner.join().unwrap();
        assert_eq!(early + destroys(store, 0), 2);
    });
}

#[test]
fn close_against_release_and_acquire_leaves_nobody_waiting() {
    check(|store, [loan]| {
        let returner = release(store, [loan]);
        let closer = spawn(store, |store| store.close());
        let caller = Caller::arrive(store);
        returner.join().unwrap();
        closer.join().unwrap();
        if let Outcome::Item(entry) = caller.outcome(store).unwrap() {
            store.release(Shard(1), entry);
        }
        assert_eq!(destroys(store, 0), 1);
    });
}

#[test]
fn shrink_against_release_takes_the_returned_item() {
    check(|store, [returned, _kept]| {
        let returner = release(store, [returned]);
        store.lock().set_target(1, false);
        let early = destroys(store, 1);
        returner.join().unwrap();
        assert_eq!(early + destroys(store, 1), 1);
        assert!(store.flags() == 0 && store.take(Shard(0)).is_none());
    });
}

#[test]
fn shrink_against_release_takes_no_more_than_the_surplus() {
    check(|store, loans: [_; 2]| {
        let returner = release(store, loans);
        store.lock().set_target(1, false);
        let caller = Caller::arrive(store);
        returner.join().unwrap();
        assert!(caller.item(store).is_some());
        assert_eq!(destroys(store, 1), 1);
    });
}

#[test]
fn falling_asleep_against_a_loan_leaves_the_supervisor_awake_or_notified() {
    check(|store, [loan]| {
        store.release(Shard(0), loan);
        let sleeper = spawn(store, |store| store.lock().try_sleep(0));
        let caller = Caller::arrive(store);
        let slept = sleeper.join().unwrap();
        store.release(Shard(1), caller.item(store).unwrap());
        assert!(!slept || is_supervisor_notified(store));
        assert_eq!(store.flags(), 0);
    });
}

#[test]
fn falling_asleep_against_a_return_to_a_store_without_shards_does_not_miss_it() {
    loom::model(|| {
        let store = Arc::new(Store::new(1, 1, usize::MAX));
        assert!(store.claim_supervisor());
        store.lock().add(entry(0), None);
        let returner = release(&store, [store.take(Shard(0)).unwrap()]);
        let slept = store.lock().try_sleep(1);
        returner.join().unwrap();
        assert!(!slept || is_supervisor_notified(&store));
    });
}

#[test]
fn falling_asleep_against_a_new_waiter_leaves_the_supervisor_awake_or_notified() {
    check(|store, []| {
        store.lock().end_round(Instant::now(), None, false);
        let sleeper = spawn(store, |store| store.lock().try_sleep(0));
        let _waiting = Caller::arrive(store);
        assert!(!sleeper.join().unwrap() || is_supervisor_notified(store));
    });
}

#[test]
fn a_runtime_ending_against_a_new_waiter_has_it_start_a_supervisor_or_woken_to() {
    check(|store, []| {
        let ending = spawn(store, |store| store.lock().supervisor_stopped());
        let caller = Caller::arrive(store);
        let claimed = store.claim_supervisor();
        ending.join().unwrap();
        assert!(claimed || (!caller.is_asleep() && store.claim_supervisor()));
    });
}

#[test]
fn a_runtime_ending_against_release_and_two_claims_gives_one_supervisor_and_keeps_the_item() {
    check(|store, [loan]| {
        let returner = release(store, [loan]);
        store.lock().supervisor_stopped();
        let rival = spawn(store, |store| store.claim_supervisor());
        assert_ne!(store.claim_supervisor(), rival.join().unwrap());
        returner.join().unwrap();
        assert!(store.lock().try_take(Shard(1)).is_some());
    });
}

#[test]
fn a_hold_against_release_serves_those_who_came_before_it_and_nobody_after() {
    check(|store, loans: [_; 2]| {
        let early = Caller::arrive(store);
        let returner = release(store, loans);
        store.lock().set_target(3, true);
        let late = Caller::arrive(store);
        returner.join().unwrap();
        assert!(early.item(store).is_some() && late.is_asleep());
    });
}

#[test]
fn the_end_of_a_hold_against_release_and_acquire_leaves_nobody_held() {
    check(|store, [loan]| {
        store.lock().set_target(2, true);
        let first = Caller::arrive(store);
        let returner = release(store, [loan]);
        let creator = spawn(store, |store| store.lock().add(entry(1), None));
        let second = Caller::arrive(store);
        returner.join().unwrap();
        creator.join().unwrap();
        assert!(first.item(store).is_some() && second.item(store).is_some());
    });
}
