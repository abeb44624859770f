//! Measures throughput while the pool is busy, along with how far the figure can be trusted.

use std::collections::VecDeque;
use std::time::Duration;

use crate::scale::Sample;

/// A slice lasts at least this long, and until every item has come back about once,
const SLICE_TIME: Duration = Duration::from_millis(20);
/// and covers at least this many leases.
const SLICE_LEASES: u64 = 8;
const KEPT_SLICES: usize = 32;
/// A few slices can agree by luck, so no lease time is taken to vary by less than this share.
const LEAST_VARIATION: f64 = 0.3;

/// Cuts busy time into slices, whose scatter shows the noise.
#[derive(Debug, Default)]
pub(super) struct Meter {
    slices: VecDeque<Slice>,
    open: Slice,
    /// The first slice after a change of size still shows the old size, and is dropped.
    settled: bool,
}

#[derive(Clone, Copy, Debug, Default)]
struct Slice {
    leases: u64,
    busy: Duration,
    /// Time in between that was not busy.
    slack: Duration,
    item_seconds: f64,
}

/// Throughput over some slices.
#[derive(Clone, Copy, Debug)]
pub(super) struct Reading {
    pub slices: usize,
    /// Leases a second.
    pub rate: f64,
    /// The standard error of `rate`, as a share of it.
    pub error: f64,
    /// The mean number of items in use.
    pub concurrency: f64,
    /// Whether the pool was busy nearly throughout. If not, `rate` shows demand, not capacity.
    pub is_steady: bool,
}

impl Reading {
    /// The mean length of a lease in seconds, by Little's law.
    pub fn lease_time(&self) -> f64 {
        self.concurrency / self.rate
    }
}

impl Meter {
    pub fn restart(&mut self) {
        self.slices.clear();
        self.open = Slice::default();
        self.settled = false;
    }

    /// Accounts for the time between two samples.
    pub fn record(&mut self, from: &Sample, to: &Sample, was_busy: bool) {
        let time = to.now.saturating_sub(from.now);
        let open = &mut self.open;
        if !was_busy {
            open.slack += time;
            return;
        }
        open.leases += to.completions.saturating_sub(from.completions);
        open.busy += time;
        open.item_seconds += from.in_use as f64 * time.as_secs_f64();
        if open.busy >= SLICE_TIME && open.leases >= SLICE_LEASES.max(to.size as u64) {
            let slice = std::mem::take(open);
            if std::mem::replace(&mut self.settled, true) {
                self.slices.truncate(KEPT_SLICES - 1);
                self.slices.push_front(slice);
            }
        }
    }

    pub fn len(&self) -> usize {
        self.slices.len()
    }

    /// Reads slices by age, the newest being 0. It takes two to see any scatter.
    pub fn read(&self, ages: std::ops::Range<usize>) -> Option<Reading> {
        let slices = || self.slices.iter().take(ages.end).skip(ages.start);
        let sum = |of: &dyn Fn(&Slice) -> f64| slices().map(of).sum::<f64>();
        let count = slices().len();
        if count < 2 {
            return None;
        }
        let leases = sum(&|slice| slice.leases as f64);
        let busy = sum(&|slice| slice.busy.as_secs_f64());
        let rate = leases / busy;
        let scatter = sum(&|slice| (slice.leases as f64 - rate * slice.busy.as_secs_f64()).powi(2));
        let error = (scatter * count as f64 / (count - 1) as f64).sqrt() / leases;
        Some(Reading {
            slices: count,
            rate,
            error: error.max(LEAST_VARIATION / leases.sqrt()),
            concurrency: sum(&|slice| slice.item_seconds) / busy,
            is_steady: sum(&|slice| slice.slack.as_secs_f64()) < busy / 8.0,
        })
    }

    pub fn read_all(&self) -> Option<Reading> {
        self.read(0..KEPT_SLICES)
    }

    /// Forgets all but the newest `count` slices.
    pub fn keep_newest(&mut self, count: usize) {
        self.slices.truncate(count);
    }
}
