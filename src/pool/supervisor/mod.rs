//! The one task that does all of a pool's slow work, so that no caller has to.
//!
//! It runs a round whenever a job ends, the exchange rings or a timer is due. A round compares what
//! is with what should be and starts [jobs](jobs) to close the gap; it never waits for one.

mod backoff;
mod jobs;
mod launch;
mod limits;
mod results;
mod rounds;
mod schedule;

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use tokio::task::{JoinError, JoinSet, coop};
use tokio::time::{Instant, timeout_at};

use self::backoff::Backoff;
use self::jobs::Done;
pub(super) use self::launch::ensure_running;
use super::clock::Tick;
use super::control::Totals;
use super::shared::Shared;
use crate::observe::Event;

/// Whoever makes one has claimed the supervision, and dropping it gives that up.
struct Supervisor<T: Send + 'static> {
    shared: Arc<Shared<T>>,
    jobs: JoinSet<Done<T>>,
    backoff: Backoff,
    tick: Duration,
    next_sweep: Tick,
    next_pulse: Tick,
    next_failure_report: Tick,
    /// The totals at the last report of failed acquires.
    reported: Totals,
    /// Arrivals and completions at the last round.
    activity: (u64, u64),
    last_used: Tick,
}

impl<T: Send + 'static> Supervisor<T> {
    fn new(shared: Arc<Shared<T>>) -> Self {
        let now = shared.exchange.clock.now();
        let reported = shared.control.lock().totals;
        Self {
            jobs: JoinSet::new(),
            backoff: Backoff::default(),
            tick: shared.config.tick(),
            next_sweep: now,
            next_pulse: now.after(shared.config.pulse),
            next_failure_report: now,
            reported,
            activity: (0, 0),
            last_used: now,
            shared,
        }
    }

    async fn run(mut self) {
        let shared = Arc::clone(&self.shared);
        shared.exchange.clock.rebase();
        shared.resize(|control, now| {
            control.sizer.restart(now);
            None
        });
        loop {
            let next_round = self.round();
            shared.publish_metrics();
            shared.progress.notify_waiters();
            if shared.exchange.is_closed()
                && self.jobs.is_empty()
                && shared.exchange.census().size == 0
            {
                break;
            }
            let mut first = self.pause(next_round).await;
            let now = shared.exchange.clock.advance();
            while let Some(joined) = first.take().or_else(|| self.jobs.try_join_next()) {
                // A job ends without a result only when the runtime is shutting down. Going with it
                // writes off what the job held.
                let Ok(done) = joined else { return };
                self.absorb(done, now);
            }
        }
        shared.reporter.event(Event::Closed);
        if let Some(logger) = &shared.reporter.logger {
            logger.flush().await;
        }
        shared.control.lock().finished = true;
    }

    /// Returns the time of the next round.
    fn round(&mut self) -> Option<Instant> {
        let now = self.shared.exchange.clock.advance();
        self.report_leaks(now);
        self.report_failed_acquires(now);
        if self.shared.exchange.is_closed() {
            self.start_chores();
            return self
                .shared
                .leaks
                .as_ref()
                .map(|_| Instant::now() + self.tick);
        }
        self.follow_backpressure();
        let sample = self.consult_policy();
        self.tend_idle(now);
        self.start_chores();
        self.start_creates(now);
        self.schedule(&sample, now)
    }

    /// Waits for a job, the bell or the time.
    async fn pause(&mut self, until: Option<Instant>) -> Option<Result<Done<T>, JoinError>> {
        // The bell can be ready every time, and waiting for it does not yield by itself.
        coop::consume_budget().await;
        let mut bell = pin!(self.shared.exchange.bell.notified());
        let woken = poll_fn(|cx| match self.jobs.poll_join_next(cx) {
            Poll::Ready(Some(joined)) => Poll::Ready(Some(joined)),
            _ => bell.as_mut().poll(cx).map(|()| None),
        });
        match until {
            Some(until) => timeout_at(until, woken).await.unwrap_or_default(),
            None => woken.await,
        }
    }
}

impl<T: Send + 'static> Drop for Supervisor<T> {
    fn drop(&mut self) {
        let mut control = self.shared.control.lock();
        control.creating = 0;
        control.needs_own_runtime |= std::thread::panicking();
        let finished = control.finished;
        drop(control);
        if !finished {
            self.shared.exchange.abandon();
        }
        self.shared.publish_metrics();
        self.shared.progress.notify_waiters();
    }
}
