//! The duties of each round: size, look after idle items, start jobs, and report.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::Supervisor;
use super::jobs;
use crate::observe::Event;
use crate::pool::clock::Tick;
use crate::pool::exchange::Chore;
use crate::scale::{Mode, Sample};
use crate::unwind::contain;

/// Checks, resets and destroys under way at once.
const CHORE_LIMIT: usize = 1024;
const DEFAULT_CREATE_CONCURRENCY: usize = 8;
/// Idle items are searched for expired ones this many times in a lifetime.
const SWEEPS_PER_LIFETIME: u32 = 100;
const FAILURE_REPORT_INTERVAL: Duration = Duration::from_secs(1);

impl<T: Send + 'static> Supervisor<T> {
    pub(super) fn follow_backpressure(&self) {
        let shared = &self.shared;
        let reason = contain(|| shared.manager.backpressure()).unwrap_or_default();
        let before = std::mem::replace(&mut shared.control.lock().backpressure, reason.clone());
        match (before, reason) {
            (None, Some(reason)) => shared.reporter.event(Event::BackpressureBegan { reason }),
            (Some(_), None) => shared.reporter.event(Event::BackpressureEnded),
            _ => {}
        }
    }

    /// Shows the policy a sample, and returns it.
    pub(super) fn consult_policy(&self) -> Sample {
        let (config, exchange) = (&self.shared.config, &self.shared.exchange);
        let wall_time = config.wall_clock.since_epoch();
        let soon = Instant::now().checked_add(config.acquire_timeout / 5);
        let mut sample = Sample::default();
        self.shared.resize(|control, now| {
            let (census, peak) = exchange.census_with_peak();
            sample = Sample {
                now,
                wall_time,
                size: census.circulating,
                in_use: census.in_use + census.resetting,
                peak,
                waiting: census.waiting,
                arrivals: census.arrivals,
                failures: census.gave_up + control.totals.overloads,
                is_near_timeout: census
                    .first_deadline
                    .is_some_and(|due| soon.is_none_or(|soon| due < soon)),
                completions: census.completions,
                create_time: control.create_time.unwrap_or_default(),
                can_grow: control.can_grow(),
                has_backpressure: control.backpressure.is_some(),
            };
            // A target that sank to what little the pool has would pass for a finished warm-up.
            let is_warming = control.warmups > 0 || !control.warm;
            control.sizer.observe(&sample, is_warming)
        });
        sample
    }

    pub(super) fn tend_idle(&mut self, now: Tick) {
        let shared = &self.shared;
        if now >= self.next_sweep {
            self.next_sweep = now.after(shared.config.max_lifetime / SWEEPS_PER_LIFETIME);
            shared
                .exchange
                .retire_resting(|entry| shared.outdated(entry));
        }
        if now >= self.next_pulse {
            // Counted from the last pulse so as not to drift, but missed ones are not made up.
            let on_time = self.next_pulse.after(shared.config.pulse);
            self.next_pulse = if on_time > now {
                on_time
            } else {
                now.after(shared.config.pulse)
            };
            shared.exchange.queue_heartbeat();
        }
    }

    pub(super) fn start_chores(&mut self) {
        let shared = &self.shared;
        let control = shared.control.lock();
        let keep = if shared.exchange.is_closed() {
            0
        } else {
            control.sizer.keep()
        };
        let under_way = self.jobs.len() - control.creating;
        drop(control);

        let room = CHORE_LIMIT.saturating_sub(under_way);
        for chore in shared.exchange.take_chores(keep, room) {
            let shared = Arc::clone(shared);
            match chore {
                Chore::Check(entry, occasion) => {
                    self.jobs.spawn(jobs::inspect(shared, entry, occasion))
                }
                Chore::Reset(entry) => self.jobs.spawn(jobs::reset(shared, entry)),
                Chore::Destroy(entry, reason) => {
                    self.jobs.spawn(jobs::destroy(shared, entry, reason))
                }
            };
        }
    }

    pub(super) fn start_creates(&mut self, now: Tick) {
        let shared = &self.shared;
        let mut control = shared.control.lock();
        let census = shared.exchange.census();
        let missing = control.sizer.target().saturating_sub(census.circulating);
        let at_once = match self.backoff.retry_at() {
            // Closing empties the census too, which must not pass for a shortage.
            _ if control.backpressure.is_some() || shared.exchange.is_closed() => 0,
            Some(retry_at) => usize::from(now >= retry_at),
            None => shared.config.create_concurrency.unwrap_or_else(|| {
                // Callers who outrun growth can deadlock, if they take a second lease while they
                // hold one. So a pool that grows keeps up with them, as a plain pool does.
                let is_growing =
                    control.sizer.mode() == Mode::Adaptive && control.totals.created > 0;
                DEFAULT_CREATE_CONCURRENCY.max(if is_growing { census.waiting } else { 0 })
            }),
        };
        // Items on their way out still count toward the maximum.
        let room = control.sizer.bounds().max.saturating_sub(census.size);
        let count = missing
            .min(room)
            .min(at_once)
            .saturating_sub(control.creating);
        control.creating += count;

        // An error that no longer stands in anybody's way must not stop growth for ever.
        let moot = control.creation_error.take_if(|_| missing == 0);
        let is_stuck = !control.can_grow();
        let has_warmed = !control.warm && census.circulating >= control.warm_size();
        control.warm |= has_warmed;
        drop(control);
        drop(moot);

        for _ in 0..count {
            self.jobs.spawn(jobs::create(Arc::clone(shared)));
        }
        if is_stuck {
            shared.exchange.lift_hold();
        }
        if has_warmed {
            shared.reporter.event(Event::Warm);
        }
    }

    pub(super) fn report_leaks(&self, now: Tick) {
        let shared = &self.shared;
        let overdue = shared
            .leaks
            .iter()
            .flat_map(|leaks| leaks.take_overdue(now, self.tick));
        overdue.for_each(|event| shared.reporter.event(event));
    }

    /// Callers get their own errors; the log gets a sum, so that an overload does not flood it.
    pub(super) fn report_failed_acquires(&mut self, now: Tick) {
        let totals = self.shared.control.lock().totals;
        let timeouts = totals.timeouts - self.reported.timeouts;
        let overloads = totals.overloads - self.reported.overloads;
        let is_due = now >= self.next_failure_report || self.shared.exchange.is_closed();
        if timeouts + overloads > 0 && is_due {
            self.reported = totals;
            self.next_failure_report = now.after(FAILURE_REPORT_INTERVAL);
            self.shared.reporter.event(Event::AcquiresFailed {
                timeouts,
                overloads,
            });
        }
    }
}
