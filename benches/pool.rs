//! The cost of one acquire and release, beside other pools in their fastest settings.

mod contenders;

use std::hint::black_box;
use std::time::{Duration, Instant};

use contenders::{Asyncband, Bb8, Contender, Deadpool, Ringpool, runtime};
use criterion::{BenchmarkId, Criterion, SamplingMode, criterion_group, criterion_main};
use tokio::task::{JoinSet, yield_now};

#[derive(Clone, Copy)]
struct Load {
    tasks: u64,
    items: usize,
    hold_across_yield: bool,
}

impl Load {
    const fn new(tasks: u64, items: usize, hold_across_yield: bool) -> Self {
        Self {
            tasks,
            items,
            hold_across_yield,
        }
    }
}

/// Enough that starting the tasks is a small part of the time.
const LEAST_CYCLES_A_TASK: u64 = 20;

/// The time that `cycles` acquires and releases take, shared among the tasks.
async fn run<P: Contender>(pool: &P, load: Load, cycles: u64) -> Duration {
    let each = cycles.div_ceil(load.tasks).max(LEAST_CYCLES_A_TASK);
    let start = Instant::now();
    let mut tasks = JoinSet::new();
    for _ in 0..load.tasks {
        let pool = pool.clone();
        tasks.spawn(async move {
            for _ in 0..each {
                let lease = pool.acquire().await;
                if load.hold_across_yield {
                    yield_now().await;
                }
                black_box(&lease);
            }
        });
    }
    tasks.join_all().await;
    start
        .elapsed()
        .mul_f64(cycles as f64 / (each * load.tasks) as f64)
}

fn measure<P: Contender>(criterion: &mut Criterion, group: &str, load: Load) {
    let runtime = runtime();
    let id = BenchmarkId::new(
        format!("{} tasks, {} items", load.tasks, load.items),
        P::NAME,
    );
    let pool = std::cell::LazyCell::new(|| runtime.block_on(P::warmed(load.items)));
    let mut group = criterion.benchmark_group(group);
    group
        .sampling_mode(SamplingMode::Flat)
        .bench_function(id, |bencher| {
            let pool = &*pool;
            bencher.iter_custom(|cycles| runtime.block_on(run(pool, load, cycles)));
        });
}

fn beside_peers(criterion: &mut Criterion) {
    for load in [
        Load::new(1, 16, false),
        Load::new(2, 16, false),
        Load::new(16, 16, true),
        Load::new(64, 8, true),
        Load::new(1024, 16, true),
    ] {
        measure::<Ringpool>(criterion, "cycle", load);
        measure::<Asyncband>(criterion, "cycle", load);
        measure::<Deadpool>(criterion, "cycle", load);
        measure::<Bb8>(criterion, "cycle", load);
    }
}

fn at_scale(criterion: &mut Criterion) {
    for items in [16, 10_000] {
        measure::<Ringpool>(criterion, "items", Load::new(1, items, false));
        measure::<Ringpool>(criterion, "items", Load::new(16, items, true));
    }
    for tasks in [1_000, 100_000] {
        let load = Load::new(tasks, 16, true);
        // Criterion would ask for millions of runs, if each did more work than it asked for.
        let runtime = runtime();
        let pool = std::cell::LazyCell::new(|| runtime.block_on(Ringpool::warmed(load.items)));
        let mut group = criterion.benchmark_group("waiters");
        let cycles = 100_000 * LEAST_CYCLES_A_TASK;
        group.throughput(criterion::Throughput::Elements(cycles));
        group
            .sampling_mode(SamplingMode::Flat)
            .bench_function(tasks.to_string(), |bencher| {
                let pool = &*pool;
                bencher.iter(|| runtime.block_on(run(pool, load, cycles)));
            });
    }
}

criterion_group! {
    name = benches;
    config = Criterion::default()
        .sample_size(10)
        .warm_up_time(Duration::from_millis(300))
        .measurement_time(Duration::from_secs(1));
    targets = beside_peers, at_scale
}
criterion_main!(benches);
