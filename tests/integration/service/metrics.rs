//! What a Prometheus parser reads of a pool's metrics.

use std::sync::Arc;
use std::time::Duration;

use metrics::{Counter, Gauge, Histogram, Key, KeyName, Metadata, Recorder, SharedString, Unit};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusRecorder};
use metrics_util::MetricKindMask;
use prometheus_parse::{LineInfo, Scrape, Value};
use ringpool::{Budget, Builder, Pool};
use tokio::sync::Semaphore;
use tokio::task::{JoinSet, yield_now};
use tokio::time::sleep;

use crate::backend::Backend;
use crate::http::eventually;
use crate::tenants::{tenants, wait_for};

const SECOND: Duration = Duration::from_secs(1);
const WAIT_COUNT: &str = "wait_seconds_count";
const POOL_NAME: &str = "db_client_connection_pool_name";

struct Prometheus(PrometheusRecorder);

impl Prometheus {
    fn new() -> Self {
        Self::with_idle_timeout(None)
    }

    fn with_idle_timeout(timeout: Option<Duration>) -> Self {
        let builder = PrometheusBuilder::new().idle_timeout(MetricKindMask::ALL, timeout);
        let builder = builder.set_buckets(&[0.1, 1.0, 10.0]);
        Self(builder.unwrap().build_recorder())
    }

    fn build(&self, builder: Builder<usize>) -> Pool<usize> {
        metrics::with_local_recorder(&self.0, || builder.build().unwrap())
    }

    fn scrape(&self) -> Scrape {
        let text = self.0.handle().render();
        // The parser skips what it cannot read.
        for line in text.lines() {
            assert_ne!(LineInfo::parse(line), LineInfo::Ignored, "{line}");
        }
        Scrape::parse(text.lines().map(|line| Ok(line.to_owned()))).unwrap()
    }

    fn value(&self, name: &str, pool: &str, outcome: Option<&str>) -> Value {
        let name = format!("ringpool_pool_{name}");
        let sample = self.scrape().samples.into_iter().find(|sample| {
            let labels = (sample.labels.get("pool"), sample.labels.get("outcome"));
            sample.metric == name && labels == (Some(pool), outcome)
        });
        sample.unwrap_or_else(|| panic!("no {name}")).value
    }

    /// Of the pool "db". Names that end in `_total` must be counters, and the others gauges.
    #[track_caller]
    fn expect(&self, figures: &[(&str, u32)]) {
        for &(name, figure) in figures {
            let expected = match name.ends_with("_total") {
                true => Value::Counter(figure.into()),
                false => Value::Gauge(figure.into()),
            };
            assert_eq!(self.value(name, "db", None), expected, "{name}");
        }
    }

    fn waits(&self, outcome: &str) -> Vec<f64> {
        bucket_counts(self.value("wait_seconds", "db", Some(outcome)))
    }

    /// Of the pool "db", under OpenTelemetry's name, whose dots Prometheus makes underscores.
    fn opentelemetry(&self, name: &str, state: Option<&str>) -> Value {
        let name = format!("db.client.connection.{name}").replace('.', "_");
        let sample = self.scrape().samples.into_iter().find(|sample| {
            let found = sample.labels.get("db_client_connection_state");
            sample.metric == name && (sample.labels.get(POOL_NAME), found) == (Some("db"), state)
        });
        sample.unwrap_or_else(|| panic!("no {name}")).value
    }

    /// Scrapes until the idle timeout has deleted this metric.
    fn wait_until_deleted(&self, name: &str) {
        let start = std::time::Instant::now();
        while self.0.handle().render().contains(name) {
            assert!(start.elapsed() < 60 * SECOND, "{name} was never deleted");
            std::thread::sleep(SECOND / 100);
        }
    }
}

fn bucket_counts(value: Value) -> Vec<f64> {
    let Value::Histogram(buckets) = value else {
        panic!("{value:?} is not a histogram");
    };
    buckets.iter().map(|bucket| bucket.count).collect()
}

#[test]
fn every_metric_is_described_and_labelled_from_the_build_on() {
    let prometheus = Prometheus::new();
    let builder = Backend::default().builder("db").min_capacity(2);
    let _pool = prometheus.build(builder.capacity(3).max_capacity(9));
    prometheus.expect(&[("min_capacity", 2), ("target", 3), ("max_capacity", 9)]);

    let manual = include_str!("../../../docs/metrics.md").replace('.', "_");
    let scrape = prometheus.scrape();
    assert_eq!(scrape.docs.len(), 22 + 8);
    for name in scrape.docs.keys() {
        let short = name.strip_prefix("ringpool_pool_").unwrap_or(name);
        assert!(
            manual.contains(&format!("`{short}`")),
            "{name} is not in the manual"
        );
    }
    for sample in scrape.samples {
        let is_ours = sample.metric.starts_with("ringpool_pool_");
        let label = if is_ours { "pool" } else { POOL_NAME };
        assert_eq!(sample.labels.get(label), Some("db"), "{sample:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn gauges_show_the_limit_that_an_experiment_found() {
    let prometheus = Prometheus::new();
    let _installed = metrics::set_default_local_recorder(&prometheus.0);
    let builder = Backend::default().builder("db").min_capacity(1);
    let pool = builder.max_capacity(100).build_warmup().await.unwrap();
    prometheus.expect(&[("limit", 100), ("held_back", 0)]);
    assert!(!prometheus.0.handle().render().contains("experiment_gain"));

    // Forty callers share a backend that serves four at a time.
    let (cores, mut callers) = (Arc::new(Semaphore::new(4)), JoinSet::new());
    for (pool, cores) in vec![(pool.clone(), cores); 40] {
        callers.spawn(async move {
            while let Ok(_lease) = pool.acquire().await {
                let _core = cores.acquire().await;
                sleep(SECOND / 50).await;
            }
        });
    }
    let gauges_match_the_status = || {
        let status = pool.status();
        let (limit, experiment) = (status.limit?, status.experiment?);
        let gain = experiment.high_rate / experiment.low_rate;
        let expected = [limit as f64, status.held_back as f64, gain].map(Value::Gauge);
        let names = ["limit", "held_back", "experiment_gain"];
        let found = names.map(|name| prometheus.value(name, "db", None));
        Some(status.held_back > 0 && found == expected)
    };
    let matched = tokio::time::timeout(120 * SECOND, async {
        while gauges_match_the_status() != Some(true) {
            sleep(SECOND / 4).await;
        }
    });
    assert!(matched.await.is_ok(), "{:?}", pool.status());

    callers.shutdown().await;
    pool.close().await;
    prometheus.expect(&[("limit", 0), ("held_back", 0)]);
}

#[tokio::test(start_paused = true)]
async fn opentelemetry_names_follow_the_pool() {
    let (prometheus, backend) = (Prometheus::new(), Backend::default());
    backend.state().create_time = SECOND / 2;
    let builder = backend.builder("db").min_capacity(2).capacity(3);
    let pool = prometheus.build(builder.max_capacity(9).manual_scale());
    let read = |name| prometheus.opentelemetry(name, None);
    let counts = || ["idle", "used"].map(|state| prometheus.opentelemetry("count", Some(state)));

    let mut leases = vec![pool.acquire().await.unwrap()];
    sleep(SECOND).await;
    assert_eq!(counts(), [2.0, 1.0].map(Value::Gauge));
    let limits = ["idle.min", "idle.max", "max"].map(read);
    assert_eq!(limits, [2.0, 9.0, 9.0].map(Value::Gauge));

    leases.extend([pool.acquire().await.unwrap(), pool.acquire().await.unwrap()]);
    let (late, pending) = tokio::join!(pool.acquire(), async {
        sleep(SECOND).await;
        read("pending_requests")
    });
    assert!(late.unwrap_err().is_timeout());
    assert_eq!(pending, Value::Gauge(1.0));
    assert_eq!(counts(), [0.0, 3.0].map(Value::Gauge));

    drop(leases);
    pool.close().await;
    assert_eq!(counts(), [0.0, 0.0].map(Value::Gauge));
    assert_eq!(read("max"), Value::Gauge(0.0));
    assert_eq!(read("timeouts"), Value::Counter(1.0));
    assert_eq!(bucket_counts(read("create_time")), [0.0, 3.0, 3.0, 3.0]);
    // One caller waited for a create, and two for a check. The timeout obtained no connection.
    assert_eq!(bucket_counts(read("wait_time")), [2.0, 3.0, 3.0, 3.0]);
}

#[tokio::test(start_paused = true)]
async fn an_unused_pool_keeps_its_metrics_past_the_idle_timeout() {
    let prometheus = Prometheus::with_idle_timeout(Some(3 * SECOND));
    let pool = prometheus.build(Backend::default().builder("db").capacity(2));
    drop(pool.acquire().await.unwrap());
    sleep(60 * SECOND).await;

    // Only a wait updates the histogram.
    prometheus.wait_until_deleted("wait_seconds");
    prometheus.expect(&[("size", 2), ("acquired_total", 1)]);
    assert_eq!(prometheus.opentelemetry("max", None), Value::Gauge(2.0));
}

#[tokio::test(start_paused = true)]
async fn metrics_that_the_exporter_deleted_come_back() {
    let prometheus = Prometheus::with_idle_timeout(Some(SECOND / 1000));
    let _installed = metrics::set_default_local_recorder(&prometheus.0);
    let build = |size| {
        Backend::default()
            .builder("db")
            .capacity(size)
            .build_warmup()
    };
    let (_unused, pool) = (build(3).await.unwrap(), build(1).await.unwrap());
    sleep(60 * SECOND).await;
    prometheus.wait_until_deleted("ringpool_pool_");

    let _lease = pool.acquire().await.unwrap();
    pool.acquire().await.unwrap_err();
    sleep(SECOND).await;
    // One scrape, because the next may delete them again.
    let text = prometheus.0.handle().render();
    for line in [
        r#"ringpool_pool_size{pool="db"} 4"#,
        r#"ringpool_pool_timeouts_total{pool="db"} 1"#,
        r#"ringpool_pool_wait_seconds_count{pool="db",outcome="timeout"} 1"#,
    ] {
        assert!(text.lines().any(|found| found == line), "{line}: {text}");
    }
}

#[tokio::test(start_paused = true)]
async fn gauges_follow_the_pool_and_fall_to_zero_when_it_closes() {
    let (prometheus, backend) = (Prometheus::new(), Backend::default());
    let pool = prometheus.build(backend.builder("db").capacity(2));
    let first = pool.acquire().await.unwrap();
    sleep(SECOND).await;
    prometheus.expect(&[("size", 2), ("idle", 1), ("in_use", 1), ("waiting", 0)]);

    let second = pool.acquire().await.unwrap();
    let mut waiter = Box::pin(pool.acquire());
    assert!(futures_util::FutureExt::now_or_never(&mut waiter).is_none());
    backend.state().backpressure = Some("low on disk".into());
    sleep(SECOND).await;
    prometheus.expect(&[
        ("idle", 0),
        ("in_use", 2),
        ("waiting", 1),
        ("backpressure", 1),
    ]);

    drop((waiter, first, second));
    pool.close().await;
    prometheus.expect(&[("size", 0), ("max_capacity", 0), ("backpressure", 0)]);
    prometheus.expect(&[("created_total", 2), ("destroyed_total", 2)]);
}

#[tokio::test(start_paused = true)]
async fn failures_and_waits_are_counted_by_kind() {
    let (prometheus, backend) = (Prometheus::new(), Backend::default());
    backend.state().create_time = SECOND / 2;
    let pool = prometheus.build(backend.builder("db").capacity(1).max_waiters(1));
    drop(pool.acquire().await.unwrap());
    let lease = pool.acquire().await.unwrap();
    let (late, refused) = tokio::join!(biased; pool.acquire(), pool.acquire());
    assert!(late.unwrap_err().is_timeout() && refused.unwrap_err().is_overloaded());

    backend.state().outage = Some("refused".into());
    ringpool::Lease::invalidate(lease);
    sleep(SECOND / 4).await;
    prometheus.expect(&[("creating", 1), ("create_failures_total", 0)]);
    sleep(SECOND / 2).await;
    prometheus.expect(&[
        ("acquired_total", 2),
        ("timeouts_total", 1),
        ("overloads_total", 1),
        ("create_failures_total", 1),
    ]);
    // Half a second for the first item, none for the second lease, and five until the timeout.
    assert_eq!(prometheus.waits("acquired"), [0.0, 1.0, 1.0, 1.0]);
    assert_eq!(prometheus.waits("timeout"), [0.0, 0.0, 1.0, 1.0]);
}

#[tokio::test(start_paused = true)]
async fn counts_are_exact_once_a_sleeping_pool_has_been_used_again() {
    let prometheus = Prometheus::new();
    let pool = prometheus.build(Backend::default().builder("db").capacity(1));
    for round in 1..=3 {
        for _ in 0..1000 {
            drop(pool.acquire().await.unwrap());
        }
        sleep(SECOND / 5).await;
        prometheus.expect(&[("acquired_total", round * 1000), ("in_use", 0)]);
        sleep(60 * SECOND).await;
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn counts_are_exact_after_contention_between_threads() {
    let prometheus = Prometheus::new();
    let builder = Backend::default().builder("db").capacity(3);
    let pool = prometheus.build(builder.acquire_timeout(Duration::MAX));
    let mut tasks = JoinSet::new();
    for pool in vec![pool.clone(); 8] {
        tasks.spawn(async move {
            let mut waits = 0;
            for _ in 0..500 {
                let lease = pool.acquire().await.unwrap();
                waits += u32::from(!ringpool::Lease::elapsed(&lease).is_zero());
                yield_now().await;
            }
            waits
        });
    }
    let waits: u32 = tasks.join_all().await.iter().sum();
    pool.close().await;
    prometheus.expect(&[("acquired_total", 4000)]);
    let recorded = prometheus.value(WAIT_COUNT, "db", Some("acquired"));
    assert_eq!(recorded, Value::Untyped(waits.into()));
}

#[tokio::test(start_paused = true)]
async fn a_recorder_that_comes_late_gets_the_whole_counts() {
    let builder = Backend::default().builder("db").capacity(1);
    let pool = builder.build_warmup().await.unwrap();
    drop(pool.acquire().await.unwrap());
    sleep(60 * SECOND).await;

    let prometheus = Prometheus::new();
    let _installed = metrics::set_default_local_recorder(&prometheus.0);
    let _lease = pool.acquire().await.unwrap();
    pool.acquire().await.unwrap_err();
    sleep(SECOND).await;
    prometheus.expect(&[("acquired_total", 2), ("created_total", 1), ("in_use", 1)]);
    assert_eq!(prometheus.waits("timeout"), [0.0, 0.0, 1.0, 1.0]);
}

#[tokio::test(start_paused = true)]
async fn pools_of_one_name_add_up_and_others_stay_apart() {
    let (prometheus, backend) = (Prometheus::new(), Backend::default());
    let [old, new, other] = [("db", 2), ("db", 3), ("other", 7)]
        .map(|(name, size)| prometheus.build(backend.builder(name).capacity(size)));
    for pool in [&old, &new, &other] {
        drop(pool.acquire().await.unwrap());
    }
    sleep(SECOND).await;
    prometheus.expect(&[("size", 5), ("acquired_total", 2)]);

    drop(old);
    drop(prometheus.build(backend.builder("db").capacity(100)));
    sleep(SECOND).await;
    prometheus.expect(&[("size", 3), ("max_capacity", 3), ("acquired_total", 2)]);
    assert_eq!(prometheus.value("size", "other", None), Value::Gauge(7.0));
}

#[test]
fn a_pool_that_outlives_its_runtimes_loses_no_count() {
    let prometheus = Prometheus::new();
    let pool = prometheus.build(Backend::default().builder("db"));
    for round in 1..=2 {
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        let runtime = runtime.enable_time().start_paused(true).build().unwrap();
        drop(runtime.block_on(pool.acquire()).unwrap());
        drop(runtime);
        prometheus.expect(&[("acquired_total", round)]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_recorder_that_panics_harms_nothing() {
    struct Hostile;

    impl metrics::HistogramFn for Hostile {
        fn record(&self, _: f64) {
            std::panic::resume_unwind(Box::new("from a histogram"));
        }
    }

    impl metrics::CounterFn for Hostile {
        fn increment(&self, _: u64) {
            std::panic::resume_unwind(Box::new("from a counter"));
        }

        fn absolute(&self, value: u64) {
            self.increment(value);
        }
    }

    impl Recorder for Hostile {
        fn describe_counter(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
        fn describe_gauge(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
        fn describe_histogram(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

        fn register_counter(&self, _: &Key, _: &Metadata<'_>) -> Counter {
            Counter::from_arc(Arc::new(Self))
        }

        fn register_gauge(&self, _: &Key, _: &Metadata<'_>) -> Gauge {
            Gauge::noop()
        }

        fn register_histogram(&self, _: &Key, _: &Metadata<'_>) -> Histogram {
            Histogram::from_arc(Arc::new(Self))
        }
    }

    let _installed = metrics::set_default_local_recorder(&Hostile);
    let backend = Backend::default();
    let pool = backend.builder("db").capacity(1).build().unwrap();
    let lease = pool.acquire().await.unwrap();
    assert!(pool.acquire().await.unwrap_err().is_timeout());
    drop(lease);
    pool.close().await;
    assert_eq!(backend.state().live, 0);
}

#[tokio::test(start_paused = true)]
async fn a_keyed_pool_is_one_set_of_series_however_many_keys_come_and_go() {
    let prometheus = Prometheus::new();
    let _installed = metrics::set_default_local_recorder(&prometheus.0);
    let tenants = tenants(&Budget::named("primary", 10));
    let value = |name| prometheus.value(name, "tenants", None);
    let series = prometheus.scrape().samples.len();
    for key in 0..50 {
        drop(tenants.acquire(&format!("key\"\n{key}")).await.unwrap());
    }
    let lease = tenants.acquire("held").await.unwrap();
    tenants.acquire("nobody").await.unwrap_err();
    sleep(SECOND).await;
    eventually(
        || ["keys", "max_keys", "in_use"].map(value),
        [51.0, 1_000.0, 1.0].map(Value::Gauge),
    );

    sleep(600 * SECOND).await;
    eventually(
        || ["keys", "size", "max_capacity"].map(value),
        [1.0, 1.0, 4.0].map(Value::Gauge),
    );
    drop(lease);
    tenants.close().await;
    assert_eq!(
        ["keys", "size", "max_capacity"].map(value),
        [0.0; 3].map(Value::Gauge)
    );
    let counters = [
        "acquired_total",
        "keys_evicted_total",
        "key_build_failures_total",
    ];
    assert_eq!(counters.map(value), [51.0, 50.0, 1.0].map(Value::Counter));
    let waits = bucket_counts(prometheus.value("wait_seconds", "tenants", Some("acquired")));
    assert_eq!(waits.last(), Some(&51.0));

    let (scrape, manual) = (
        prometheus.scrape(),
        include_str!("../../../docs/metrics.md"),
    );
    assert_eq!(scrape.samples.len(), series);
    for name in scrape.docs.keys() {
        let short = name
            .strip_prefix("ringpool_pool_")
            .or(name.strip_prefix("ringpool_budget_"));
        assert!(
            short.is_none_or(|short| manual.contains(&format!("`{short}`"))),
            "{name}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_budget_shows_its_use_and_who_waits_for_it() {
    let prometheus = Prometheus::new();
    let _installed = metrics::set_default_local_recorder(&prometheus.0);
    let tenants = tenants(&Budget::named("primary", 1));
    let _lease = tenants.acquire("a").await.unwrap();
    for key in ["b", "c", "c"] {
        wait_for(&tenants, key);
    }
    sleep(SECOND).await;

    let gauge = |name| {
        let name = format!("ringpool_budget_{name}");
        let mut samples = prometheus.scrape().samples.into_iter();
        let sample = samples.find(|sample| sample.metric == name).unwrap();
        assert_eq!(sample.labels.get("budget"), Some("primary"));
        sample.value
    };
    let names = [
        "total",
        "in_use",
        "pools",
        "pools_waiting",
        "callers_waiting",
    ];
    eventually(
        || names.map(gauge),
        [1.0, 1.0, 3.0, 2.0, 3.0].map(Value::Gauge),
    );
    eventually(
        || prometheus.value("waits_for_budget", "tenants", None),
        Value::Gauge(1.0),
    );
}
