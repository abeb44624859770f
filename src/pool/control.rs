//! The pool's slow-moving state: its target, its creates, its health and its totals.

use std::collections::VecDeque;
use std::mem;
use std::time::{Duration, SystemTime};

use parking_lot::{Mutex, MutexGuard};
use tokio::time::Instant;

use super::config::Config;
use super::entry::Entry;
use super::store::Store;
use crate::budget::{BudgetStatus, Supply};
use crate::observe::{Event, Failure, Operation, Retirement, Status, TargetChange};
use crate::scale::{Change, Mode, Sample, Sizer};

/// How many changes of target are remembered.
const HISTORY: usize = 32;
const DEFAULT_CREATE_CONCURRENCY: usize = 8;
/// The rest follow in the next round. Tokio's run queue never gives back the memory of a flood.
pub(super) const CREATES_PER_ROUND: usize = 1024;
/// Permanent errors in a row that end a warm-up. One could be a fluke, and many can lock an account.
const REFUSALS_TO_GIVE_UP: u64 = 3;

/// Only this file takes the lock, and it does so before the store's. No user code runs under it, so
/// events are returned, and wakers and errors are dropped after the unlock.
pub(super) struct Control(Mutex<State>);

struct State {
    sizer: Sizer,
    lock_when_scaling: bool,
    can_be_locked_out: bool,
    history: VecDeque<TargetChange>,
    health: Health,
    totals: Totals,
    creating: usize,
    /// What the budget said in the latest round, if there is a budget.
    supply: Supply,
    /// Holds the store below the target while the pool offers its budget an item.
    cap: Option<usize>,
    /// Warm-ups that somebody is waiting for.
    warmups: usize,
    warm: bool,
    /// The pool is closed, every item is gone and the log is flushed.
    finished: bool,
}

#[derive(Default)]
struct Health {
    /// How long a create usually takes, once one has succeeded.
    create_time: Option<Duration>,
    creation_error: Option<Failure>,
    /// Creates in a row that have failed with a permanent error.
    refusals: u64,
    backpressure: Option<String>,
    shedding: bool,
    last_error: Option<Failure>,
}

#[derive(Default)]
struct Totals {
    timeouts: u64,
    overloads: u64,
    created: u64,
    destroyed: u64,
    create_failures: u64,
    check_failures: u64,
}

/// What the sizing policy needs of the supervisor's schedule.
pub(super) struct Sizing {
    pub sample: Sample,
    /// How soon it wants another sample while every item is in use.
    pub pace: Option<Duration>,
    /// The uptime at which it will change the target of its own accord.
    pub next_step: Option<Duration>,
    /// The uptime until which nothing will change if the pool's use does not. `None` if only
    /// regular rounds can tell.
    pub rests_until: Option<Duration>,
}

/// What the pool would do if it had no budget.
pub(super) struct Wanted {
    /// Creates to start now.
    pub creates: usize,
    pub target: usize,
    pub keep: usize,
    pub warmups: usize,
    /// The size that those are waiting for, or zero.
    pub warming_to: usize,
    pub is_adaptive: bool,
    pub is_failing: bool,
}

/// Keeps an autoscaler from shrinking the pool under a warm-up.
pub(super) struct Warmup<'a> {
    control: &'a Control,
    earlier_failures: u64,
}

pub(super) enum WarmupEnd {
    Filled,
    Refused,
}

impl Control {
    pub fn new(sizer: Sizer, config: &Config) -> Self {
        Self(Mutex::new(State {
            sizer,
            lock_when_scaling: config.lock_when_scaling,
            can_be_locked_out: config.can_be_locked_out,
            history: VecDeque::new(),
            health: Health::default(),
            totals: Totals::default(),
            creating: 0,
            supply: Supply::default(),
            cap: None,
            warmups: 0,
            warm: false,
            finished: false,
        }))
    }

    /// Lets `decide` change the target, given the pool's uptime.
    pub fn resize<T, E>(
        &self,
        store: &Store<T>,
        decide: impl FnOnce(&mut Sizer, Duration) -> Result<Option<Change>, E>,
    ) -> Result<Option<Event>, E> {
        let mut state = self.0.lock();
        let change = decide(&mut state.sizer, store.clock.advance().uptime())?;
        Ok(change.map(|change| apply(state, store, change)))
    }

    /// Shows the sizing policy a sample, and applies the target that comes back.
    pub fn sample<T>(&self, store: &Store<T>, config: &Config) -> (Sample, Option<Event>) {
        let wall_time = config.wall_clock.since_epoch();
        let soon = Instant::now().checked_add(config.acquire_timeout / 5);
        let is_soon = |deadline| soon.is_none_or(|soon| deadline < soon);
        let mut state = self.0.lock();
        let now = store.clock.advance().uptime();
        let mut locked = store.lock();
        let counts = locked.counts();
        let in_use = counts.in_use + counts.resetting;
        let peak = locked.take_peak(in_use);
        drop(locked);
        let sample = Sample {
            now,
            wall_time,
            size: counts.active,
            in_use,
            peak,
            waiting: counts.waiting,
            arrivals: counts.arrivals,
            failures: counts.gave_up + state.totals.overloads,
            is_near_timeout: counts.first_deadline.is_some_and(is_soon),
            completions: counts.completions,
            create_time: state.health.create_time.unwrap_or_default(),
            can_grow: state.can_grow(),
            has_backpressure: state.health.backpressure.is_some(),
        };
        let change = state.observe(&sample);
        (sample, change.map(|change| apply(state, store, change)))
    }

    /// Shows the policy that the `last` sample held for all the time that the supervisor slept.
    /// It would otherwise spread the change that ended the sleep over all of it.
    pub fn repeat_sample<T>(&self, store: &Store<T>, last: Sample) -> Option<Event> {
        let mut state = self.0.lock();
        let now = store.clock.now().uptime();
        let sample = Sample {
            now,
            wall_time: last.wall_time.saturating_add(now.saturating_sub(last.now)),
            peak: last.in_use,
            ..last
        };
        let change = state.observe(&sample)?;
        Some(apply(state, store, change))
    }

    /// Lets no more than `cap` items be active, whatever the target.
    pub fn set_cap<T>(&self, store: &Store<T>, cap: Option<usize>) {
        let mut state = self.0.lock();
        if mem::replace(&mut state.cap, cap) != cap {
            set_store_target(state, store, false);
        }
    }

    pub fn sizing(&self, sample: Sample) -> Sizing {
        let state = self.0.lock();
        let may_rest = state.is_healthy() && state.warmups == 0 && !state.supply.is_recalling;
        Sizing {
            pace: state.sizer.pace(&sample).filter(|_| !state.supply.is_short),
            next_step: state.sizer.next_step(),
            rests_until: state.sizer.rests_until().filter(|_| may_rest),
            sample,
        }
    }

    /// The target, and whether the policy would raise it for callers who keep waiting.
    pub fn growth(&self) -> (usize, bool) {
        let sizer = &self.0.lock().sizer;
        (sizer.target(), sizer.can_raise_target())
    }

    /// How many items to keep alive, active or set aside.
    pub fn keep(&self) -> usize {
        self.0.lock().sizer.keep()
    }

    pub fn is_settled<T>(&self, store: &Store<T>) -> bool {
        let state = self.0.lock();
        let counts = store.lock().counts();
        let is_full = counts.active == state.sizer.target() || state.has_its_share(counts.active);
        let at_target = is_full && state.creating == 0;
        let nothing_leaving =
            counts.size == counts.active + counts.set_aside && counts.size <= state.sizer.keep();
        at_target && nothing_leaving
    }

    pub fn begin_warmup(&self) -> Warmup<'_> {
        let mut state = self.0.lock();
        state.warmups += 1;
        state.supply.is_exhausted = false;
        Warmup {
            control: self,
            earlier_failures: state.totals.create_failures,
        }
    }

    /// Its creates are as many as keep at most `at_once` running.
    pub fn wanted<T>(&self, store: &Store<T>, at_once: Option<usize>) -> Wanted {
        let mut state = self.0.lock();
        let counts = store.lock().counts();
        let (target, is_adaptive) = (state.sizer.target(), state.sizer.mode() == Mode::Adaptive);
        // Callers who outrun growth can deadlock, if they take a second lease while they hold one.
        // So by default a pool that grows keeps up with them, as a plain pool does.
        let is_growing = is_adaptive && state.totals.created > 0;
        let demand = if is_growing { counts.waiting } else { 0 };
        let mut at_once = at_once.unwrap_or(DEFAULT_CREATE_CONCURRENCY.max(demand));
        if state.risks_lockout() {
            at_once = at_once.min(REFUSALS_TO_GIVE_UP as usize);
        }
        let missing = target.saturating_sub(counts.active + counts.set_aside);
        // Items on their way out still count toward the maximum.
        let room = state.sizer.bounds().max.saturating_sub(counts.size);
        // Closing empties the store too, which must not pass for a shortage.
        let creates = match state.health.backpressure.is_some() || store.is_closed() {
            true => 0,
            false => missing
                .min(room)
                .min(at_once)
                .saturating_sub(state.creating)
                .min(CREATES_PER_ROUND),
        };
        // An error that no longer stands in anybody's way must not stop growth for ever.
        let outdated_error = state.health.creation_error.take_if(|_| missing == 0);
        let wanted = Wanted {
            creates,
            target,
            keep: state.sizer.keep(),
            warmups: state.warmups,
            warming_to: if state.warmups > 0 {
                state.warm_size()
            } else {
                0
            },
            is_adaptive,
            is_failing: state.health.creation_error.is_some(),
        };
        drop((state, outdated_error));
        wanted
    }

    /// Returns the event if the pool has just become warm. Each of the `count` creates must end in
    /// [`created`](Self::created) or [`create_failed`](Self::create_failed).
    pub fn begin_creates<T>(
        &self,
        store: &Store<T>,
        count: usize,
        supply: Supply,
    ) -> Option<Event> {
        let mut state = self.0.lock();
        state.creating += count;
        state.supply = supply;
        let has_warmed = !state.warm && state.is_filled(store.lock().counts().active);
        state.warm |= has_warmed;
        let is_stuck = !state.is_healthy() || (supply.is_exhausted && state.creating == 0);
        drop(state);
        if is_stuck {
            store.lock().lift_hold();
        }
        has_warmed.then_some(Event::Warm)
    }

    pub fn created<T>(
        &self,
        store: &Store<T>,
        entry: Entry<T>,
        unfit: Option<Retirement>,
        took: Duration,
    ) {
        let mut state = self.0.lock();
        state.totals.created += 1;
        let health = &mut state.health;
        // A moving average that one slow create does not upset.
        let usual = health.create_time.unwrap_or(took);
        health.create_time = Some(usual - usual / 4 + took / 4);
        health.refusals = 0;
        let outdated_error = health.creation_error.take();
        // Both under the lock, so that nobody sees the item in neither count, or in both.
        state.creating -= 1;
        let mut locked = store.lock();
        locked.add(entry, unfit);
        let wakeups = locked.unlock();
        drop((state, wakeups, outdated_error));
    }

    /// Returns whether a warm-up has used up the logins that it may risk.
    pub fn create_failed(&self, failure: Failure, is_permanent: bool) -> bool {
        let mut state = self.0.lock();
        state.creating -= 1;
        state.totals.create_failures += 1;
        state.health.refusals = if is_permanent {
            state.health.refusals + 1
        } else {
            0
        };
        let is_used_up = state.risks_lockout() && state.health.refusals >= REFUSALS_TO_GIVE_UP;
        let outdated_error = state.health.creation_error.replace(failure);
        drop((state, outdated_error));
        is_used_up
    }

    pub fn set_creation_error(&self, failure: Failure) {
        let _dropped_unlocked = self.0.lock().health.creation_error.replace(failure);
    }

    pub fn set_last_error(&self, failure: Failure) {
        let mut state = self.0.lock();
        let is_check = !matches!(failure.operation(), Operation::Create | Operation::Destroy);
        state.totals.check_failures += u64::from(is_check);
        let outdated_error = state.health.last_error.replace(failure);
        drop((state, outdated_error));
    }

    pub fn set_backpressure(&self, reason: Option<String>) -> Option<Event> {
        let before = mem::replace(&mut self.0.lock().health.backpressure, reason.clone());
        match (before, reason) {
            (None, Some(reason)) => Some(Event::BackpressureBegan { reason }),
            (Some(_), None) => Some(Event::BackpressureEnded),
            _ => None,
        }
    }

    pub fn set_shedding(&self, shedding: bool) {
        self.0.lock().health.shedding = shedding;
    }

    pub fn count_destroy(&self) {
        self.0.lock().totals.destroyed += 1;
    }

    pub fn count_timeout(&self) {
        self.0.lock().totals.timeouts += 1;
    }

    pub fn count_overload(&self) {
        self.0.lock().totals.overloads += 1;
    }

    /// The totals of timeouts and of overloads.
    pub fn failed_acquires(&self) -> (u64, u64) {
        let totals = &self.0.lock().totals;
        (totals.timeouts, totals.overloads)
    }

    /// Forgets the creates of a supervisor that has gone, and records whether it closed the pool.
    pub fn supervisor_stopped(&self, finished: bool) {
        let mut state = self.0.lock();
        (state.creating, state.finished) = (0, finished);
        state.health.shedding = false;
        state.supply = Supply::default();
    }

    pub fn is_finished(&self) -> bool {
        self.0.lock().finished
    }

    /// Newest first.
    pub fn target_changes(&self) -> Vec<TargetChange> {
        self.0.lock().history.iter().copied().collect()
    }

    pub fn status<T>(
        &self,
        store: &Store<T>,
        logs_dropped: u64,
        budget: Option<BudgetStatus>,
    ) -> Status {
        let state = self.0.lock();
        let counts = store.lock().counts();
        let (bounds, totals, health) = (state.sizer.bounds(), &state.totals, &state.health);
        let evidence = state.sizer.evidence();
        let room = bounds
            .max
            .saturating_sub(state.sizer.target().max(counts.in_use));
        let held_back = if evidence.is_holding_back {
            counts.waiting.min(room)
        } else {
            0
        };
        Status {
            size: counts.size,
            idle: counts.idle,
            in_use: counts.in_use,
            in_upkeep: counts.size - counts.idle - counts.in_use - counts.set_aside,
            set_aside: counts.set_aside,
            creating: state.creating,
            waiting: counts.waiting,
            target: state.sizer.target(),
            reason: state.sizer.reason(),
            mode: state.sizer.mode(),
            limit: evidence.limit,
            held_back,
            experiment: evidence.experiment,
            min_capacity: bounds.min,
            initial_capacity: bounds.initial,
            max_capacity: bounds.max,
            budget,
            waits_for_budget: state.supply.is_short && !store.is_closed(),
            acquired: counts.leases,
            timeouts: totals.timeouts,
            overloads: totals.overloads,
            created: totals.created,
            destroyed: totals.destroyed,
            create_failures: totals.create_failures,
            check_failures: totals.check_failures,
            logs_dropped,
            warm: state.warm,
            closed: store.is_closed(),
            creation_error: health.creation_error.clone(),
            backpressure: health.backpressure.clone(),
            shedding: health.shedding && !store.is_closed(),
            last_error: health.last_error.clone(),
        }
    }
}

fn apply<T>(mut state: MutexGuard<'_, State>, store: &Store<T>, change: Change) -> Event {
    let hold = change.is_step && state.lock_when_scaling && state.is_healthy();
    let change = TargetChange {
        from: change.from,
        to: change.to,
        reason: change.reason,
        at: SystemTime::now(),
    };
    state.history.truncate(HISTORY - 1);
    state.history.push_front(change);
    // The budget has yet to hear of the new target.
    state.supply.is_exhausted = false;
    set_store_target(state, store, hold);
    Event::TargetChanged(change)
}

/// Under the control's lock, or two changes could reach the store in the wrong order.
fn set_store_target<T>(state: MutexGuard<'_, State>, store: &Store<T>, hold: bool) {
    let target = state.sizer.target().min(state.cap.unwrap_or(usize::MAX));
    let mut locked = store.lock();
    locked.set_target(target, hold);
    let wakeups = locked.unlock();
    drop((state, wakeups));
}

impl State {
    fn observe(&mut self, sample: &Sample) -> Option<Change> {
        // A target that sank to what little the pool has would pass for a finished warm-up.
        let is_warming = self.warmups > 0 || !self.warm;
        self.sizer.observe(sample, is_warming)
    }

    fn is_healthy(&self) -> bool {
        self.health.creation_error.is_none() && self.health.backpressure.is_none()
    }

    /// Whether a warm-up is trying credentials that have never worked, and could lock an account.
    fn risks_lockout(&self) -> bool {
        self.can_be_locked_out && self.warmups > 0 && self.totals.created == 0
    }

    fn can_grow(&self) -> bool {
        self.is_healthy() && !self.supply.is_short
    }

    /// Whether the pool can serve callers with `active` items, and its budget has no more for it.
    fn has_its_share(&self, active: usize) -> bool {
        let supply = &self.supply;
        supply.is_exhausted && !supply.is_owed_minimum && self.creating == 0 && active > 0
    }

    fn is_filled(&self, active: usize) -> bool {
        active >= self.warm_size() || self.has_its_share(active)
    }

    /// The size at which a warm-up is done.
    fn warm_size(&self) -> usize {
        self.sizer.bounds().initial.min(self.sizer.target())
    }
}

impl Warmup<'_> {
    pub fn end<T>(&self, store: &Store<T>) -> Option<WarmupEnd> {
        let state = self.control.0.lock();
        if state.warm && state.is_filled(store.lock().counts().active) {
            return Some(WarmupEnd::Filled);
        }
        let failures = state.totals.create_failures - self.earlier_failures;
        (state.health.refusals.min(failures) >= REFUSALS_TO_GIVE_UP).then_some(WarmupEnd::Refused)
    }
}

impl Drop for Warmup<'_> {
    fn drop(&mut self) {
        self.control.0.lock().warmups -= 1;
    }
}
