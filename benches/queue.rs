//! The in-memory queues beside their peers. Each time is that of one item, pushed and popped.
//!
//! Every contender has room for 65,536 items, and runs the same generic code.

use std::collections::VecDeque;
use std::hint::black_box;
use std::sync::Barrier;
use std::thread;
use std::time::{Duration, Instant};

use criterion::measurement::WallTime;
use criterion::{BenchmarkGroup, Criterion, SamplingMode, criterion_group, criterion_main};
use elasticq::{DynamicCircularBuffer, LockFreeMPSCQueue, PriorityCircularBuffer, PriorityConfig};
use ringpool::queue::{LockFreeQueue, PriorityQueue, Queue, Ring};
use tokio::sync::mpsc;

const ROOM: usize = 65_536;
const BURST: u64 = 1000;

type Group<'a> = BenchmarkGroup<'a, WallTime>;

fn group<'a>(criterion: &'a mut Criterion, name: &str) -> Group<'a> {
    let mut group = criterion.benchmark_group(name);
    group
        .sampling_mode(SamplingMode::Flat)
        .sample_size(10)
        .nresamples(2000)
        .warm_up_time(Duration::from_millis(150))
        .measurement_time(Duration::from_millis(700));
    group
}

/// Times whole bursts, and scales the result to the number of items that criterion asked for.
fn time_bursts(items: u64, mut burst: impl FnMut()) -> Duration {
    let bursts = items.div_ceil(BURST);
    let start = Instant::now();
    (0..bursts).for_each(|_| burst());
    start
        .elapsed()
        .mul_f64(items as f64 / (bursts * BURST) as f64)
}

fn time_alone(
    items: u64,
    push: impl Fn(u64) -> bool,
    mut pop: impl FnMut() -> Option<u64>,
) -> Duration {
    time_bursts(items, || {
        (0..BURST).for_each(|item| assert!(push(black_box(item))));
        (0..BURST).for_each(|_| assert!(black_box(pop()).is_some()));
    })
}

/// Producer threads feed this one. Whoever finds the queue full or empty yields and tries again.
fn time_threads(
    items: u64,
    producers: u64,
    push: impl Fn(u64) -> bool + Sync,
    mut pop: impl FnMut() -> Option<u64>,
) -> Duration {
    let ready = Barrier::new(producers as usize + 1);
    thread::scope(|scope| {
        for producer in 0..producers {
            let (push, ready) = (&push, &ready);
            scope.spawn(move || {
                ready.wait();
                for item in (producer..items).step_by(producers as usize) {
                    while !push(item) {
                        thread::yield_now();
                    }
                }
            });
        }
        let start = Instant::now();
        ready.wait();
        for _ in 0..items {
            while black_box(pop()).is_none() {
                thread::yield_now();
            }
        }
        start.elapsed()
    })
}

/// One workload, for which contenders are entered. With no producers, one thread does it all.
struct Race<'a> {
    group: Group<'a>,
    producers: u64,
}

impl Race<'_> {
    fn enter(
        &mut self,
        name: &str,
        push: impl Fn(u64) -> bool + Sync,
        mut pop: impl FnMut() -> Option<u64>,
    ) {
        self.group.bench_function(name, |bencher| {
            bencher.iter_custom(|items| match self.producers {
                0 => time_alone(items, &push, &mut pop),
                producers => time_threads(items, producers, &push, &mut pop),
            });
        });
    }
}

fn races(criterion: &mut Criterion, name: &str, enter_all: impl Fn(&mut Race<'_>)) {
    for (workload, producers) in [("alone", 0), ("1_to_1", 1), ("4_to_1", 4)] {
        let group = group(criterion, &format!("{name}/{workload}"));
        enter_all(&mut Race { group, producers });
    }
}

fn queue() -> Queue<u64> {
    Queue::builder().max_capacity(ROOM).build().unwrap()
}

fn elasticq_config() -> elasticq::Config {
    elasticq::Config::default().with_max_capacity(ROOM)
}

fn first_in_first_out(criterion: &mut Criterion) {
    races(criterion, "queue", |race| {
        let ours = queue();
        race.enter(
            "ringpool",
            |item| ours.try_push(item).is_ok(),
            || ours.try_pop(),
        );

        let peer = DynamicCircularBuffer::new(elasticq_config()).unwrap();
        race.enter(
            "elasticq",
            |item| peer.push(item).is_ok(),
            || peer.pop().ok(),
        );

        let (tx, rx) = kanal::bounded(ROOM);
        race.enter(
            "kanal",
            |item| tx.try_send(item).unwrap(),
            || rx.try_recv().unwrap(),
        );

        let (tx, rx) = crossbeam_channel::bounded(ROOM);
        race.enter(
            "crossbeam",
            |item| tx.try_send(item).is_ok(),
            || rx.try_recv().ok(),
        );

        let (tx, mut rx) = mpsc::channel(ROOM);
        race.enter(
            "tokio",
            |item| tx.try_send(item).is_ok(),
            || rx.try_recv().ok(),
        );
    });
}

/// The calls that sleep when the queue is full or empty.
fn blocking(criterion: &mut Criterion) {
    races(criterion, "blocking", |race| {
        let ours = queue();
        race.enter(
            "ringpool",
            |item| ours.push_blocking(item).is_ok(),
            || ours.pop_blocking(),
        );

        let ours = LockFreeQueue::bounded(ROOM);
        race.enter(
            "ringpool_lock_free",
            |item| ours.try_push(item).is_ok(),
            || ours.pop_blocking(),
        );

        let (tx, rx) = kanal::bounded(ROOM);
        race.enter("kanal", |item| tx.send(item).is_ok(), || rx.recv().ok());

        let (tx, rx) = crossbeam_channel::bounded(ROOM);
        race.enter("crossbeam", |item| tx.send(item).is_ok(), || rx.recv().ok());
    });
}

/// Both threads work between calls, so they meet at the queue only now and then. A lock that
/// wins the races above by making the loser wait long would lose this one.
fn paced(criterion: &mut Criterion) {
    fn enter(
        race: &mut Race<'_>,
        name: &str,
        push: impl Fn(u64) -> bool + Sync,
        pop: impl Fn() -> Option<u64>,
    ) {
        let work = |item| (0..200).fold(item, |sum: u64, step| black_box(sum.wrapping_add(step)));
        race.enter(name, |item| push(work(item)), || pop().map(work));
    }

    let race = &mut Race {
        group: group(criterion, "paced/1_to_1"),
        producers: 1,
    };
    let ours = queue();
    enter(
        race,
        "ringpool",
        |item| ours.try_push(item).is_ok(),
        || ours.try_pop(),
    );

    let peer = DynamicCircularBuffer::new(elasticq_config()).unwrap();
    enter(
        race,
        "elasticq",
        |item| peer.push(item).is_ok(),
        || peer.pop().ok(),
    );

    let (tx, rx) = kanal::bounded(ROOM);
    enter(
        race,
        "kanal",
        |item| tx.try_send(item).unwrap(),
        || rx.try_recv().unwrap(),
    );

    let (tx, rx) = crossbeam_channel::bounded(ROOM);
    enter(
        race,
        "crossbeam",
        |item| tx.try_send(item).is_ok(),
        || rx.try_recv().ok(),
    );
}

/// Four tasks feed a fifth, on two worker threads.
fn time_tasks<P, C>(items: u64, produce: impl Fn(u64) -> P, consume: C) -> Duration
where
    P: Future<Output = ()> + Send + 'static,
    C: Future<Output = ()> + Send + 'static,
{
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(2)
        .build()
        .unwrap();
    let start = Instant::now();
    for producer in 0..4 {
        runtime.spawn(produce((items + producer) / 4));
    }
    runtime.block_on(runtime.spawn(consume)).unwrap();
    start.elapsed()
}

fn tasks(criterion: &mut Criterion) {
    let mut group = group(criterion, "tasks/4_to_1");
    // A macro, as stable Rust cannot ask for an async closure whose future is `Send`.
    macro_rules! enter {
        ($name:literal, $ends:expr, $push:ident, $pop:ident) => {
            group.bench_function($name, |bencher| {
                bencher.iter_custom(|items| {
                    #[allow(unused_mut, reason = "only tokio's receiver needs it")]
                    let (tx, mut rx) = $ends;
                    let produce = |share| {
                        let tx = tx.clone();
                        async move {
                            for item in 0..share {
                                tx.$push(item).await.unwrap();
                            }
                        }
                    };
                    time_tasks(items, produce, async move {
                        for _ in 0..items {
                            black_box(rx.$pop().await.unwrap());
                        }
                    })
                });
            });
        };
    }
    let both_ends = |queue: Queue<u64>| (queue.clone(), queue);
    enter!("ringpool", both_ends(queue()), push, pop);
    enter!("kanal", kanal::bounded_async::<u64>(ROOM), send, recv);
    enter!("tokio", mpsc::channel::<u64>(ROOM), send, recv);
}

fn batches(criterion: &mut Criterion) {
    fn enter(group: &mut Group<'_>, name: &str, round_trip: impl Fn(Vec<u64>) -> Vec<u64>) {
        let burst = || {
            let popped = round_trip(black_box((0..BURST).collect()));
            assert_eq!(black_box(popped).len() as u64, BURST);
        };
        group.bench_function(name, |bencher| {
            bencher.iter_custom(|items| time_bursts(items, burst))
        });
    }

    // With a backlog, no batch can be passed through whole.
    for (workload, backlog) in [("empty", 0), ("backlog", 1500)] {
        let mut group = group(criterion, &format!("batch/{workload}"));
        let ours = queue();
        ours.try_push_batch(vec![0; backlog]).unwrap();
        enter(&mut group, "ringpool", |batch| {
            ours.try_push_batch(batch).unwrap();
            ours.try_pop_batch(BURST as usize)
        });

        let peer = DynamicCircularBuffer::new(elasticq_config()).unwrap();
        peer.push_batch(vec![0; backlog]).unwrap();
        enter(&mut group, "elasticq", |batch| {
            peer.push_batch(batch).unwrap();
            peer.pop_batch(BURST as usize).unwrap()
        });
    }
}

fn priority(criterion: &mut Criterion) {
    races(criterion, "priority", |race| {
        let level = |item| (item % 3) as usize;
        let ours = PriorityQueue::builder()
            .max_capacity(ROOM)
            .fair(10)
            .build()
            .unwrap();
        race.enter(
            "ringpool",
            |item| ours.try_push(item, level(item)).is_ok(),
            || ours.try_pop(),
        );

        let config = PriorityConfig::default().with_base_config(elasticq_config());
        let config = config.with_fair_queuing(true).with_max_consecutive(10);
        let peer = PriorityCircularBuffer::new(config).unwrap();
        let push = |item| peer.push_with_priority(item, level(item) as _).is_ok();
        race.enter("elasticq", push, || peer.pop().ok());
    });
}

fn lock_free(criterion: &mut Criterion) {
    races(criterion, "lock_free", |race| {
        let ours = LockFreeQueue::bounded(ROOM);
        race.enter(
            "ringpool",
            |item| ours.try_push(item).is_ok(),
            || ours.try_pop(),
        );

        // At full size from the start, as it can lose items that are pushed while it grows.
        let peer = LockFreeMPSCQueue::new(elasticq_config().with_initial_capacity(ROOM)).unwrap();
        race.enter(
            "elasticq",
            |item| peer.try_enqueue(item).is_ok(),
            || peer.try_dequeue().unwrap(),
        );
    });
}

/// A full ring, in which each push evicts.
fn ring(criterion: &mut Criterion) {
    let mut group = group(criterion, "ring");
    let mut ours = Ring::new(100, 10_000);
    ours.extend(0..10_000_u64);
    group.bench_function("ringpool", |bencher| {
        bencher.iter(|| ours.push_back(black_box(1)))
    });

    let mut peer = VecDeque::from_iter(0..10_000_u64);
    group.bench_function("vec_deque", |bencher| {
        bencher.iter(|| {
            let evicted = peer.pop_front();
            peer.push_back(black_box(1));
            evicted
        });
    });
}

/// A named queue and a plain one, with Prometheus as the recorder.
#[cfg(feature = "metrics")]
fn metrics(criterion: &mut Criterion) {
    let prometheus = metrics_exporter_prometheus::PrometheusBuilder::new();
    let prometheus = prometheus.install_recorder().unwrap();
    races(criterion, "metrics", |race| {
        let named = Queue::builder()
            .name("bench")
            .max_capacity(ROOM)
            .build()
            .unwrap();
        for (name, queue) in [("plain", &queue()), ("named", &named)] {
            race.enter(
                name,
                |item| queue.try_push(item).is_ok(),
                || queue.try_pop(),
            );
        }
    });
    assert!(prometheus.render().contains("ringpool_queue_pushed_total"));
}

#[cfg(not(feature = "metrics"))]
fn metrics(_: &mut Criterion) {}

criterion_group!(
    benches,
    first_in_first_out,
    blocking,
    paced,
    tasks,
    batches,
    priority,
    lock_free,
    ring,
    metrics
);
criterion_main!(benches);
