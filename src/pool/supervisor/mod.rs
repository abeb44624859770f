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
mod shedder;

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;
use std::time::Duration;

use tokio::task::{JoinError, JoinSet, coop};
use tokio::time::{Instant, timeout_at};

use self::backoff::Backoff;
use self::jobs::Output;
pub(super) use self::launch::ensure_running;
use self::schedule::Schedule;
use self::shedder::{Round, Shedder};
use super::clock::Timestamp;
use super::shared::Shared;
use super::store::{CheckReason, Job};
use crate::observe::{Event, Failure};
use crate::scale::Sample;
use crate::unwind::contain;

/// Whoever makes one has won `claim_supervisor`, and dropping it gives up that claim.
struct Supervisor<T: Send + 'static> {
    shared: Arc<Shared<T>>,
    jobs: JoinSet<Output<T>>,
    backoff: Backoff,
    schedule: Schedule,
    shedder: Option<Box<Shedder>>,
    /// The totals of timeouts and of overloads when they were last reported.
    reported: (u64, u64),
    /// Whether it has seen the pool's close through.
    finished: bool,
}

impl<T: Send + 'static> Supervisor<T> {
    fn new(shared: Arc<Shared<T>>) -> Self {
        let shed_after = shared.config.shed_after;
        Self {
            jobs: JoinSet::new(),
            backoff: Backoff::default(),
            schedule: Schedule::new(&shared.config, shared.store.clock.now()),
            shedder: (shed_after < Duration::MAX).then(|| Box::new(Shedder::new(shed_after))),
            reported: shared.control.failed_acquires(),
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
        loop {
            let next_round = self.round();
            shared.publish_metrics();
            shared.progress.notify_waiters();
            if store.is_closed() && self.jobs.is_empty() && store.lock().counts().size == 0 {
                break;
            }
            let mut first = self.pause(next_round).await;
            let now = store.clock.advance();
            while let Some(joined) = first.take().or_else(|| self.jobs.try_join_next()) {
                // A job ends without an output only when the runtime is shutting down.
                let Ok(output) = joined else { return };
                self.finish_job(output, now);
            }
        }
        shared.reporter.event(Event::Closed);
        if let Some(logger) = &shared.reporter.logger {
            logger.flush().await;
        }
        self.finished = true;
    }

    /// Returns the time of the next round.
    fn round(&mut self) -> Option<Instant> {
        let shared = Arc::clone(&self.shared);
        let (store, control, reporter) = (&shared.store, &shared.control, &shared.reporter);
        let (now, tick) = (store.clock.advance(), self.schedule.tick());
        if let Some(leaks) = &shared.leaks {
            reporter.events(leaks.take_overdue(now, tick));
        }
        self.report_failed_acquires(now);
        if store.is_closed() {
            self.start_jobs();
            return shared.leaks.as_ref().map(|_| Instant::now() + tick);
        }

        let backpressure = contain(|| shared.manager.backpressure()).unwrap_or_default();
        reporter.events(control.set_backpressure(backpressure));
        let (sample, resized) = control.sample(store, &shared.config);
        reporter.events(resized);

        if self.schedule.sweep.is_due(now) {
            shared.retire_outdated();
        }
        if self.schedule.heartbeat.is_due_in_step(now) {
            store.lock().queue_heartbeat();
        }
        self.start_jobs();
        self.start_creates(now);
        let retry_at = self.backoff.retry_at();
        let shed_at = self.shed(&sample).map(|pause| now.after(pause));
        let wake_at = retry_at
            .filter(|&at| at > now)
            .into_iter()
            .chain(shed_at)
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

    fn start_jobs(&mut self) {
        let keep = self.shared.control.keep();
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

    fn start_creates(&mut self, now: Timestamp) {
        let shared = &self.shared;
        let at_once = match self.backoff.retry_at() {
            Some(retry_at) => Some(usize::from(now >= retry_at)),
            None => shared.config.create_concurrency,
        };
        let (count, warmed) = shared.control.begin_creates(&shared.store, at_once);
        for _ in 0..count {
            self.jobs.spawn(jobs::create(Arc::clone(shared)));
        }
        shared.reporter.events(warmed);
    }

    fn finish_job(&mut self, output: Output<T>, now: Timestamp) {
        let shared = &self.shared;
        let (store, control, reporter) = (&shared.store, &shared.control, &shared.reporter);
        match output {
            Output::Created {
                item,
                generation,
                took,
            } => {
                let entry = shared.new_entry(item, generation);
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
                control.create_failed(failure.clone(), is_permanent);
                self.backoff.fail(began, now);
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
    fn report_failed_acquires(&mut self, now: Timestamp) {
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
    }
}

impl<T: Send + 'static> Drop for Supervisor<T> {
    fn drop(&mut self) {
        let shared = &self.shared;
        shared
            .needs_own_runtime
            .fetch_or(std::thread::panicking(), Relaxed);
        shared.control.supervisor_stopped(self.finished);
        if !self.finished {
            shared.store.lock().supervisor_stopped();
        }
        shared.publish_metrics();
        shared.progress.notify_waiters();
    }
}
