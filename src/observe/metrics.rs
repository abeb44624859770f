//! Reports a pool to the `metrics` recorder, under our names and under OpenTelemetry's.
//!
//! One update of a recorder costs about as much as a whole acquire. So the fast path does nothing
//! here: the supervisor copies the totals that the status has anyway, and only a caller who had to
//! queue records a wait. The others are not in the histograms even as zeros, because recorders store
//! each sample, and `record_many` is a loop.

use std::sync::Arc;
use std::time::Duration;

use metrics::Label;
use metrics::Unit::{Count, Seconds};

use super::Status;
use crate::series::{Definitions, Metric, Series};

type Gauge = Metric<fn(&Status) -> usize>;
type Counter = Metric<fn(&Status) -> u64>;
type Ratio = Metric<fn(&Status) -> Option<f64>>;

#[rustfmt::skip]
static OURS: Definitions<Status> = Definitions {
    gauges: &[
        Gauge::new("ringpool_pool_size", "Items that exist", |s| s.size),
        Gauge::new("ringpool_pool_idle", "Items that nobody is using", |s| s.idle),
        Gauge::new("ringpool_pool_in_use", "Items on loan", |s| s.in_use),
        Gauge::new("ringpool_pool_creating", "Creates under way", |s| s.creating),
        Gauge::new("ringpool_pool_waiting", "Callers waiting for an item", |s| s.waiting),
        Gauge::new("ringpool_pool_target", "The size that the pool is at or heading for", |s| s.target),
        Gauge::new("ringpool_pool_min_capacity", "The smallest target", |s| s.min_capacity),
        Gauge::new("ringpool_pool_max_capacity", "The most items that may exist", |s| s.max_capacity),
        Gauge::new("ringpool_pool_limit", "The size past which more items add no throughput, or else the maximum", |s| s.limit.unwrap_or(s.max_capacity)),
        Gauge::new("ringpool_pool_held_back", "Callers waiting because of the limit or an experiment", |s| s.held_back),
        Gauge::new("ringpool_pool_waits_for_budget", "1 while the pool would create an item but for its budget", |s| s.waits_for_budget.into()),
        Gauge::new("ringpool_pool_shedding", "1 while overdue callers are refused", |s| s.shedding.into()),
        Gauge::new("ringpool_pool_backpressure", "1 while the backend asks to hold off", |s| s.backpressure.is_some().into()),
    ],
    counters: &[
        Counter::new("ringpool_pool_acquired_total", "Leases made", |s| s.acquired),
        Counter::new("ringpool_pool_timeouts_total", "Acquires that timed out", |s| s.timeouts),
        Counter::new("ringpool_pool_overloads_total", "Acquires refused by max_waiters or shed_after", |s| s.overloads),
        Counter::new("ringpool_pool_created_total", "Items created", |s| s.created),
        Counter::new("ringpool_pool_destroyed_total", "Items destroyed", |s| s.destroyed),
        Counter::new("ringpool_pool_create_failures_total", "Creates that failed", |s| s.create_failures),
        Counter::new("ringpool_pool_check_failures_total", "Failed checks, heartbeats and resets", |s| s.check_failures),
        Counter::new("ringpool_pool_logs_dropped_total", "Log records lost to a full queue", |s| s.logs_dropped),
    ],
    histograms: &[WAITS.label("outcome", "acquired"), WAITS.label("outcome", "timeout")],
    ratios: &[
        Ratio::new("ringpool_pool_experiment_gain", "Throughput at the latest experiment's larger size over that at its smaller", experiment_gain),
    ],
};
const ACQUIRED: usize = 0;
const TIMED_OUT: usize = 1;

/// The connection pool metrics of OpenTelemetry's semantic conventions for database clients.
/// `use_time` is left out, because it would take two clock reads on the fast path.
#[rustfmt::skip]
static OPENTELEMETRY: Definitions<Status> = Definitions {
    gauges: &[
        connections("idle", |s| s.idle + s.set_aside),
        connections("used", |s| s.in_use + s.in_upkeep),
        Gauge::new("db.client.connection.max", "The most connections that may be open", |s| s.max_capacity).unit(Count),
        Gauge::new("db.client.connection.idle.max", "The most connections that may be idle", |s| s.max_capacity).unit(Count),
        Gauge::new("db.client.connection.idle.min", "The fewest connections that an unused pool keeps", |s| s.min_capacity).unit(Count),
        Gauge::new("db.client.connection.pending_requests", "Callers waiting for a connection", |s| s.waiting).unit(Count),
    ],
    counters: &[
        Counter::new("db.client.connection.timeouts", "Acquires that timed out", |s| s.timeouts).unit(Count),
    ],
    histograms: &[
        Metric::new("db.client.connection.wait_time", "Waits for a connection, of callers who had to queue", ()).unit(Seconds),
        Metric::new("db.client.connection.create_time", "Times taken to open a connection", ()).unit(Seconds),
    ],
    ratios: &[],
};
const WAIT_TIME: usize = 0;
const CREATE_TIME: usize = 1;

const WAITS: Metric<()> = Metric::new(
    "ringpool_pool_wait_seconds",
    "Waits of callers who had to queue",
    (),
)
.unit(Seconds);

const fn connections(state: &'static str, read: fn(&Status) -> usize) -> Gauge {
    Gauge::new("db.client.connection.count", "Open connections", read)
        .unit(Count)
        .label("db.client.connection.state", state)
}

fn experiment_gain(status: &Status) -> Option<f64> {
    let experiment = status.experiment.as_ref()?;
    Some(experiment.high_rate / experiment.low_rate).filter(|gain| gain.is_finite())
}

/// One pool's link to the recorder. Its methods run the recorder's code, so they are never called
/// under the pool's locks.
pub(crate) struct Meter {
    ours: Arc<Series<Status>>,
    opentelemetry: Arc<Series<Status>>,
    /// Takes the status in place of the series, for a pool that is one of a group.
    report_to_group: Option<Report>,
}

type Report = Box<dyn Fn(&Status) + Send + Sync>;

impl Meter {
    pub fn new(pool: Arc<str>) -> Self {
        let series = |definitions, label| {
            let series = Series::new(definitions, vec![Label::new(label, Arc::clone(&pool))]);
            // The supervisor of an unused pool sleeps, and publishes nothing.
            series.keep_alive();
            Arc::new(series)
        };
        Self {
            ours: series(&OURS, "pool"),
            opentelemetry: series(&OPENTELEMETRY, "db.client.connection.pool.name"),
            report_to_group: None,
        }
    }

    /// A meter that adds no series: it records times in this one's, and gives its status to `report`.
    pub fn member(&self, report: impl Fn(&Status) + Send + Sync + 'static) -> Self {
        Self {
            ours: Arc::clone(&self.ours),
            opentelemetry: Arc::clone(&self.opentelemetry),
            report_to_group: Some(Box::new(report)),
        }
    }

    pub fn publish(&self, status: &Status) {
        let mut status = status.clone();
        // A pool that has ended gives up its share of the gauges, which a successor may inherit.
        if status.closed && status.size == 0 {
            (status.target, status.min_capacity, status.max_capacity) = (0, 0, 0);
            (status.creating, status.waiting, status.backpressure) = (0, 0, None);
            (status.limit, status.held_back) = (None, 0);
        }
        if let Some(report) = &self.report_to_group {
            return report(&status);
        }
        self.ours.publish(|| status.clone());
        self.opentelemetry.publish(|| status);
    }

    /// Records a wait that ended with a lease.
    pub fn acquired_after(&self, waited: Duration) {
        self.ours.record(ACQUIRED, waited);
        self.opentelemetry.record(WAIT_TIME, waited);
    }

    /// Records a wait that ended with a timeout.
    pub fn timed_out_after(&self, waited: Duration) {
        self.ours.record(TIMED_OUT, waited);
    }

    /// Records a create that succeeded.
    pub fn created_after(&self, took: Duration) {
        self.opentelemetry.record(CREATE_TIME, took);
    }
}
