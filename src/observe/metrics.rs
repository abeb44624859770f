//! Reports a pool to the `metrics` recorder.
//!
//! One update of a recorder costs about as much as a whole acquire. So the fast path does nothing
//! here: the supervisor copies the totals that the status has anyway, and only a caller who had to
//! queue records a wait. The others are not in the histogram even as zeros, because recorders store
//! each sample, and `record_many` is a loop.

use std::sync::{Arc, OnceLock};
use std::time::Duration;
use std::{mem, ptr};

use metrics::{
    Counter, Gauge, Histogram, Label, Unit, counter, describe_counter, describe_gauge,
    describe_histogram, gauge, histogram, with_recorder,
};
use parking_lot::Mutex;

use super::Status;
use crate::unwind::contain;

/// A metric's name, its description, and where its value comes from.
type Definition<V> = (&'static str, &'static str, fn(&Status) -> V);

#[rustfmt::skip]
const GAUGES: [Definition<usize>; 9] = [
    ("ringpool_pool_size", "Items that exist", |s| s.size),
    ("ringpool_pool_idle", "Items that nobody is using", |s| s.idle),
    ("ringpool_pool_in_use", "Items on loan", |s| s.in_use),
    ("ringpool_pool_creating", "Creates under way", |s| s.creating),
    ("ringpool_pool_waiting", "Callers waiting for an item", |s| s.waiting),
    ("ringpool_pool_target", "The size that the pool is at or heading for", |s| s.target),
    ("ringpool_pool_min_capacity", "The smallest target", |s| s.min_capacity),
    ("ringpool_pool_max_capacity", "The most items that may exist", |s| s.max_capacity),
    ("ringpool_pool_backpressure", "1 while the backend asks to hold off", |s| s.backpressure.is_some().into()),
];

#[rustfmt::skip]
const COUNTERS: [Definition<u64>; 8] = [
    ("ringpool_pool_acquired_total", "Leases made", |s| s.acquired),
    ("ringpool_pool_timeouts_total", "Acquires that timed out", |s| s.timeouts),
    ("ringpool_pool_overloads_total", "Acquires refused because too many waited", |s| s.overloads),
    ("ringpool_pool_created_total", "Items created", |s| s.created),
    ("ringpool_pool_destroyed_total", "Items destroyed", |s| s.destroyed),
    ("ringpool_pool_create_failures_total", "Creates that failed", |s| s.create_failures),
    ("ringpool_pool_check_failures_total", "Failed checks, heartbeats and resets", |s| s.check_failures),
    ("ringpool_pool_logs_dropped_total", "Log records lost to a full queue", |s| s.logs_dropped),
];

const WAIT: &str = "ringpool_pool_wait_seconds";

/// One pool's link to the recorder. Its methods run the recorder's code, so they are never called
/// under the pool's locks.
pub(crate) struct Meter {
    pool: Arc<str>,
    /// Registered when the pool was built.
    first: Series,
    /// The address of that recorder, if it may have been the facade's placeholder for none.
    placeholder: Option<usize>,
    /// Registered with the recorder that has taken the placeholder's place.
    late: OnceLock<Series>,
}

impl Meter {
    pub fn new(pool: Arc<str>) -> Self {
        // The facade does not say whether a recorder is installed. But its placeholder has no
        // state, and a recorder that has none either keeps its address, so is never replaced.
        let is_stateless = with_recorder(|recorder| size_of_val(recorder) == 0);
        Self {
            first: Series::register(&pool),
            placeholder: is_stateless.then(recorder_address),
            late: OnceLock::new(),
            pool,
        }
    }

    pub fn publish(&self, status: &Status) {
        // A pool that has ended gives up its share of the gauges, which a successor may inherit.
        let has_ended = status.closed && status.size == 0;
        let figures = Figures {
            gauges: GAUGES.map(|(_, _, read)| if has_ended { 0 } else { read(status) }),
            counters: COUNTERS.map(|(_, _, read)| read(status)),
        };
        shielded(|| self.series().advance_to(figures));
    }

    /// Records a wait that ended with a lease.
    pub fn acquired_after(&self, waited: Duration) {
        shielded(|| self.series().acquired_after.record(waited));
    }

    /// Records a wait that ended with a timeout.
    pub fn timed_out_after(&self, waited: Duration) {
        shielded(|| self.series().timed_out_after.record(waited));
    }

    fn series(&self) -> &Series {
        self.late.get().unwrap_or_else(|| match self.placeholder {
            Some(address) if address != recorder_address() => {
                self.late.get_or_init(|| Series::register(&self.pool))
            }
            _ => &self.first,
        })
    }
}

fn recorder_address() -> usize {
    with_recorder(|recorder| ptr::from_ref(recorder).addr())
}

/// A recorder that panics loses that one update. The panic hook has reported it.
fn shielded(update: impl FnOnce()) {
    drop(contain(update));
}

/// One recorder's handles for one pool.
struct Series {
    gauges: [Gauge; GAUGES.len()],
    counters: [Counter; COUNTERS.len()],
    acquired_after: Histogram,
    timed_out_after: Histogram,
    published: Mutex<Figures>,
}

#[derive(Clone, Copy, Default)]
struct Figures {
    gauges: [usize; GAUGES.len()],
    counters: [u64; COUNTERS.len()],
}

impl Series {
    fn register(pool: &str) -> Self {
        let pool = Label::new("pool", pool.to_owned());
        let waits = |outcome| histogram!(WAIT, vec![pool.clone(), Label::new("outcome", outcome)]);
        describe_histogram!(WAIT, Unit::Seconds, "Waits of callers who had to queue");
        Self {
            gauges: GAUGES.map(|(name, description, _)| {
                describe_gauge!(name, description);
                gauge!(name, vec![pool.clone()])
            }),
            counters: COUNTERS.map(|(name, description, _)| {
                describe_counter!(name, description);
                counter!(name, vec![pool.clone()])
            }),
            acquired_after: waits("acquired"),
            timed_out_after: waits("timeout"),
            published: Mutex::default(),
        }
    }

    /// Sends differences, so that pools of the same name add up instead of overwriting each other.
    fn advance_to(&self, mut now: Figures) {
        let mut published = self.published.lock();
        // A supervisor that is ending can publish an older status after its successor's.
        for (total, earlier) in now.counters.iter_mut().zip(published.counters) {
            *total = earlier.max(*total);
        }
        let before = mem::replace(&mut *published, now);
        drop(published);

        for (index, gauge) in self.gauges.iter().enumerate() {
            gauge.increment(now.gauges[index] as f64 - before.gauges[index] as f64);
        }
        for (index, counter) in self.counters.iter().enumerate() {
            counter.increment(now.counters[index] - before.counters[index]);
        }
    }
}

impl Drop for Series {
    fn drop(&mut self) {
        shielded(|| self.advance_to(Figures::default()));
    }
}
