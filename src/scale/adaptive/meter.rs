//! Measures throughput and lease time, along with how far the figure can be trusted.

use std::collections::VecDeque;
use std::time::Duration;

use crate::scale::Sample;

/// A slice lasts at least this long, and until every item has come back about once,
const SLICE_TIME: Duration = Duration::from_millis(20);
/// and covers at least this many leases.
const SLICE_LEASES: u64 = 6;
const KEPT_SLICES: usize = 32;
/// How quickly the estimate of the noise follows new slices.
const NOISE_WEIGHT: f64 = 0.1;
/// Samples cut leases in two, so even constant lease times show this much variance.
const LEAST_VARIANCE: f64 = 0.05;

/// Cuts time into slices, whose scatter shows the noise.
#[derive(Debug)]
pub(super) struct Meter {
    slices: VecDeque<Slice>,
    open: Slice,
    /// The first slice after a change of size still shows the old size, and is dropped.
    settled: bool,
    /// How long the latest slice lasted.
    last_time: Duration,
    /// The variance of one lease's time over its squared mean. A few slices can agree by luck, so
    /// it is carried across changes of size.
    variance: f64,
}

#[derive(Clone, Copy, Debug, Default)]
struct Slice {
    leases: u64,
    time: Duration,
    /// The part of `time` when the pool was not busy.
    slack: Duration,
    item_seconds: f64,
}

/// Throughput over some slices.
#[derive(Clone, Copy, Debug)]
pub(super) struct Reading {
    pub slices: usize,
    /// Leases a second.
    pub rate: f64,
    /// The standard error of the lease time, and so of a busy pool's rate, as a share of it.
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
    pub fn new() -> Self {
        Self {
            slices: VecDeque::new(),
            open: Slice::default(),
            settled: false,
            last_time: Duration::MAX,
            variance: 0.5,
        }
    }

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
        }
        open.leases += to.completions.saturating_sub(from.completions);
        open.time += time;
        open.item_seconds += from.in_use as f64 * time.as_secs_f64();
        // When throughput collapses, waiting for every item would delay the news.
        let is_overdue = open.time >= self.last_time.saturating_mul(2);
        let has_turned_over = open.leases >= to.in_use as u64 || is_overdue;
        if open.time >= SLICE_TIME && open.leases >= SLICE_LEASES && has_turned_over {
            let slice = std::mem::take(open);
            self.close(slice);
        }
    }

    fn close(&mut self, slice: Slice) {
        self.last_time = slice.time;
        if !std::mem::replace(&mut self.settled, true) {
            return;
        }
        if let Some(last) = self.slices.front() {
            let (leases, last_leases) = (slice.leases as f64, last.leases as f64);
            let ratio = (slice.item_seconds / leases) / (last.item_seconds / last_leases);
            let variance = ratio.ln().powi(2) / (leases.recip() + last_leases.recip());
            // A change of load is no noise, and is let in only so far. `min` drops a NaN too.
            let variance = variance.min(8.0 * self.variance).max(LEAST_VARIANCE);
            self.variance += NOISE_WEIGHT * (variance - self.variance);
        }
        self.slices.truncate(KEPT_SLICES - 1);
        self.slices.push_front(slice);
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
        let seconds = sum(&|slice| slice.time.as_secs_f64());
        let item_seconds = sum(&|slice| slice.item_seconds);
        let lease_time = item_seconds / leases;
        let scatter = sum(&|slice| (slice.item_seconds - lease_time * slice.leases as f64).powi(2));
        let error = (scatter * count as f64 / (count - 1) as f64).sqrt() / item_seconds;
        (item_seconds > 0.0).then(|| Reading {
            slices: count,
            rate: leases / seconds,
            error: error.max((self.variance / leases).sqrt()),
            concurrency: item_seconds / seconds,
            is_steady: sum(&|slice| slice.slack.as_secs_f64()) < seconds / 8.0,
        })
    }

    /// Forgets all but the newest `count` slices.
    pub fn keep_newest(&mut self, count: usize) {
        self.slices.truncate(count);
    }
}
