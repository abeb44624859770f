//! When the supervisor's next round, and each of its recurring duties, is due.

use std::mem;
use std::time::Duration;

use tokio::time::Instant;

use crate::pool::clock::Timestamp;
use crate::pool::config::Config;
use crate::pool::control::Sizing;
use crate::pool::store::Store;
use crate::sync::deadline;

/// A pool that has been unused for this long stops its clock.
const QUIET_BEFORE_SLEEP: Duration = Duration::from_secs(2);
/// Idle items are searched for expired ones this many times in a lifetime.
const SWEEPS_PER_LIFETIME: u32 = 100;
const FAILURE_REPORT_PERIOD: Duration = Duration::from_secs(1);

pub(super) struct Schedule {
    pub sweep: Interval,
    pub heartbeat: Interval,
    pub failure_report: Interval,
    tick: Duration,
    acquire_timeout: Duration,
    /// Arrivals and completions at the last round.
    activity: (u64, u64),
    last_used: Timestamp,
}

pub(super) struct Interval {
    next: Timestamp,
    period: Duration,
}

impl Interval {
    /// If it is due, it is next due a period from now.
    pub fn is_due(&mut self, now: Timestamp) -> bool {
        let is_due = now >= self.next;
        if is_due {
            self.next = now.after(self.period);
        }
        is_due
    }

    /// Counts from when it was due, so as not to drift. Missed periods are not made up.
    pub fn is_due_in_step(&mut self, now: Timestamp) -> bool {
        let in_step = self.next.after(self.period);
        let is_due = self.is_due(now);
        if is_due && in_step > now {
            self.next = in_step;
        }
        is_due
    }
}

impl Schedule {
    pub fn new(config: &Config, now: Timestamp) -> Self {
        let interval = |next, period| Interval { next, period };
        Self {
            sweep: interval(now, config.max_lifetime / SWEEPS_PER_LIFETIME),
            heartbeat: interval(now.after(config.pulse), config.pulse),
            failure_report: interval(now, FAILURE_REPORT_PERIOD),
            tick: config.tick(),
            acquire_timeout: config.acquire_timeout,
            activity: (0, 0),
            last_used: now,
        }
    }

    /// The longest pause between rounds while the pool is in use.
    pub fn tick(&self) -> Duration {
        self.tick
    }

    /// Times out the waiters who are due, and returns the time of the next round, which is no later
    /// than `wake_at`.
    pub fn next_round<T>(
        &mut self,
        store: &Store<T>,
        sizing: Sizing,
        wake_at: Option<Timestamp>,
        now: Timestamp,
    ) -> Option<Instant> {
        let sample = sizing.sample;
        let activity = (sample.arrivals, sample.completions);
        let previous = mem::replace(&mut self.activity, activity);
        let has_waiters = sample.waiting > 0;
        let is_contended = has_waiters || activity.0 != previous.0;
        if activity != previous || has_waiters || sample.in_use > 0 {
            self.last_used = now;
        }
        let is_quiet = sizing.is_at_rest && now.since(self.last_used) >= QUIET_BEFORE_SLEEP;
        let is_asleep = is_quiet && store.lock().try_sleep();

        let is_saturated = has_waiters || sample.in_use >= sample.size.max(1);
        let pauses = [
            (!is_asleep).then_some(self.tick),
            // So that the shared timer can serve whoever begins to wait during the pause.
            is_contended.then_some(self.acquire_timeout),
            sizing.pace.filter(|_| is_saturated),
            sizing.next_step.map(|at| at.saturating_sub(now.uptime())),
            wake_at.map(|at| at.since(now)),
            Some(self.sweep.next.since(now)),
            Some(self.heartbeat.next.since(now)),
        ];
        let pause = pauses.into_iter().flatten().min().unwrap_or(Duration::MAX);

        let instant = Instant::now();
        let promise = is_contended.then_some(pause);
        let notify_on_wait = !has_waiters && (sizing.pace.is_some() || !is_contended);
        let next_timeout = store.lock().end_round(instant, promise, notify_on_wait);
        deadline(instant, pause)
            .into_iter()
            .chain(next_timeout)
            .min()
    }
}
