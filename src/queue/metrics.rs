//! Reports named queues to the `metrics` recorder.
//!
//! One update of a recorder's counter costs about as much as a push. So pushes and pops only keep
//! the totals that `stats` needs anyway, and one thread copies those to the recorder.

use std::sync::Arc;

use metrics::Label;

use super::Stats;
use crate::series::{self, Definitions, Metric, Publish, Series};

#[rustfmt::skip]
static DEFINITIONS: Definitions<Stats> = Definitions {
    gauges: &[
        Metric::new("ringpool_queue_depth", "Items in the queue", |s| s.len),
        Metric::new("ringpool_queue_capacity", "Items that fit without growing", |s| s.capacity),
    ],
    counters: &[
        Metric::new("ringpool_queue_pushed_total", "Items accepted", |s| s.pushed),
        Metric::new("ringpool_queue_popped_total", "Items taken", |s| s.popped),
        Metric::new("ringpool_queue_refused_total", "Items handed back", |s| s.refused),
        Metric::new("ringpool_queue_dropped_total", "Items discarded", |s| s.dropped),
        Metric::new("ringpool_queue_resizes_total", "Times the buffer grew or shrank", |s| s.resizes),
    ],
    histograms: &[],
    ratios: &[],
};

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
/// use ringpool::queue::{Queue, flush_metrics};
///
/// let queue = Queue::builder().name("jobs").build()?;
/// queue.try_push(1)?;
/// flush_metrics(); // The recorder now has `ringpool_queue_depth{queue="jobs"} 1`.
/// # Ok::<(), ringpool::BoxError>(())
/// ```
pub fn flush_metrics() {
    series::flush();
}

/// The series of a queue, or of one level of a priority queue.
pub(super) fn series(name: &str, level: Option<usize>) -> Series<Stats> {
    let mut labels = vec![Label::new("queue", name.to_owned())];
    labels.extend(level.map(|level| Label::new("level", level.to_string())));
    Series::new(&DEFINITIONS, labels)
}

/// Shares a queue, and publishes it until it is dropped.
pub(super) fn watch<Q: Publish + Send + Sync + 'static>(queue: Q) -> Arc<Q> {
    queue.publish();
    let queue = Arc::new(queue);
    series::watch(Arc::<Q>::downgrade(&queue));
    queue
}
