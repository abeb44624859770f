//! Items that need slow work, from when that is found out until the supervisor has done it.

use std::collections::VecDeque;

use super::KEPT_CAPACITY;
use crate::observe::Retirement;
use crate::pool::entry::Entry;

const MAX_RUNNING: usize = 1024;

/// Slow work on an item.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::pool) enum Job {
    Check(CheckReason),
    Reset,
    Destroy(Retirement),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::pool) enum CheckReason {
    /// A caller waits, and the item is stale.
    Waiter,
    /// `try_acquire` may not lend it unchecked.
    TryAcquire,
    /// It is busy, or is to take the place of one that is.
    Periodic,
    /// A heartbeat or a keepalive is due.
    Heartbeat,
    /// Another item has failed its check.
    OtherFailed,
}

pub(super) struct JobQueue<T> {
    checks: Jobs<T>,
    resets: Jobs<T>,
    destroys: Jobs<T>,
    /// Checks that are expected to serve a waiter.
    checks_for_waiters: usize,
}

/// The jobs of one kind.
struct Jobs<T> {
    queued: VecDeque<(Entry<T>, Job)>,
    running: usize,
}

impl<T> JobQueue<T> {
    pub fn new() -> Self {
        let [checks, resets, destroys] = [0; 3].map(|running| Jobs {
            queued: VecDeque::new(),
            running,
        });
        Self {
            checks,
            resets,
            destroys,
            checks_for_waiters: 0,
        }
    }

    /// Items whose check is queued or running.
    #[inline]
    pub fn checking(&self) -> usize {
        self.checks.queued.len() + self.checks.running
    }

    pub fn resetting(&self) -> usize {
        self.resets.queued.len() + self.resets.running
    }

    pub fn destroying(&self) -> usize {
        self.destroys.queued.len() + self.destroys.running
    }

    pub fn checks_for_waiters(&self) -> usize {
        self.checks_for_waiters
    }

    pub fn has_room(&self) -> bool {
        self.checks.running + self.resets.running + self.destroys.running < MAX_RUNNING
    }

    pub fn push(&mut self, entry: Entry<T>, job: Job) {
        self.checks_for_waiters += usize::from(job == Job::Check(CheckReason::Waiter));
        self.of_kind(job).queued.push_back((entry, job));
    }

    pub fn start_next(&mut self) -> Option<(Entry<T>, Job)> {
        let (entry, job) = self.by_urgency().find_map(|jobs| jobs.queued.pop_front())?;
        self.of_kind(job).running += 1;
        Some((entry, job))
    }

    /// Records that a check's result is known, which can be long before its item is back.
    pub fn end_check(&mut self, reason: CheckReason) {
        // Saturating, because a job can outlive its supervisor while their runtime shuts down.
        let ended = usize::from(reason == CheckReason::Waiter);
        self.checks_for_waiters = self.checks_for_waiters.saturating_sub(ended);
    }

    pub fn finish(&mut self, job: Job) {
        self.of_kind(job).running -= 1;
    }

    /// Forgets the running jobs and their items, and returns how many were resets.
    pub fn forget_running(&mut self) -> usize {
        let resets = self.resets.running;
        self.by_urgency().for_each(|jobs| jobs.running = 0);
        self.checks_for_waiters = 0;
        resets
    }

    pub fn drain(&mut self) -> impl Iterator<Item = Entry<T>> {
        let queued = self.by_urgency().flat_map(|jobs| jobs.queued.drain(..));
        queued.map(|(entry, _)| entry)
    }

    pub fn shrink(&mut self) {
        let quiet = |jobs: &&mut Jobs<T>| jobs.queued.len() + jobs.running < KEPT_CAPACITY;
        for jobs in self.by_urgency().filter(quiet) {
            jobs.queued.shrink_to(KEPT_CAPACITY);
        }
    }

    fn by_urgency(&mut self) -> impl Iterator<Item = &mut Jobs<T>> {
        [&mut self.checks, &mut self.resets, &mut self.destroys].into_iter()
    }

    fn of_kind(&mut self, job: Job) -> &mut Jobs<T> {
        match job {
            Job::Check(_) => &mut self.checks,
            Job::Reset => &mut self.resets,
            Job::Destroy(_) => &mut self.destroys,
        }
    }
}
