//! The store's locked state, and every operation that changes it.

use std::mem;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Release, SeqCst};
use std::time::Duration;

use tokio::time::Instant;

use super::job_queue::{CheckReason, Job, JobQueue};
use super::wait_queue::WaitQueue;
use super::waiter::{Outcome, Slot, Waiter};
use super::{CLOSED, HELD, KEPT_CAPACITY, SURPLUS, Shard, Store, UNSUPERVISED, WAITERS};
use crate::observe::Retirement;
use crate::pool::clock::Timestamp;
use crate::pool::entry::Entry;
use crate::sync::{MutexGuard, Wakeups, fence};

/// Accounts for every item. Each is in exactly one of these states:
///
/// - *in service*: in the idle queue, on loan, or being reset after a loan;
/// - *stale*: found to have been idle for too long to be lent unchecked;
/// - *being checked*;
/// - *set aside*, because the target was reached;
/// - *being destroyed*.
///
/// The first three are *active*, and the target limits how many are.
#[repr(C)] // Keeps what a hand-over writes next to the lock.
pub(super) struct State<T> {
    waiters: WaitQueue<T>,
    /// Callers who joined the wait queue and found an item idle, so never had to wait.
    served_at_once: u64,
    max_waiters: usize,
    target: usize,
    stale: Vec<Entry<T>>,
    set_aside: Vec<Entry<T>>,
    jobs: JobQueue<T>,
    closed: bool,
    supervisor: SupervisorState,
    /// Whether the supervisor wants to hear at once of the next caller who has to wait.
    notify_on_wait: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum SupervisorState {
    Running,
    /// Not advancing the clock, because the pool is unused.
    Asleep,
    /// Not started yet, or gone with its runtime.
    Stopped,
}

/// Where the items are, at one moment.
#[derive(Clone, Copy, Debug)]
pub(in crate::pool) struct Counts {
    /// Every item that exists.
    pub size: usize,
    /// Those that count toward the target.
    pub active: usize,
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
    /// From when the first waiter's time is nearly up.
    pub near_timeout_from: Option<Instant>,
    /// Leases ever made.
    pub leases: u64,
    /// Those of them that have ended.
    pub completions: u64,
}

impl<T> State<T> {
    pub fn new(target: usize, max_waiters: usize) -> Self {
        Self {
            waiters: WaitQueue::new(),
            served_at_once: 0,
            max_waiters,
            target,
            stale: Vec::new(),
            set_aside: Vec::new(),
            jobs: JobQueue::new(),
            closed: false,
            supervisor: SupervisorState::Stopped,
            notify_on_wait: true,
        }
    }
}

/// The store while its lock is held. Dropping it updates the flags, unlocks, and then wakes.
pub(in crate::pool) struct Locked<'a, T> {
    store: &'a Store<T>,
    state: MutexGuard<'a, State<T>>,
    /// Declared after the guard, so dropped after it.
    wakeups: Wakeups<'a>,
}

impl<T> Drop for Locked<'_, T> {
    #[inline(always)]
    fn drop(&mut self) {
        self.update_flags();
        if cfg!(debug_assertions) && !std::thread::panicking() {
            self.assert_invariants();
        }
    }
}

/// What callers do.
impl<'a, T> Locked<'a, T> {
    #[inline]
    pub(super) fn new(store: &'a Store<T>) -> Self {
        Self {
            store,
            state: store.state.lock(),
            wakeups: Wakeups::default(),
        }
    }

    /// Takes an item, stale or not, unless somebody else is first. Unlike the fast path it never
    /// misses one, because whoever moves idle items about holds the lock.
    pub fn try_take(&mut self, shard: Shard) -> Option<Entry<T>> {
        self.catch_up_clock();
        self.rebalance();
        let (state, idle) = (&mut *self.state, &self.store.idle);
        if state.closed || state.waiters.len() > 0 || state.waiters.is_holding() {
            return None;
        }
        idle.take(shard).or_else(|| {
            let entry = state.stale.pop()?;
            idle.enter_service();
            idle.note_use(idle.in_service());
            Some(entry)
        })
    }

    /// Adds a waiter to the queue, or refuses it. If an item is idle, its wait ends at once.
    #[inline]
    pub(super) fn enqueue(&mut self, waiter: &mut Waiter<T>) -> Result<(), Outcome<T>> {
        self.catch_up_clock();
        let state = &mut *self.state;
        let (ahead, is_new) = (state.waiters.len(), waiter.ticket.is_none());
        if state.closed {
            return Err(Outcome::Closed);
        }
        // Those who wait only for an idle item to be checked are no overload.
        let awaiting_check = state.stale.len() + state.jobs.checking();
        if is_new && ahead >= state.max_waiters.max(awaiting_check) {
            return Err(Outcome::Overloaded);
        }
        state.waiters.push(waiter);
        // The first waiter sets the flag and searches the idle queue, and from then on every return
        // takes the lock. So only one that comes back, maybe ahead of held ones, has to search too.
        if ahead == 0 || !is_new {
            self.rebalance();
        }
        let state = &mut *self.state;
        if state.waiters.len() == 0 {
            state.served_at_once += u64::from(is_new);
        } else if state.notify_on_wait
            || !state.stale.is_empty()
            || state.waiters.timer.is_too_late_for(&waiter.timer)
        {
            state.notify_on_wait = false;
            self.notify_supervisor();
        }
        Ok(())
    }

    /// Takes a waiter out of the queue, and passes on an item that it had just been handed.
    pub(super) fn cancel_waiter(&mut self, waiter: &mut Waiter<T>) {
        waiter.is_queued = false;
        match waiter.slot.cancel(&mut self.wakeups) {
            Some(Outcome::Item(entry)) => self.pass_on(entry),
            Some(_refusal) => {}
            None => self.state.waiters.remove(waiter),
        }
    }

    /// Takes back an item whose waiter was cancelled before it had collected it.
    #[cold]
    pub(super) fn pass_on(&mut self, entry: Entry<T>) {
        self.catch_up_clock();
        self.state.waiters.undo_hand_over();
        self.dispatch(entry);
    }

    /// Takes back a lent item that needs no job. If it is for a waiter, the caller must send it to
    /// the slot. That usually fetches a cache line from another core, so is left until the unlock.
    #[inline]
    pub(super) fn release(&mut self, entry: Entry<T>) -> Option<(Arc<Slot<T>>, Entry<T>)> {
        self.catch_up_clock();
        if !self.store.is_stale(&entry)
            && let Some(slot) = self.serve_waiter()
        {
            return Some((slot, entry));
        }
        self.dispatch(entry);
        None
    }

    /// Deals with an item that reached the idle queue just as a flag was set.
    #[cold]
    pub(super) fn recheck_idle(&mut self) {
        self.catch_up_clock();
        self.rebalance();
    }

    /// Takes back an item that was found stale, to be checked when somebody waits for it.
    #[cold]
    pub fn release_stale(&mut self, entry: Entry<T>) {
        self.mark_stale(entry);
        self.rebalance();
    }

    /// Takes back an item in service, for the supervisor to work on.
    pub fn submit(&mut self, entry: Entry<T>, job: Job) {
        self.queue_job(entry, job);
        if job != Job::Reset {
            self.store.idle.leave_service(1);
            self.rebalance();
        }
    }

    /// Has a busy item checked. If all other idle items are stale, the next caller would wait for a
    /// check too, so one of those is checked first, and this item at its next return.
    #[cold]
    pub fn submit_periodic_check(&mut self, mut entry: Entry<T>) {
        self.catch_up_clock();
        let job = Job::Check(CheckReason::Periodic);
        if !entry.check_deferred
            && !self.has_fresh_item()
            && let Some(substitute) = self.state.stale.pop()
        {
            self.queue_job(substitute, job);
            entry.check_deferred = true;
            self.dispatch(entry);
            self.rebalance();
        } else {
            self.submit(entry, job);
        }
    }

    /// Forgets an item that its borrower keeps for good.
    pub fn detach(&mut self) {
        self.store.idle.leave_service(1);
        self.notify_supervisor();
        self.rebalance();
    }

    pub(super) fn claim_supervisor(&mut self) -> bool {
        let is_stopped = self.state.supervisor == SupervisorState::Stopped;
        if is_stopped {
            self.store.clock.advance();
            self.state.supervisor = SupervisorState::Running;
        }
        is_stopped
    }

    pub(super) fn close(&mut self) {
        (self.state.closed, self.state.target) = (true, 0);
        while self.state.waiters.len() > 0 {
            let waker = self.state.waiters.refuse_front(Outcome::Closed);
            self.wakeups.extend(waker);
        }
        self.notify_supervisor();
        self.rebalance();
    }

    /// Unlocks, and leaves the wake-ups to a caller who holds another lock.
    pub fn unlock(mut self) -> Wakeups<'a> {
        mem::take(&mut self.wakeups)
    }
}

/// What the supervisor does.
impl<T> Locked<'_, T> {
    pub fn counts(&self) -> Counts {
        let (state, idle) = (&*self.state, &self.store.idle);
        let lendable = idle.in_service() - state.jobs.resetting();
        // The count races with the fast path, and can see an item twice.
        let fresh = idle.count().min(lendable);
        let leases = idle.leases();
        // An item that its waiter has yet to collect is in use, but is not yet a lease.
        let uncollected = state.waiters.handed_over() - idle.collected();
        let open_leases = ((lendable - fresh) as u64).saturating_sub(uncollected);
        Counts {
            size: self.active() + state.set_aside.len() + state.jobs.destroying(),
            active: self.active(),
            idle: fresh + state.stale.len(),
            in_use: lendable - fresh,
            resetting: state.jobs.resetting(),
            set_aside: state.set_aside.len(),
            waiting: state.waiters.len(),
            arrivals: state.waiters.arrivals() - state.served_at_once,
            gave_up: state.waiters.gave_up(),
            near_timeout_from: state.waiters.near_timeout_from(),
            leases,
            completions: leases.saturating_sub(open_leases),
        }
    }

    /// The most items in use at once since the last call.
    pub fn take_peak(&mut self, in_use: usize) -> usize {
        self.store.idle.take_peak(in_use)
    }

    /// Sets how many items may be active. With `hold`, new callers wait until that many are.
    pub fn set_target(&mut self, target: usize, hold: bool) {
        if !self.state.closed {
            self.state.target = target;
            if hold {
                self.state.waiters.hold();
            }
            self.rebalance();
        }
    }

    /// Lets held callers through although the target is not reached.
    pub fn lift_hold(&mut self) {
        self.state.waiters.lift_hold();
        self.rebalance();
    }

    /// Adds an item that is not in service, or has it destroyed if it is `unfit`.
    pub fn add(&mut self, entry: Entry<T>, unfit: Option<Retirement>) {
        if let Some(reason) = unfit {
            self.queue_job(entry, Job::Destroy(reason));
        } else {
            self.store.idle.enter_service();
            // A reset or a heartbeat is no substitute for a check that is due before every loan.
            match entry.used_since_check {
                true => self.dispatch(entry),
                false => self.dispatch_fresh(entry),
            }
        }
        self.rebalance();
    }

    /// The jobs to start now, once what is set aside beyond `keep` items is among them.
    pub fn start_jobs(&mut self, keep: usize) -> Vec<(Entry<T>, Job)> {
        let (keep, reason) = match self.state.closed {
            true => (0, Retirement::PoolClosed),
            false => (keep, Retirement::Surplus),
        };
        while self.active() + self.state.set_aside.len() > keep
            && let Some(entry) = self.state.set_aside.pop()
        {
            self.queue_job(entry, Job::Destroy(reason));
        }
        let (state, mut started) = (&mut *self.state, Vec::new());
        while state.jobs.has_room() {
            // One check for each waiter: the other stale items may never be wanted.
            if state.jobs.checks_for_waiters() < state.waiters.len()
                && let Some(entry) = state.stale.pop()
            {
                state.jobs.push(entry, Job::Check(CheckReason::Waiter));
            }
            let Some(next) = state.jobs.start_next() else {
                break;
            };
            started.push(next);
        }
        started
    }

    /// Records a check's result. Whatever broke one item has probably broken the others, so they
    /// are all checked at once, rather than one caller and one timeout at a time.
    pub fn end_check(&mut self, reason: CheckReason, passed: bool) {
        self.state.jobs.end_check(reason);
        if !passed && reason != CheckReason::OtherFailed {
            self.check_idle(|_| true, CheckReason::OtherFailed);
        }
    }

    /// Takes back an item from a check or a reset, to be destroyed if it is `unfit`.
    pub fn finish_job(&mut self, entry: Entry<T>, job: Job, unfit: Option<Retirement>) {
        self.state.jobs.finish(job);
        if job == Job::Reset {
            if unfit.is_none() && self.store.claim_periodic_check(&entry) {
                return self.submit_periodic_check(entry);
            }
            self.store.idle.leave_service(1);
        }
        self.add(entry, unfit);
    }

    pub fn finish_destroy(&mut self, reason: Retirement) {
        self.state.jobs.finish(Job::Destroy(reason));
    }

    /// Has the idle and set-aside items destroyed for which `unfit` gives a reason.
    pub fn retire_unused(&mut self, unfit: impl Fn(&Entry<T>) -> Option<Retirement>) {
        let mut unused = self.remove_idle(|entry| unfit(entry).is_some());
        let set_aside = &mut self.state.set_aside;
        unused.extend(set_aside.extract_if(.., |entry| unfit(entry).is_some()));
        for entry in unused {
            let reason = unfit(&entry).unwrap_or(Retirement::Surplus);
            self.queue_job(entry, Job::Destroy(reason));
        }
        self.rebalance();
    }

    /// Queues a heartbeat for the idle item that was inspected longest ago.
    pub fn queue_heartbeat(&mut self) {
        let mut oldest = None;
        self.remove_idle(|entry| {
            let rank = (entry.inspected_at, entry.id);
            oldest = Some(oldest.map_or(rank, |oldest| rank.min(oldest)));
            false
        });
        if let Some((_, id)) = oldest {
            self.check_idle(|entry| entry.id == id, CheckReason::Heartbeat);
        }
    }

    /// Times out the waiters who are due, and returns the next one's deadline. `promise` is the
    /// longest [pause](super::timeout) before the next call, if the supervisor commits to one.
    pub fn end_round(
        &mut self,
        now: Instant,
        promise: Option<Duration>,
        notify_on_wait: bool,
    ) -> Option<Instant> {
        // A caller has begun to wait since the supervisor last counted.
        if notify_on_wait && self.state.waiters.len() > 0 {
            self.notify_supervisor();
        }
        let state = &mut *self.state;
        state.notify_on_wait = notify_on_wait;
        state.waiters.timer.promise(now, promise);
        let next_deadline = state.waiters.expire(now, &mut self.wakeups);

        // Gives back the memory of a burst that is over.
        state.waiters.shrink();
        state.jobs.shrink();
        if state.stale.len() + state.set_aside.len() < KEPT_CAPACITY {
            state.stale.shrink_to(KEPT_CAPACITY);
            state.set_aside.shrink_to(KEPT_CAPACITY);
        }
        next_deadline
    }

    pub fn tickets(&self) -> Range<u64> {
        self.state.waiters.tickets()
    }

    /// Refuses the waiters who came before the one with `ticket`, which has been given out or is next.
    pub fn shed(&mut self, ticket: u64) {
        while self.tickets().start < ticket {
            let waker = self.state.waiters.refuse_front(Outcome::Shed);
            self.wakeups.extend(waker);
        }
    }

    /// Lets the supervisor stop the clock, if nobody waits and as many items are in use or being
    /// reset as it knows of. The next acquire or return wakes it.
    pub fn try_sleep(&mut self, in_use: usize) -> bool {
        // Before counting, so that a return which the count misses takes the lock.
        self.state.supervisor = SupervisorState::Asleep;
        self.update_flags();
        fence(SeqCst);
        let counts = self.counts();
        let is_unchanged = counts.in_use + counts.resetting == in_use && counts.waiting == 0;
        if !is_unchanged {
            self.state.supervisor = SupervisorState::Running;
        }
        is_unchanged
    }

    /// Records that the supervisor has gone, and with it the items of its jobs. Waiters are woken,
    /// so that one of them starts another.
    pub fn supervisor_stopped(&mut self) {
        self.state.supervisor = SupervisorState::Stopped;
        self.state.waiters.timer.withdraw_promise();
        self.store
            .idle
            .leave_service(self.state.jobs.forget_running());
        self.store.allow_periodic_check();
        // What was made on that runtime may have died with it.
        self.state.stale = self.remove_idle(|_| true);
        let state = &mut *self.state;
        for entry in state.stale.iter_mut().chain(&mut state.set_aside) {
            entry.stale_at = Timestamp::ZERO;
        }
        self.rebalance();
        self.state.waiters.wake_all(&mut self.wakeups);
    }

    /// Empties a store that nobody else can reach any more.
    pub fn drain(&mut self) -> Vec<Entry<T>> {
        let mut entries = self.remove_idle(|_| true);
        entries.append(&mut self.state.set_aside);
        entries.extend(self.state.jobs.drain());
        entries
    }
}

/// The rules that all of the above follow.
impl<T> Locked<'_, T> {
    /// What holds whenever the lock is free. Nor is an item idle while there is a surplus or a
    /// waiter who may have it, except for the moment until its returner gets the lock.
    fn assert_invariants(&self) {
        let (state, active) = (&*self.state, self.active());
        assert!(state.set_aside.is_empty() || active >= state.target);
        assert!(state.stale.is_empty() || active <= state.target);
        assert!(!state.waiters.is_holding() || active < state.target);
        assert!(!state.closed || (state.waiters.len(), state.target) == (0, 0));
        assert!(state.jobs.resetting() <= self.store.idle.in_service());
    }

    /// Restores the [invariants](Self::assert_invariants): brings back what was set aside, sets
    /// the flags, and then moves idle items aside or to waiters.
    fn rebalance(&mut self) {
        while self.active() < self.state.target
            && let Some(entry) = self.state.set_aside.pop()
        {
            self.store.idle.enter_service();
            self.dispatch(entry);
        }
        if self.active() >= self.state.target {
            self.state.waiters.lift_hold();
        }
        // Before searching the idle queue, so that an item returned after the search takes the lock.
        self.update_flags();
        while self.has_surplus()
            && let Some(entry) = self.state.stale.pop()
        {
            self.set_aside(entry);
        }
        while (self.has_surplus() || self.state.waiters.wants_item())
            && let Some(entry) = self.store.idle.search()
        {
            self.dispatch(entry);
        }
    }

    /// Like [`dispatch_fresh`](Self::dispatch_fresh), for an item that may be too stale to lend.
    #[inline]
    fn dispatch(&mut self, entry: Entry<T>) {
        if self.store.is_stale(&entry) && !self.has_surplus() {
            self.mark_stale(entry);
        } else {
            self.dispatch_fresh(entry);
        }
    }

    /// Hands an item in service to the first waiter, sets it aside, or leaves it idle.
    #[inline]
    fn dispatch_fresh(&mut self, entry: Entry<T>) {
        if let Some(slot) = self.serve_waiter() {
            self.wakeups.extend(slot.fill(Outcome::Item(entry)));
        } else if self.has_surplus() {
            self.store.idle.leave_service(1);
            self.set_aside(entry);
        } else {
            self.store.idle.push(entry);
        }
    }

    /// Takes the first waiter out of the queue, if a fresh item in service is to go to it.
    #[inline(always)]
    fn serve_waiter(&mut self) -> Option<Arc<Slot<T>>> {
        if self.has_surplus() || !self.state.waiters.wants_item() {
            return None;
        }
        self.store.idle.note_use(self.store.idle.in_service());
        self.state.waiters.serve_front()
    }

    fn mark_stale(&mut self, entry: Entry<T>) {
        self.store.idle.leave_service(1);
        self.state.stale.push(entry);
        if self.state.waiters.len() > 0 {
            self.notify_supervisor();
        }
    }

    fn set_aside(&mut self, entry: Entry<T>) {
        self.state.set_aside.push(entry);
        self.notify_supervisor();
    }

    fn queue_job(&mut self, entry: Entry<T>, job: Job) {
        self.state.jobs.push(entry, job);
        self.notify_supervisor();
    }

    fn check_idle(&mut self, select: impl Fn(&Entry<T>) -> bool, reason: CheckReason) {
        for entry in self.remove_idle(select) {
            self.queue_job(entry, Job::Check(reason));
        }
    }

    /// Removes the idle items, fresh or stale, that `select` picks.
    fn remove_idle(&mut self, mut select: impl FnMut(&Entry<T>) -> bool) -> Vec<Entry<T>> {
        let mut removed = self.store.idle.extract_if(&mut select);
        removed.extend(self.state.stale.extract_if(.., |entry| select(entry)));
        removed
    }

    fn has_fresh_item(&mut self) -> bool {
        while let Some(entry) = self.store.idle.search() {
            if !self.store.is_stale(&entry) {
                self.store.idle.push(entry);
                return true;
            }
            self.mark_stale(entry);
        }
        false
    }

    /// Advances the clock if the supervisor has not been doing so, and wakes one that sleeps.
    #[inline]
    pub(super) fn catch_up_clock(&mut self) {
        if self.state.supervisor != SupervisorState::Running {
            self.store.clock.advance();
        }
        if self.state.supervisor == SupervisorState::Asleep {
            self.state.supervisor = SupervisorState::Running;
            self.notify_supervisor();
        }
    }

    #[inline]
    fn update_flags(&self) {
        let state = &*self.state;
        let flag = |flag, is_set| if is_set { flag } else { 0 };
        let flags = flag(WAITERS, state.waiters.len() > 0)
            | flag(SURPLUS, self.has_surplus())
            | flag(HELD, state.waiters.is_holding())
            | flag(UNSUPERVISED, state.supervisor != SupervisorState::Running)
            | flag(CLOSED, state.closed);
        // Only a change is written, so that the flags stay in every core's cache.
        if self.store.flags() != flags {
            self.store.flags.store(flags, Release);
        }
    }

    fn notify_supervisor(&mut self) {
        self.wakeups.notify(&self.store.work);
    }

    #[inline]
    fn active(&self) -> usize {
        self.store.idle.in_service() + self.state.stale.len() + self.state.jobs.checking()
    }

    #[inline]
    fn has_surplus(&self) -> bool {
        self.active() > self.state.target
    }
}
