//! What metrics cost. Each time is that of one acquire and return.
//!
//! With the feature `metrics`, a pool that reports to Prometheus runs beside one with no recorder.
//! Without it, the same loops give the time with no metrics code at all.

use std::convert::Infallible;
use std::hint::black_box;
use std::time::{Duration, Instant};

use criterion::{Criterion, SamplingMode, criterion_group, criterion_main};
use ringpool::Pool;
use tokio::runtime::Runtime;
use tokio::task::{JoinSet, yield_now};

#[derive(Clone, Copy)]
struct Load {
    name: &'static str,
    tasks: u64,
    items: usize,
    /// Whether a task yields while it holds an item, so that the others have to queue.
    yields: bool,
}

#[rustfmt::skip]
const LOADS: [Load; 3] = [
    Load { name: "fast path, 1 task", tasks: 1, items: 8, yields: false },
    Load { name: "fast path, 2 tasks", tasks: 2, items: 8, yields: false },
    Load { name: "queueing, 64 tasks on 4 items", tasks: 64, items: 4, yields: true },
];

fn build(load: Load) -> Pool<u64> {
    Pool::builder("bench")
        .factory(|| async { Ok::<_, Infallible>(0) })
        .capacity(load.items)
        .build()
        .unwrap()
}

async fn time_cycles(pool: &Pool<u64>, load: Load, cycles: u64) -> Duration {
    pool.warmup().await.unwrap();
    let each = cycles.div_ceil(load.tasks);
    let start = Instant::now();
    let mut tasks = JoinSet::new();
    for _ in 0..load.tasks {
        let pool = pool.clone();
        tasks.spawn(async move {
            for _ in 0..each {
                let mut item = pool.acquire().await.unwrap();
                *black_box(&mut *item) += 1;
                if load.yields {
                    yield_now().await;
                }
            }
        });
    }
    tasks.join_all().await;
    let share = cycles as f64 / (each * load.tasks) as f64;
    start.elapsed().mul_f64(share)
}

fn metrics(criterion: &mut Criterion) {
    let runtime = Runtime::new().unwrap();
    for load in LOADS {
        let mut group = criterion.benchmark_group(load.name);
        group
            .sampling_mode(SamplingMode::Flat)
            .sample_size(20)
            .nresamples(2000)
            .warm_up_time(Duration::from_millis(300))
            .measurement_time(Duration::from_millis(1500));

        let name = match cfg!(feature = "metrics") {
            true => "no recorder",
            false => "feature off",
        };
        let pool = build(load);
        group.bench_function(name, |bencher| {
            bencher.iter_custom(|cycles| runtime.block_on(time_cycles(&pool, load, cycles)));
        });

        #[cfg(feature = "metrics")]
        {
            let recorder = metrics_exporter_prometheus::PrometheusBuilder::new().build_recorder();
            let pool = metrics::with_local_recorder(&recorder, || build(load));
            group.bench_function("prometheus", |bencher| {
                bencher.iter_custom(|cycles| {
                    recorder.handle().run_upkeep();
                    runtime.block_on(time_cycles(&pool, load, cycles))
                });
            });

            // A recorder that had heard nothing would make the comparison worthless.
            runtime.block_on(pool.close());
            let acquired = pool.status().acquired;
            let line = format!("ringpool_pool_acquired_total{{pool=\"bench\"}} {acquired}\n");
            assert!(recorder.handle().render().contains(&line));
        }
    }
}

criterion_group!(benches, metrics);
criterion_main!(benches);
