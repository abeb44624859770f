//! Reports named queues to the `metrics` recorder.
//!
//! One update of a recorder's counter costs about as much as a push. So pushes and pops only keep
//! the totals that `stats` needs anyway, and one thread copies those to the recorder.

use std::sync::{Arc, Weak};
use std::thread;
use std::time::Duration;

use metrics::{Counter, Gauge, Label, counter, describe_counter, describe_gauge, gauge};
use parking_lot::Mutex;

use super::Stats;
use crate::unwind::contain;

const PERIOD: Duration = Duration::from_millis(250);

/// A metric's name, its description, and where its value comes from.
type Definition<V> = (&'static str, &'static str, fn(&Stats) -> V);

const GAUGES: [Definition<usize>; 2] = [
    ("ringpool_queue_depth", "Items in the queue", |s| s.len),
    (
        "ringpool_queue_capacity",
        "Items that fit without growing",
        |s| s.capacity,
    ),
];

const COUNTERS: [Definition<u64>; 5] = [
    ("ringpool_queue_pushed_total", "Items accepted", |s| {
        s.pushed
    }),
    ("ringpool_queue_popped_total", "Items taken", |s| s.popped),
    ("ringpool_queue_refused_total", "Items handed back", |s| {
        s.refused
    }),
    ("ringpool_queue_dropped_total", "Items discarded", |s| {
        s.dropped
    }),
    (
        "ringpool_queue_resizes_total",
        "Times the buffer grew or shrank",
        |s| s.resizes,
    ),
];

/// Nothing else is locked, and no user code runs, under this lock.
static WATCHED: Mutex<Watched> = Mutex::new(Watched {
    queues: Vec::new(),
    has_thread: false,
});

struct Watched {
    queues: Vec<Weak<dyn Metered + Send + Sync>>,
    has_thread: bool,
}

pub(super) trait Metered {
    fn publish(&self);
}

/// Brings the recorder up to date with every named queue.
///
/// A thread does this every 250 ms for as long as a named queue exists, and each queue does it
/// when it is dropped. Call it yourself only where figures must be exact, as in a test.
///
/// The metrics are the gauges `ringpool_queue_{depth,capacity}` and the counters
/// `ringpool_queue_{pushed,popped,refused,dropped,resizes}_total`, which mean what the fields of
/// [`Stats`] mean. Their label is `queue`, and for a priority queue also `level`. Queues that share
/// a name are summed.
///
/// ```
/// use metrics_exporter_prometheus::PrometheusBuilder;
/// use ringpool::queue::{Queue, flush_metrics};
///
/// let prometheus = PrometheusBuilder::new().install_recorder()?;
/// let queue = Queue::builder().name("jobs").build()?;
/// queue.try_push(1)?;
///
/// flush_metrics();
/// assert!(prometheus.render().contains(r#"ringpool_queue_depth{queue="jobs"} 1"#));
/// # Ok::<(), ringpool::BoxError>(())
/// ```
pub fn flush_metrics() {
    let queues = WATCHED.lock().queues.clone();
    for queue in queues.iter().filter_map(Weak::upgrade) {
        queue.publish();
    }
}

/// Shares a queue, and publishes it until it is dropped.
pub(super) fn watch<Q: Metered + Send + Sync + 'static>(queue: Q) -> Arc<Q> {
    queue.publish();
    let queue = Arc::new(queue);
    let mut watched = WATCHED.lock();
    watched.queues.push(Arc::<Q>::downgrade(&queue));
    if !watched.has_thread {
        let thread = thread::Builder::new().name("ringpool-queue-metrics".to_owned());
        let started = thread.spawn(publish_while_any_queue_lives);
        watched.has_thread = started.is_ok();
        drop(watched);
        if let Err(error) = started {
            tracing::warn!(%error, "could not start the thread that publishes queue metrics");
        }
    }
    queue
}

fn publish_while_any_queue_lives() {
    loop {
        thread::sleep(PERIOD);
        // The recorder is user code, and so are the destructors of a queue's items, which run
        // here if its last handle goes during the flush. The panic hook has reported the failure.
        drop(contain(flush_metrics));

        let mut watched = WATCHED.lock();
        watched.queues.retain(|queue| queue.strong_count() > 0);
        if watched.queues.is_empty() {
            watched.has_thread = false;
            return;
        }
    }
}

/// The recorder's handles for one queue: a series for each level.
pub(super) struct Meter(Mutex<Vec<Series>>);

impl Meter {
    /// `levels` is `None` for a queue that has no levels, and so no `level` label.
    pub fn new(name: &str, levels: Option<usize>) -> Self {
        let queue = Label::new("queue", name.to_owned());
        let of_level = |level: usize| vec![queue.clone(), Label::new("level", level.to_string())];
        Self(Mutex::new(match levels {
            Some(levels) => (0..levels).map(of_level).map(Series::new).collect(),
            None => vec![Series::new(vec![queue])],
        }))
    }

    /// Samples under the meter's lock, so that an older sample never follows a newer one.
    pub fn publish<S: IntoIterator<Item = Stats>>(&self, sample: impl FnOnce() -> S) {
        let mut all = self.0.lock();
        for (series, stats) in all.iter_mut().zip(sample()) {
            series.advance_to(stats);
        }
    }
}

struct Series {
    gauges: [Gauge; GAUGES.len()],
    counters: [Counter; COUNTERS.len()],
    published: Stats,
}

impl Series {
    fn new(labels: Vec<Label>) -> Self {
        Self {
            gauges: GAUGES.map(|(name, description, _)| {
                describe_gauge!(name, description);
                gauge!(name, labels.clone())
            }),
            counters: COUNTERS.map(|(name, description, _)| {
                describe_counter!(name, description);
                counter!(name, labels.clone())
            }),
            published: Stats::default(),
        }
    }

    /// Sends differences, so that queues of the same name add up instead of overwriting each other.
    fn advance_to(&mut self, now: Stats) {
        let before = std::mem::replace(&mut self.published, now);
        for (gauge, (_, _, read)) in self.gauges.iter().zip(GAUGES) {
            gauge.increment(read(&now) as f64 - read(&before) as f64);
        }
        for (counter, (_, _, read)) in self.counters.iter().zip(COUNTERS) {
            counter.increment(read(&now).wrapping_sub(read(&before)));
        }
    }
}

impl Drop for Series {
    fn drop(&mut self) {
        self.advance_to(Stats {
            len: 0,
            capacity: 0,
            ..self.published
        });
    }
}
