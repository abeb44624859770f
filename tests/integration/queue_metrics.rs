//! What a Prometheus recorder sees of named queues.

use std::time::{Duration, Instant};

use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle, PrometheusRecorder};
use metrics_util::MetricKindMask;
use ringpool::queue::{LockFreeQueue, PriorityQueue, Queue, flush_metrics};

/// Only a broken queue takes this long.
const PATIENCE: Duration = Duration::from_secs(60);

struct Scraper(PrometheusHandle);

impl Scraper {
    /// Runs `build` with a recorder of its own.
    fn around<Q>(build: impl FnOnce() -> Q) -> (Self, Q) {
        let recorder = PrometheusBuilder::new().build_recorder();
        let built = metrics::with_local_recorder(&recorder, build);
        (Self(recorder.handle()), built)
    }

    fn read(&self, metric: &str, labels: &str) -> Option<f64> {
        let series = format!("ringpool_queue_{metric}{{{labels}}} ");
        let page = self.0.render();
        page.lines()
            .find_map(|line| line.strip_prefix(&series)?.parse().ok())
    }

    /// For what another thread publishes in its own time.
    fn wait_for(&self, metric: &str, labels: &str, value: f64) {
        let start = Instant::now();
        while self.read(metric, labels) != Some(value) {
            assert!(start.elapsed() < PATIENCE, "{}", self.0.render());
            std::thread::sleep(Duration::from_millis(5));
        }
    }
}

const JOBS: &str = r#"queue="jobs""#;

fn jobs() -> Queue<u8> {
    Queue::builder()
        .name("jobs")
        .min_capacity(2)
        .max_capacity(8)
        .build()
        .unwrap()
}

#[test]
fn a_named_queue_reports_every_figure() {
    let (scraper, queue) = Scraper::around(jobs);
    queue.try_push_batch(vec![0; 6]).unwrap();
    queue.try_push_batch(vec![0; 4]).unwrap_err();
    queue.try_pop();
    queue.clear();
    queue.try_push_batch(vec![0; 7]).unwrap();
    queue.try_pop();
    flush_metrics();

    let expected = [
        ("depth", 6.0),
        ("capacity", 7.0),
        ("pushed_total", 13.0),
        ("popped_total", 2.0),
        ("refused_total", 4.0),
        ("dropped_total", 5.0),
        ("resizes_total", 3.0),
    ];
    for (metric, value) in expected {
        assert_eq!(scraper.read(metric, JOBS), Some(value), "{metric}");
    }
}

#[test]
fn figures_arrive_without_a_flush() {
    let (scraper, queue) = Scraper::around(jobs);
    queue.try_push(1).unwrap();
    scraper.wait_for("depth", JOBS, 1.0);
}

#[test]
fn queues_of_one_name_add_up_and_a_dropped_one_leaves_only_its_totals() {
    let (scraper, (kept, dropped)) = Scraper::around(|| (jobs(), jobs()));
    kept.try_push(1).unwrap();
    dropped.try_push(2).unwrap();
    flush_metrics();
    assert_eq!(scraper.read("depth", JOBS), Some(2.0));

    dropped.try_push(3).unwrap();
    drop(dropped);
    scraper.wait_for("pushed_total", JOBS, 3.0);
    scraper.wait_for("depth", JOBS, 1.0);
}

#[test]
fn a_priority_queue_reports_each_level() {
    let (scraper, queue) =
        Scraper::around(|| PriorityQueue::builder().name("jobs").build().unwrap());
    queue.try_push(1, 2).unwrap();
    flush_metrics();
    let depth = |level| scraper.read("depth", &format!(r#"{JOBS},level="{level}""#));
    assert_eq!([0, 1, 2].map(depth), [0.0, 0.0, 1.0].map(Some));
}

#[test]
fn a_lock_free_queue_reports_its_bound_as_its_capacity() {
    let (scraper, queue) = Scraper::around(|| LockFreeQueue::bounded(2).named("jobs"));
    assert_eq!(
        (0..5).filter(|&item| queue.try_push(item).is_ok()).count(),
        2
    );
    queue.try_pop();
    flush_metrics();
    let figures = ["depth", "capacity", "refused_total"].map(|metric| scraper.read(metric, JOBS));
    assert_eq!(figures, [1.0, 2.0, 3.0].map(Some));
}

#[test]
fn a_queue_without_a_name_reports_nothing() {
    let (scraper, queue) = Scraper::around(|| Queue::builder().build().unwrap());
    queue.try_push(1).unwrap();
    flush_metrics();
    assert_eq!(scraper.0.render().trim(), "");
}

fn recorder_with_idle_timeout(timeout: Duration) -> PrometheusRecorder {
    let builder = PrometheusBuilder::new().idle_timeout(MetricKindMask::ALL, Some(timeout));
    builder.build_recorder()
}

#[test]
fn metrics_that_the_exporter_deleted_come_back_with_the_right_sums() {
    let recorder = recorder_with_idle_timeout(Duration::from_nanos(1));
    let _installed = metrics::set_default_local_recorder(&recorder);
    let scraper = Scraper(recorder.handle());
    let (quiet, busy) = (jobs(), jobs());
    quiet.try_push_batch(vec![0; 3]).unwrap();
    flush_metrics();

    for depth in [4.0, 5.0] {
        let start = Instant::now();
        while !scraper.0.render().trim().is_empty() {
            assert!(start.elapsed() < PATIENCE, "nothing was deleted");
        }
        busy.try_push(1).unwrap();
        flush_metrics();
        assert_eq!(scraper.read("depth", JOBS), Some(depth));
    }
}

#[test]
fn a_quiet_queue_keeps_its_metrics_past_the_idle_timeout() {
    let recorder = recorder_with_idle_timeout(Duration::from_secs(3));
    let queue = metrics::with_local_recorder(&recorder, || {
        metrics::gauge!("ringpool_queue_never_updated", "queue" => "jobs").set(1);
        jobs()
    });
    let scraper = Scraper(recorder.handle());
    queue.try_push(1).unwrap();
    flush_metrics();
    while scraper.read("never_updated", JOBS).is_some() {
        std::thread::sleep(Duration::from_millis(50));
    }
    let figures = ["depth", "pushed_total"].map(|metric| scraper.read(metric, JOBS));
    assert_eq!(figures, [Some(1.0); 2]);
}

#[test]
fn a_recorder_that_takes_the_address_of_another_gets_only_its_own_queues() {
    let [(_, _first), (scraper, _second)] = [(); 2].map(|()| Scraper::around(jobs));
    flush_metrics();
    assert_eq!(scraper.read("capacity", JOBS), Some(2.0));
}
