//! The size that a plain growing pool would have: an item for each caller, until a whole window
//! has not needed it.

use std::time::Duration;

use super::recent_max::RecentMax;
use super::tuning::{LEAST_PATIENCE, PATIENCE_PER_CREATE, SAMPLE_INTERVAL, USED_PER_SPARE};
use crate::scale::{Bounds, Sample, Why};

#[derive(Debug)]
pub(super) struct Demand {
    size: usize,
    /// Items in use and callers waiting.
    peak: RecentMax,
    /// The sample since which somebody has always been waiting for a leased item.
    backlog_began: Option<Sample>,
}

impl Demand {
    pub fn new(window: Duration) -> Self {
        Self {
            size: 0,
            peak: RecentMax::new(window),
            backlog_began: None,
        }
    }

    pub fn size(&self) -> usize {
        self.size
    }

    /// Gives `size` a full window before it may shrink.
    pub fn hold(&mut self, now: Duration, size: usize) {
        self.size = self.size.max(size);
        self.peak.record(now, self.size);
    }

    pub fn next_shrink(&self) -> Duration {
        self.peak.falls_at()
    }

    /// How soon another sample is wanted while callers wait.
    pub fn pace(&self, sample: &Sample) -> Duration {
        let age = self.backlog_began.map(|first| sample.since(&first));
        age.and_then(|age| patience(sample).checked_sub(age))
            .filter(|left| !left.is_zero())
            .map_or(SAMPLE_INTERVAL, |left| left.min(SAMPLE_INTERVAL))
    }

    /// Returns why the size changed, if it did.
    pub fn observe(&mut self, sample: &Sample, bounds: Bounds, target: usize) -> Option<Why> {
        let callers = sample.callers();
        self.size = self.size.max(target);
        self.peak
            .record(sample.now, sample.peak.max(callers).min(bounds.max));
        if sample.has_backpressure {
            self.hold(sample.now, target);
        }
        let has_backlog = sample.waiting > 0 && sample.in_use > 0;
        self.backlog_began = has_backlog.then(|| self.backlog_began.unwrap_or(*sample));

        let (enough, peak) = (bounds.clamp(callers), self.peak.get());
        let (size, why) = match self.reason_to_grow(sample) {
            Some(why) if enough > self.size && sample.can_grow => (enough, why),
            _ => {
                let with_spares = bounds.clamp(peak + peak / USED_PER_SPARE);
                (with_spares.min(self.size), Why::LowPeakUse { peak })
            }
        };
        (std::mem::replace(&mut self.size, size) != size).then_some(why)
    }

    /// There is none if returning items will serve the waiters before a create could finish.
    fn reason_to_grow(&self, sample: &Sample) -> Option<Why> {
        let waiting = sample.waiting;
        if self.size == 0 {
            return Some(Why::NoReturns { waiting });
        }
        let first = self.backlog_began?;
        let age = sample.since(&first);
        if age < patience(sample) {
            return None;
        }
        if sample.completions <= first.completions {
            return Some(Why::NoReturns { waiting });
        }
        let shortened_by = first.waiting.saturating_sub(waiting);
        let will_clear = shortened_by as f64 * sample.create_time.div_duration_f64(age);
        (waiting as f64 > will_clear).then_some(Why::SlowReturns { waiting })
    }
}

/// How long a backlog is watched before it is judged.
fn patience(sample: &Sample) -> Duration {
    (sample.create_time / PATIENCE_PER_CREATE).max(LEAST_PATIENCE)
}
