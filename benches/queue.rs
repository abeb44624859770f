//! The in-memory queues beside their peers. Each time is that of one item, pushed and popped.
//!
//! `cargo bench -p ringpool-benches --features metrics --bench queue [part of a title]`
//!
//! The peers are elasticq, another crate of queues that grow and shrink, and the common channels.
//! Unless a title says otherwise, each has room for 65,536 items. All run the same generic code.

mod race;

use std::collections::VecDeque;
use std::hint::black_box;
use std::sync::Barrier;
use std::thread;
use std::time::{Duration, Instant};

use elasticq::{DynamicCircularBuffer, LockFreeMPSCQueue, PriorityCircularBuffer, PriorityConfig};
use race::Race;
use ringpool::queue::{LockFreeQueue, PriorityQueue, Queue, Ring};
use tokio::sync::mpsc;

const ROOM: usize = 65_536;
const BURST: u64 = 1000;
const ROUNDS: usize = 11;
/// Long enough to fill and empty a queue many times.
const TURN: Duration = Duration::from_millis(60);

/// Runs a race in which each contender's turn lasts for about [`TURN`].
fn run(race: Race<'_>) {
    race.run(ROUNDS, |turn| {
        let mut items = 16 * BURST;
        loop {
            let share = turn(items).div_duration_f64(TURN);
            if share > 0.25 {
                return ((items as f64 / share) as u64).next_multiple_of(BURST);
            }
            items *= 4;
        }
    });
}

fn time(repeats: u64, mut work: impl FnMut()) -> Duration {
    let start = Instant::now();
    (0..repeats).for_each(|_| work());
    start.elapsed()
}

/// Which threads push and pop.
#[derive(Clone, Copy)]
enum Threads {
    /// One does it all, in bursts.
    One,
    /// So many feed one more. Whoever finds the queue full or empty yields and tries again.
    Producers(u64),
}

impl Threads {
    const ALL: [Self; 3] = [Self::One, Self::Producers(1), Self::Producers(4)];

    fn race<'a>(self, subject: &str) -> Race<'a> {
        Race::new(match self {
            Self::One => format!("{subject}, one thread"),
            Self::Producers(producers) => format!("{subject}, {producers} to 1"),
        })
    }

    fn turn(
        self,
        push: impl Fn(u64) -> bool + Sync,
        mut pop: impl FnMut() -> Option<u64>,
    ) -> impl FnMut(u64) -> Duration {
        move |items| match self {
            Self::One => time(items / BURST, || {
                (0..BURST).for_each(|item| assert!(push(black_box(item))));
                (0..BURST).for_each(|_| assert!(black_box(pop()).is_some()));
            }),
            Self::Producers(producers) => time_threads(items, producers, &push, &mut pop),
        }
    }
}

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

fn queue(room: usize) -> Queue<u64> {
    Queue::builder().max_capacity(room).build().unwrap()
}

fn elasticq_config() -> elasticq::Config {
    elasticq::Config::default().with_max_capacity(ROOM)
}

/// The calls that never wait, with `work` done on each item before its push and after its pop.
fn never_waiting(subject: &str, threads: Threads, work: impl Fn(u64) -> u64 + Sync) {
    let ours = queue(ROOM);
    let elasticq = DynamicCircularBuffer::new(elasticq_config()).unwrap();
    let kanal = kanal::bounded(ROOM);
    let crossbeam = crossbeam_channel::bounded(ROOM);
    let mut tokio = mpsc::channel(ROOM);
    let mut race = threads.race(subject);

    let push = |item| ours.try_push(work(item)).is_ok();
    race.enter("ringpool", threads.turn(push, || ours.try_pop().map(&work)));

    let push = |item| elasticq.push(work(item)).is_ok();
    let pop = || elasticq.pop().ok().map(&work);
    race.enter("elasticq", threads.turn(push, pop));

    let push = |item| kanal.0.try_send(work(item)).unwrap();
    let pop = || kanal.1.try_recv().unwrap().map(&work);
    race.enter("kanal", threads.turn(push, pop));

    let push = |item| crossbeam.0.try_send(work(item)).is_ok();
    let pop = || crossbeam.1.try_recv().ok().map(&work);
    race.enter("crossbeam-channel", threads.turn(push, pop));

    let push = |item| tokio.0.try_send(work(item)).is_ok();
    let pop = || tokio.1.try_recv().ok().map(&work);
    race.enter("tokio's mpsc", threads.turn(push, pop));
    run(race);
}

/// Both threads work between calls, so they meet at the queue only now and then. A lock that
/// wins the other races by making the loser wait long would lose this one.
fn paced() {
    let work = |item| (0..200).fold(item, |sum: u64, step| black_box(sum.wrapping_add(step)));
    never_waiting("Work between calls", Threads::Producers(1), work);
}

/// The calls that sleep when the queue is full or empty.
fn blocking(threads: Threads) {
    let (ours, lock_free) = (queue(ROOM), LockFreeQueue::bounded(ROOM));
    let (kanal, crossbeam) = (kanal::bounded(ROOM), crossbeam_channel::bounded(ROOM));
    let mut race = threads.race("Blocking calls");

    let push = |item| ours.push_blocking(item).is_ok();
    race.enter("ringpool", threads.turn(push, || ours.pop_blocking()));

    let push = |item| lock_free.try_push(item).is_ok();
    let pop = || lock_free.pop_blocking();
    race.enter("ringpool's LockFreeQueue", threads.turn(push, pop));

    let push = |item| kanal.0.send(item).is_ok();
    race.enter("kanal", threads.turn(push, || kanal.1.recv().ok()));

    let push = |item| crossbeam.0.send(item).is_ok();
    let pop = || crossbeam.1.recv().ok();
    race.enter("crossbeam-channel", threads.turn(push, pop));
    run(race);
}

/// Producer tasks feed one more.
///
/// One worker shows what the calls cost with no other core to contend with. On two, kanal runs at
/// that speed in some turns, and several times slower in others.
fn tasks(producers: u64, room: usize, workers: usize) {
    let title = format!("Async tasks, {producers} to 1, room for {room}, workers: {workers}");
    let mut race = Race::new(title);
    // A macro, as stable Rust cannot ask for an async closure whose future is `Send`.
    macro_rules! enter {
        ($name:literal, $ends:expr, $push:ident, $pop:ident $(, $after:ident)?) => {
            race.enter($name, |items| {
                #[allow(unused_mut, reason = "only tokio's receiver needs it")]
                let (tx, mut rx) = $ends;
                let mut runtime = tokio::runtime::Builder::new_multi_thread();
                let runtime = runtime.worker_threads(workers).build().unwrap();
                let start = Instant::now();
                for producer in 0..producers {
                    let tx = tx.clone();
                    runtime.spawn(async move {
                        for item in 0..(items + producer) / producers {
                            tx.$push(item).await.unwrap();
                            $($after!(item);)?
                        }
                    });
                }
                let consumer = runtime.spawn(async move {
                    for _item in 0..items {
                        black_box(rx.$pop().await.unwrap());
                        $($after!(_item);)?
                    }
                });
                runtime.block_on(consumer).unwrap();
                start.elapsed()
            })
        };
    }
    // Kanal's loops never yield. This makes them yield as often as ours.
    macro_rules! cooperate {
        ($item:ident) => {
            if $item % 32 == 0 {
                tokio::task::coop::consume_budget().await;
            }
        };
    }
    let both_ends = |queue: Queue<u64>| (queue.clone(), queue);
    enter!("ringpool", both_ends(queue(room)), push, pop);
    enter!("kanal", kanal::bounded_async(room), send, recv);
    enter!(
        "kanal, made to yield",
        kanal::bounded_async(room),
        send,
        recv,
        cooperate
    );
    enter!("tokio's mpsc", mpsc::channel(room), send, recv);
    enter!("flume", flume::bounded(room), send_async, recv_async);
    enter!("async-channel", async_channel::bounded(room), send, recv);
    run(race);
}

/// With a backlog, no batch can be passed through whole.
fn batches(backlog: usize) {
    fn time_batches(items: u64, round_trip: impl Fn(Vec<u64>) -> Vec<u64>) -> Duration {
        time(items / BURST, || {
            let popped = round_trip(black_box((0..BURST).collect()));
            assert_eq!(black_box(popped).len() as u64, BURST);
        })
    }

    let ours = queue(ROOM);
    let elasticq = DynamicCircularBuffer::new(elasticq_config()).unwrap();
    ours.try_push_batch(vec![0; backlog]).unwrap();
    elasticq.push_batch(vec![0; backlog]).unwrap();
    let mut race = Race::new(format!("Batches of {BURST}, behind {backlog} items"));
    race.enter("ringpool", |items| {
        time_batches(items, |batch| {
            ours.try_push_batch(batch).unwrap();
            ours.try_pop_batch(BURST as usize)
        })
    });
    race.enter("elasticq", |items| {
        time_batches(items, |batch| {
            elasticq.push_batch(batch).unwrap();
            elasticq.pop_batch(BURST as usize).unwrap()
        })
    });
    run(race);
}

fn priority(threads: Threads) {
    let ours = PriorityQueue::builder().max_capacity(ROOM).fair(10);
    let ours = ours.build().unwrap();
    let config = PriorityConfig::default().with_base_config(elasticq_config());
    let config = config.with_fair_queuing(true).with_max_consecutive(10);
    let elasticq = PriorityCircularBuffer::new(config).unwrap();
    let mut race = threads.race("PriorityQueue");

    let push = |item| ours.try_push(item, (item % 3) as _).is_ok();
    race.enter("ringpool", threads.turn(push, || ours.try_pop()));

    let push = |item| elasticq.push_with_priority(item, (item % 3) as _).is_ok();
    race.enter("elasticq", threads.turn(push, || elasticq.pop().ok()));
    run(race);
}

fn lock_free(threads: Threads) {
    let ours = LockFreeQueue::bounded(ROOM);
    // At full size from the start, as it can lose items that are pushed while it grows.
    let elasticq = LockFreeMPSCQueue::new(elasticq_config().with_initial_capacity(ROOM)).unwrap();
    let mut race = threads.race("LockFreeQueue");

    let push = |item| ours.try_push(item).is_ok();
    race.enter("ringpool", threads.turn(push, || ours.try_pop()));

    let push = |item| elasticq.try_enqueue(item).is_ok();
    let pop = || elasticq.try_dequeue().unwrap();
    race.enter("elasticq", threads.turn(push, pop));
    run(race);
}

/// A full ring, in which each push evicts.
fn ring() {
    let mut ours = Ring::new(100, 10_000);
    ours.extend(0..10_000_u64);
    let mut deque = VecDeque::from_iter(0..10_000_u64);
    let mut race = Race::new("Ring");
    race.enter("ringpool", |items| {
        time(items, || _ = black_box(ours.push_back(black_box(1))))
    });
    race.enter("VecDeque", |items| {
        time(items, || {
            black_box(deque.pop_front());
            deque.push_back(black_box(1));
        })
    });
    run(race);
}

/// A plain queue and a named one, with Prometheus as the recorder.
#[cfg(feature = "metrics")]
fn metrics() {
    let prometheus = metrics_exporter_prometheus::PrometheusBuilder::new();
    let prometheus = prometheus.install_recorder().unwrap();
    for threads in Threads::ALL {
        let named = Queue::builder().name("bench").max_capacity(ROOM);
        let (plain, named) = (queue(ROOM), named.build().unwrap());
        let mut race = threads.race("Metrics");
        for (name, queue) in [("without", &plain), ("with", &named)] {
            let push = |item| queue.try_push(item).is_ok();
            race.enter(name, threads.turn(push, || queue.try_pop()));
        }
        run(race);
    }
    assert!(prometheus.render().contains("ringpool_queue_pushed_total"));
}

/// The longest that one call holds the lock: a resize, while the buffer has wrapped around.
fn resizes() {
    if !race::is_selected("Resizes") {
        return;
    }
    println!("Resizes: the slowest call while 8-byte items fill a queue and drain");
    for room in [ROOM, 1 << 20, 1 << 24] {
        let queue = queue(room);
        let mut slowest = Duration::ZERO;
        let mut call = |call: &dyn Fn() -> bool| {
            let (resizes, start) = (queue.stats().resizes, Instant::now());
            let succeeded = call();
            // Other calls are slow only if the thread was descheduled.
            if queue.stats().resizes > resizes {
                slowest = slowest.max(start.elapsed());
            }
            succeeded
        };
        let (push, pop) = (|| queue.try_push(0).is_ok(), || queue.try_pop().is_some());
        while call(&push) && call(&push) && call(&push) && call(&pop) {}
        while call(&pop) {}
        println!("  room for {room:<15}{slowest:>13.1?}");
    }
}

fn main() {
    for threads in Threads::ALL {
        never_waiting("Queue", threads, |item| item);
    }
    Threads::ALL.into_iter().for_each(priority);
    Threads::ALL.into_iter().for_each(lock_free);
    [0, 1500].into_iter().for_each(batches);
    Threads::ALL.into_iter().for_each(blocking);
    paced();
    for (producers, room, workers) in [(4, ROOM, 2), (1, ROOM, 2), (4, 64, 2), (4, ROOM, 1)] {
        tasks(producers, room, workers);
    }
    ring();
    resizes();
    #[cfg(feature = "metrics")]
    metrics();
}
