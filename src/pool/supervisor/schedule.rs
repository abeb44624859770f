//! When the supervisor's next round is due.

use std::time::Duration;

use tokio::time::Instant;

use super::Supervisor;
use crate::pool::clock::Tick;
use crate::pool::exchange::Watch;
use crate::pool::timeout::deadline;
use crate::scale::Sample;

/// A pool that has been unused for this long stops its clock.
const QUIET_BEFORE_SLEEP: Duration = Duration::from_secs(2);
/// A round this late still counts as the supervisor being there.
const LATENESS: Duration = Duration::from_millis(50);

impl<T: Send + 'static> Supervisor<T> {
    /// Times out the waiters who are due, and returns the time of the next round.
    pub(super) fn schedule(&mut self, sample: &Sample, now: Tick) -> Option<Instant> {
        let (config, exchange) = (&self.shared.config, &self.shared.exchange);
        let control = self.shared.control.lock();
        let pace = control.sizer.pace(sample);
        let next_step = control.sizer.next_step();
        let is_at_rest = control.sizer.is_at_rest() && control.can_grow() && control.warmups == 0;
        drop(control);

        let activity = (sample.arrivals, sample.completions);
        let previous = std::mem::replace(&mut self.activity, activity);
        let has_waiters = sample.waiting > 0;
        let is_contended = has_waiters || activity.0 != previous.0;
        if activity != previous || has_waiters || sample.in_use > 0 {
            self.last_used = now;
        }
        let is_asleep =
            is_at_rest && now.since(self.last_used) >= QUIET_BEFORE_SLEEP && exchange.fall_asleep();

        let retry_at = self.backoff.retry_at().filter(|&at| at > now);
        let pause = [
            (!is_asleep).then_some(self.tick),
            // Whoever joins a watched line from now on is not due before this.
            is_contended.then_some(config.acquire_timeout),
            pace.filter(|_| has_waiters || sample.in_use >= sample.size.max(1)),
            next_step.map(|at| at.saturating_sub(now.uptime())),
            retry_at.map(|at| at.since(now)),
            Some(self.next_sweep.since(now)),
            Some(self.next_pulse.since(now)),
        ];
        let pause = pause.into_iter().flatten().min().unwrap_or(Duration::MAX);

        let instant = Instant::now();
        let watch = Watch {
            until: deadline(instant, pause.saturating_add(LATENESS)).filter(|_| is_contended),
            ring_on_arrival: !has_waiters && (pace.is_some() || !is_contended),
        };
        let next_timeout = exchange.watch(instant, watch);
        deadline(instant, pause)
            .into_iter()
            .chain(next_timeout)
            .min()
    }
}
