//! The one task that starts all of a pool's slow work, so that no caller has to.
//!
//! It runs a round whenever a job ends, the store notifies it or the [schedule](schedule) says so. A
//! round compares what is with what should be and starts [jobs](jobs) to close the gap; it never
//! waits for one.

mod backoff;
mod jobs;
mod launch;
mod limits;
mod schedule;
mod share;
mod shedder;

use std::future::poll_fn;
use std::mem;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;
use std::time::Duration;

use tokio::task::{JoinError, JoinSet, coop, yield_now};
use tokio::time::{Instant, timeout_at};

use self::backoff::Backoff;
use self::jobs::Output;
pub(super) use self::launch::ensure_running;
use self::schedule::Schedule;
use self::share::Share;
use self::shedder::{Round, Shedder};
use super::clock::Timestamp;
use super::control::CREATES_PER_ROUND;
use super::manager::detect_default_backpressure;
use super::shared::Shared;
use super::store::{CheckReason, Job, Shard};
use crate::budget::Supply;
use crate::observe::{Event, Failure};
use crate::scale::Sample;
use crate::unwind::contain;

/// How long a first create may keep a permit that the budget wants back.
const MIN_RECALL_GRACE: Duration = Duration::from_secs(1);
/// A create is not taken to hang until it has run for this many times as long as usual.
const HUNG_CREATE_FACTOR: u32 = 4;

/// Whoever makes one has won `claim_supervisor`, and dropping it gives up that claim.
struct Supervisor<T: Send + 'static> {
    shared: Arc<Shared<T>>,
    jobs: JoinSet<Output<T>>,
    backoff: Backoff,
    /// If the pool has a budget.
    share: Option<Box<Share>>,
    schedule: Schedule,
    shedder: Option<Box<Shedder>>,
    /// The totals of timeouts and of overloads when they were last reported.
    reported: (u64, u64),
    /// Whether the latest round may have left creates for the next.
    has_more_creates: bool,
    /// Whether it has seen the pool's close through.
    finished: bool,
}

impl<T: Send + 'static> Supervisor<T> {
    fn new(shared: Arc<Shared<T>>) -> Self {
        let shed_after = shared.config.shed_after;
        Self {
            jobs: JoinSet::new(),
            backoff: Backoff::default(),
            share: (shared.membership.as_ref()).map(|it| Box::new(Share::new(&shared, it))),
            schedule: Schedule::new(&shared.config, shared.store.clock.now()),
            shedder: (shed_after < Duration::MAX).then(|| Box::new(Shedder::new(shed_after))),
            reported: shared.control.failed_acquires(),
            has_more_creates: false,
            finished: false,
            shared,
        }
    }

    async fn run(mut self) {
        let shared = Arc::clone(&self.shared);
        let store = &shared.store;
        store.clock.rebase();
        shared.resize(|sizer, now| {
            sizer.restart(now);
            None
        });
        let mut woke_at = store.clock.now();
        loop {
            let next_round = self.round(woke_at);
            shared.publish_metrics();
            shared.progress.notify_waiters();
            if store.is_closed() && self.jobs.is_empty() && store.lock().counts().size == 0 {
                break;
            }
            let mut first = self.pause(next_round).await;
            woke_at = store.clock.advance();
            while let Some(joined) = first.take().or_else(|| self.jobs.try_join_next()) {
                // A job ends without an output only when the runtime is shutting down.
                let Ok(output) = joined else { return };
                self.finish_job(output, woke_at);
            }
        }
        if let Some(membership) = &shared.membership {
            Box::pin(membership.leave()).await;
        }
        shared.reporter.event(Event::Closed);
        if let Some(logger) = &shared.reporter.logger {
            logger.flush().await;
        }
        self.finished = true;
    }

    /// Returns the time of the next round. The backoff is judged at `woke_at`, with which the latest
    /// failures were stamped, so that none is retried in its own round however slow the hooks are.
    fn round(&mut self, woke_at: Timestamp) -> Option<Instant> {
        let shared = Arc::clone(&self.shared);
        let (store, control, reporter) = (&shared.store, &shared.control, &shared.reporter);
        let (now, tick) = (store.clock.advance(), self.schedule.tick());
        if let Some(leaks) = &shared.leaks {
            reporter.events(leaks.take_overdue(now, tick));
        }
        let report_at = self.report_failed_acquires(now);
        if store.is_closed() {
            self.start_jobs(0);
            if let Some(membership) = &shared.membership {
                let counts = store.lock().counts();
                share::report_closing(membership, &counts);
            }
            return shared.leaks.as_ref().map(|_| Instant::now() + tick);
        }

        let ask = || contain(|| shared.manager.backpressure()).unwrap_or_default();
        let (backpressure, is_default) = detect_default_backpressure(shared.manager_type, ask);
        self.schedule.is_watchful = !is_default || shared.leaks.is_some();
        if let Some(mut last) = self.schedule.slept_after() {
            // The pool must not shrink, whenever in its sleep the backpressure began.
            last.has_backpressure = backpressure.is_some();
            reporter.events(control.repeat_sample(store, last));
        }
        reporter.events(control.set_backpressure(backpressure));
        let (sample, resized) = control.sample(store, &shared.config);
        reporter.events(resized);

        self.schedule.note_use(&sample, now);
        // A pool that keeps items is expected to be used.
        let has_reserve = sample.size > 0 && shared.config.keeps_items();
        if has_reserve || !self.schedule.is_rarely_used() {
            store.add_shards(Shard::count());
        }

        if self.schedule.sweep.is_due(now) {
            self.schedule.sweep.put_off_until(shared.retire_outdated());
        }
        if self.schedule.heartbeat.is_due_in_step(now) {
            store.lock().queue_heartbeat();
        }
        self.start_jobs(control.keep());
        self.start_creates(&sample, woke_at);
        let retry_at = self.backoff.retry_at();
        let shed_at = self.shed(&sample).map(|pause| now.after(pause));
        let turn_ends = self.share.as_ref().and_then(|share| share.pace());
        let turn_ends = turn_ends.map(|pause| now.after(pause));
        let wake_at = retry_at
            .filter(|&at| at > woke_at)
            .into_iter()
            .chain(shed_at)
            .chain(turn_ends)
            .chain(report_at)
            .min();
        self.schedule
            .next_round(store, control.sizing(sample), wake_at, now)
    }

    /// Refuses overdue waiters if the pool is overloaded, and returns how soon to look again.
    fn shed(&mut self, sample: &Sample) -> Option<Duration> {
        let (shedder, shared) = (self.shedder.as_mut()?, &self.shared);
        let (target, can_raise_target) = shared.control.growth();
        // Before the clock is read, so that no wait is taken for longer than it is.
        let tickets = shared.store.lock().tickets();
        let now = shared.store.clock.advance().uptime();
        let round = Round {
            tickets,
            target,
            can_raise_target,
        };
        let refuse_below = shedder.observe(&Sample { now, ..*sample }, round);
        shared.control.set_shedding(shedder.is_shedding());
        if let Some(ticket) = refuse_below {
            shared.store.lock().shed(ticket);
        }
        shedder.pace()
    }

    /// Waits for a job to end, for work or for the time.
    async fn pause(&mut self, until: Option<Instant>) -> Option<Result<Output<T>, JoinError>> {
        // There can be work every time, and waiting for it does not yield by itself.
        coop::consume_budget().await;
        if mem::take(&mut self.has_more_creates) {
            yield_now().await;
            return None;
        }
        let mut work = pin!(self.shared.store.work.notified());
        let woken = poll_fn(|cx| match self.jobs.poll_join_next(cx) {
            Poll::Ready(Some(joined)) => Poll::Ready(Some(joined)),
            _ => work.as_mut().poll(cx).map(|()| None),
        });
        match until {
            Some(until) => timeout_at(until, woken).await.unwrap_or_default(),
            None => woken.await,
        }
    }

    /// What is set aside beyond `keep` items is destroyed.
    fn start_jobs(&mut self, keep: usize) {
        let started = self.shared.store.lock().start_jobs(keep);
        for (entry, job) in started {
            let shared = Arc::clone(&self.shared);
            match job {
                Job::Check(reason) => self.jobs.spawn(jobs::inspect(shared, entry, reason)),
                Job::Reset => self.jobs.spawn(jobs::reset(shared, entry)),
                Job::Destroy(reason) => self.jobs.spawn(jobs::destroy(shared, entry, reason)),
            };
        }
    }

    fn start_creates(&mut self, sample: &Sample, now: Timestamp) {
        let shared = Arc::clone(&self.shared);
        let at_once = match self.backoff.retry_at() {
            Some(retry_at) => Some(usize::from(now >= retry_at)),
            None => shared.config.create_concurrency,
        };
        let wanted = shared.control.wanted(&shared.store, at_once);
        let (mut count, mut permits, mut supply) = (wanted.creates, Vec::new(), Supply::default());
        if let (Some(membership), Some(mut share)) = (&shared.membership, self.share.take()) {
            let keep;
            (permits, keep) = share.exchange(&shared, membership, sample, &wanted);
            if let Some(keep) = keep {
                self.start_jobs(keep);
            }
            share.uncap(&shared);
            (count, supply) = (permits.len(), share.supply);
            self.share = Some(share);
        }
        let warmed = shared.control.begin_creates(&shared.store, count, supply);
        for _ in 0..count {
            let recall_grace = self.recall_grace(sample.create_time);
            let create = jobs::create(Arc::clone(&shared), permits.pop(), recall_grace);
            self.jobs.spawn(create);
        }
        self.has_more_creates = count == CREATES_PER_ROUND;
        shared.reporter.events(warmed);
    }

    /// How long a create may keep a permit that the budget wants back. It doubles with each failure,
    /// in case the backend is only slow, but leaves the other pool's callers half of their time.
    fn recall_grace(&self, create_time: Duration) -> Duration {
        let doubled = MIN_RECALL_GRACE.saturating_mul(2u32.saturating_pow(self.backoff.attempts()));
        (doubled.min(self.shared.config.acquire_timeout / 2))
            .max(MIN_RECALL_GRACE)
            .max(create_time.saturating_mul(HUNG_CREATE_FACTOR))
    }

    fn finish_job(&mut self, output: Output<T>, now: Timestamp) {
        let shared = &self.shared;
        let (store, control, reporter) = (&shared.store, &shared.control, &shared.reporter);
        match output {
            Output::Created {
                item,
                permit,
                generation,
                took,
            } => {
                let mut entry = shared.new_entry(item, generation);
                entry.permit = permit;
                let unfit = shared.outdated(&entry);
                control.created(store, entry, unfit, took);
                reporter.event(Event::Created { took });
                let failures = self.backoff.succeed();
                reporter.events((failures > 0).then_some(Event::Recovered { failures }));
            }
            Output::CreateFailed {
                failure,
                is_permanent,
                began,
            } => {
                let is_out_of_logins = control.create_failed(failure.clone(), is_permanent);
                self.backoff.fail(began, now);
                if is_out_of_logins {
                    // The warm-up's caller needs time to wake and close the pool.
                    self.backoff.prolong(now);
                }
                self.report(failure);
            }
            Output::Item(mut entry, job, result) => {
                // Stamping all the items at once would lose the order of their heartbeats.
                if !matches!(job, Job::Reset | Job::Check(CheckReason::OtherFailed)) {
                    entry.inspected_at = now;
                }
                shared.restart_idle_time(&mut entry);
                let passed = result.is_ok();
                let unfit = match result {
                    Ok(()) => shared.unfit(&entry),
                    Err(failure) => {
                        let reason = limits::retirement(&failure);
                        self.report(failure);
                        Some(reason)
                    }
                };
                let mut locked = store.lock();
                // A job that fails has said so itself.
                if let (Job::Check(reason), true) = (job, passed) {
                    locked.end_check(reason, true);
                }
                locked.finish_job(entry, job, unfit);
            }
            Output::Destroyed(reason, result) => {
                control.count_destroy();
                store.lock().finish_destroy(reason);
                result.unwrap_or_else(|failure| self.report(failure));
                reporter.event(Event::Destroyed { reason });
            }
        }
    }

    fn report(&self, failure: Failure) {
        self.shared.control.set_last_error(failure.clone());
        self.shared.reporter.failure(failure);
    }

    /// Callers get their own errors; the log gets a sum, so that an overload does not flood it.
    /// Returns when to call again, if it has held some back.
    fn report_failed_acquires(&mut self, now: Timestamp) -> Option<Timestamp> {
        let totals = self.shared.control.failed_acquires();
        if totals != self.reported
            && (self.schedule.failure_report.is_due(now) || self.shared.store.is_closed())
        {
            self.shared.reporter.event(Event::AcquiresFailed {
                timeouts: totals.0 - self.reported.0,
                overloads: totals.1 - self.reported.1,
            });
            self.reported = totals;
        }
        (totals != self.reported).then(|| self.schedule.failure_report.next())
    }
}

impl<T: Send + 'static> Drop for Supervisor<T> {
    fn drop(&mut self) {
        let shared = &self.shared;
        shared
            .needs_own_runtime
            .fetch_or(std::thread::panicking(), Relaxed);
        // Before the claim ends, or it could undo the reports of the next supervisor.
        if let Some(membership) = &shared.membership {
            membership.supervisor_stopped();
        }
        shared.control.supervisor_stopped(self.finished);
        if !self.finished {
            shared.store.lock().supervisor_stopped();
        }
        shared.publish_metrics();
        shared.progress.notify_waiters();
    }
}
