//! Judges the wait line: will the items that come back clear it?

use std::time::Duration;

use crate::scale::Sample;

/// A line is watched for this share of a create's duration before it is judged,
const PATIENCE_SHARE: u32 = 8;
/// and for long enough that a late wake-up does not pass for a stall.
const LEAST_PATIENCE: Duration = Duration::from_millis(5);

/// A stretch of time during which somebody has always been waiting.
#[derive(Debug)]
pub(super) struct Backlog {
    first: Sample,
    /// The latest sample to show that an item had come back.
    progress: Sample,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Outlook {
    TooEarly,
    /// A burst that will be over before a create could finish.
    Clearing,
    /// A burst that will not.
    Draining,
    /// New callers take the place of those served.
    Sustained,
}

impl Backlog {
    pub fn new(first: &Sample) -> Self {
        Self {
            first: *first,
            progress: *first,
        }
    }

    pub fn patience(sample: &Sample) -> Duration {
        (sample.create_time / PATIENCE_SHARE).max(LEAST_PATIENCE)
    }

    pub fn record(&mut self, sample: &Sample) {
        if sample.completions > self.progress.completions {
            self.progress = *sample;
        }
    }

    pub fn age(&self, sample: &Sample) -> Duration {
        sample.now.saturating_sub(self.first.now)
    }

    /// How long it is since an item came back.
    pub fn silence(&self, sample: &Sample) -> Duration {
        sample.now.saturating_sub(self.progress.now)
    }

    pub fn outlook(&self, sample: &Sample) -> Outlook {
        let age = self.age(sample);
        let served = sample.completions.saturating_sub(self.first.completions);
        let joined = sample.arrivals.saturating_sub(self.first.arrivals);
        if age < Self::patience(sample) || served == 0 {
            return Outlook::TooEarly;
        }
        let shortened_by = served.saturating_sub(joined);
        if sample.waiting as f64 <= shortened_by as f64 * sample.create_time.div_duration_f64(age) {
            Outlook::Clearing
        } else if shortened_by > joined {
            Outlook::Draining
        } else {
            Outlook::Sustained
        }
    }
}
