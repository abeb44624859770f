//! When the supervisor's next round, and each of its recurring duties, is due.

use std::mem;
use std::time::Duration;

use tokio::time::Instant;

use crate::pool::clock::Timestamp;
use crate::pool::config::Config;
use crate::pool::control::Sizing;
use crate::pool::store::Store;
use crate::scale::Sample;
use crate::sync::deadline;

/// A pool with leases out, or with something to watch, stops its clock after this long unused.
const QUIET_BEFORE_SLEEP: Duration = Duration::from_secs(2);
/// Up to this many leases in a row, a round for each acquire and return is cheaper than ticking.
const RARE_USE: u64 = 4;
/// Idle items are searched for expired ones at most this many times in a lifetime.
const SWEEPS_PER_LIFETIME: u32 = 100;
const FAILURE_REPORT_PERIOD: Duration = Duration::from_secs(1);

pub(super) struct Schedule {
    pub sweep: Interval,
    pub heartbeat: Interval,
    pub failure_report: Interval,
    /// Whether only rounds can find out about backpressure or leaks.
    pub is_watchful: bool,
    tick: Duration,
    acquire_timeout: Duration,
    /// From the latest round.
    sample: Sample,
    is_asleep: bool,
    /// Whether a caller waits, or has had to since the round before.
    is_contended: bool,
    last_used: Timestamp,
    /// The leases that had ended when the pool last woke from a whole tick's sleep.
    earlier_completions: u64,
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

    pub fn next(&self) -> Timestamp {
        self.next
    }

    pub fn put_off_until(&mut self, at: Timestamp) {
        self.next = self.next.max(at);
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
            is_watchful: true,
            sample: Sample::default(),
            is_asleep: false,
            is_contended: false,
            last_used: now,
            earlier_completions: 0,
        }
    }

    /// The longest pause between rounds while the pool is in use.
    pub fn tick(&self) -> Duration {
        self.tick
    }

    /// The last sample, if the supervisor has slept since.
    pub fn slept_after(&self) -> Option<Sample> {
        self.is_asleep.then_some(self.sample)
    }

    pub fn note_use(&mut self, sample: &Sample, now: Timestamp) {
        let previous = mem::replace(&mut self.sample, *sample);
        self.is_contended = sample.waiting > 0 || sample.arrivals != previous.arrivals;
        let loans = |sample: &Sample| (sample.in_use, sample.completions);
        if self.is_contended || loans(sample) != loans(&previous) {
            if self.is_asleep && now.since(self.last_used) >= self.tick {
                self.earlier_completions = previous.completions;
            }
            self.last_used = now;
        }
    }

    pub fn is_rarely_used(&self) -> bool {
        let leases = (self.sample.completions).saturating_sub(self.earlier_completions);
        self.sample.in_use <= 1 && leases <= RARE_USE
    }

    /// Whether use is so low that the callers may as well keep the clock, and wake the supervisor.
    fn is_quiet(&self, now: Timestamp) -> bool {
        let has_leases = self.sample.in_use > 0;
        let unused_for = match self.is_watchful {
            true if has_leases => return false,
            true => QUIET_BEFORE_SLEEP,
            false if self.is_rarely_used() => Duration::ZERO,
            false if has_leases => QUIET_BEFORE_SLEEP,
            false => self.tick,
        };
        self.sample.waiting == 0 && now.since(self.last_used) >= unused_for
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
        let rests_until = sizing.rests_until.filter(|_| self.is_quiet(now));
        self.is_asleep = rests_until.is_some() && store.lock().try_sleep(sample.in_use);

        let has_waiters = sample.waiting > 0;
        let is_contended = self.is_contended && !self.is_asleep;
        let is_saturated = has_waiters || sample.in_use >= sample.size.max(1);
        let until = |at: Duration| at.saturating_sub(now.uptime());
        let pauses = [
            (!self.is_asleep).then_some(self.tick),
            rests_until.map(until),
            // So that the shared timer can serve whoever begins to wait during the pause.
            is_contended.then_some(self.acquire_timeout),
            sizing.pace.filter(|_| is_saturated && !self.is_asleep),
            sizing.next_step.map(until),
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
