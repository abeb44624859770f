//! What a keyed pool costs: a hit, many keys under one budget, and keys that are quiet.
//!
//! Arguments pick sections: `hit`, `refusal`, `skewed`, `quiet`.

use std::alloc::System;
use std::hint::black_box;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use cpu_time::ProcessTime;
use ringpool::{BoxError, Budget, KeyedPool, Manager, Pool, async_trait};
use stats_alloc::{INSTRUMENTED_SYSTEM, StatsAlloc};
use tokio::task::JoinSet;
use tokio::time::sleep;

#[global_allocator]
static HEAP: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

const MILLISECOND: Duration = Duration::from_millis(1);
const MANY_KEYS: usize = 10_000;
const BUDGET: usize = 100;
const TASKS: usize = 200;
const REQUESTS_A_KEY: usize = 10;

type Tenants = KeyedPool<String, ()>;

/// Takes a millisecond to connect, and counts its connections.
#[derive(Clone, Default)]
struct Server {
    open: Arc<AtomicUsize>,
    most_open: Arc<AtomicUsize>,
}

#[async_trait]
impl Manager for Server {
    type Item = ();

    async fn create(&self) -> Result<(), BoxError> {
        sleep(MILLISECOND).await;
        let open = self.open.fetch_add(1, Relaxed) + 1;
        self.most_open.fetch_max(open, Relaxed);
        Ok(())
    }

    async fn destroy(&self, (): ()) {
        self.open.fetch_sub(1, Relaxed);
    }
}

fn tenants(server: &Server, budget: usize) -> Tenants {
    let (server, budget) = (server.clone(), Budget::new(budget));
    KeyedPool::new(move |tenant: &String| {
        let builder = Pool::builder(tenant).manager(server.clone());
        Ok(builder.min_capacity(0).max_capacity(10).budget(&budget))
    })
}

fn name(tenant: usize) -> String {
    format!("tenant-{tenant}")
}

fn heap_in_use() -> f64 {
    let stats = HEAP.stats();
    stats.bytes_allocated as f64 - stats.bytes_deallocated as f64
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_unstable_by(f64::total_cmp);
    values[values.len() / 2]
}

/// Nanoseconds for each acquire and release, with `tasks` tasks on one pool or one key.
async fn cycle_time<F>(tasks: u32, run: impl Fn(u32) -> F) -> f64
where
    F: Future<Output = ()> + Send + 'static,
{
    const CYCLES: u32 = 400_000;
    let start = Instant::now();
    let running: JoinSet<_> = (0..tasks).map(|_| run(CYCLES / tasks)).collect();
    running.join_all().await;
    start.elapsed().as_nanos() as f64 / f64::from(CYCLES)
}

async fn hit() {
    let builder = |name: &str| Pool::builder(name).manager(Server::default()).capacity(16);
    let plain = builder("plain").build_warmup().await.unwrap();
    let keyed = Tenants::new(move |tenant| Ok(builder(tenant)));
    for tenant in 0..100 {
        drop(keyed.acquire(&name(tenant)).await.unwrap());
    }
    for tasks in [1, 2] {
        let (mut plains, mut hits, mut ratios) = (Vec::new(), Vec::new(), Vec::new());
        for _ in 0..21 {
            let plain = cycle_time(tasks, |cycles| {
                let pool = plain.clone();
                async move {
                    for _ in 0..cycles {
                        drop(black_box(pool.acquire().await.unwrap()));
                    }
                }
            });
            let hit = cycle_time(tasks, |cycles| {
                let (pool, key) = (keyed.clone(), name(42));
                async move {
                    for _ in 0..cycles {
                        drop(black_box(pool.acquire(black_box(&key)).await.unwrap()));
                    }
                }
            });
            let (plain, hit) = (plain.await, hit.await);
            plains.push(plain);
            hits.push(hit);
            ratios.push(hit / plain);
        }
        let [plain, hit, ratio] = [plains, hits, ratios].map(median);
        println!("{tasks} tasks: plain {plain:.0} ns, a hit {hit:.0} ns, {ratio:.2} times as long");
    }
}

/// The worst case, in which every key has a lease out.
async fn refusal() {
    const REFUSALS: u32 = 2_000;
    let keyed = tenants(&Server::default(), MANY_KEYS);
    let acquire = |tenant| {
        let keyed = keyed.clone();
        async move { keyed.acquire_timeout(&name(tenant), Duration::MAX).await }
    };
    let leases = JoinSet::from_iter((0..MANY_KEYS).map(acquire))
        .join_all()
        .await;
    let start = ProcessTime::now();
    for _ in 0..REFUSALS {
        assert!(keyed.acquire("another").await.unwrap_err().is_overloaded());
    }
    let each = start.elapsed() / REFUSALS;
    println!("a refusal with {MANY_KEYS} keys in use takes {each:.1?}");
    drop(leases);
    keyed.close().await;
}

/// Every key once, and the rest by Zipf's law, in random order.
fn skewed_requests(keys: usize) -> Vec<String> {
    let mut random = fastrand::Rng::with_seed(1);
    let by_rank = |_| ((keys + 1) as f64).powf(random.f64()) as usize - 1;
    let popular = (0..keys * (REQUESTS_A_KEY - 1)).map(by_rank);
    let mut requests: Vec<_> = popular.chain(0..keys).map(name).collect();
    random.shuffle(&mut requests);
    requests
}

/// Serves the requests, each with a lease of a millisecond, and returns the longest wait.
async fn serve(keyed: &Tenants, requests: &Arc<Vec<String>>) -> Duration {
    let (next, mut tasks) = (Arc::new(AtomicUsize::new(0)), JoinSet::new());
    for _ in 0..TASKS {
        let (keyed, requests, next) = (keyed.clone(), Arc::clone(requests), Arc::clone(&next));
        tasks.spawn(async move {
            let mut longest = Duration::ZERO;
            while let Some(tenant) = requests.get(next.fetch_add(1, Relaxed)) {
                let asked = Instant::now();
                let _lease = keyed.acquire(tenant).await;
                longest = longest.max(asked.elapsed());
                sleep(MILLISECOND).await;
            }
            longest
        });
    }
    tasks.join_all().await.into_iter().max().unwrap()
}

async fn skewed() {
    println!("{TASKS} tasks under a budget of {BUDGET}, {REQUESTS_A_KEY} requests for each key");
    println!("  keys     time      CPU     heap  longest wait  timeouts  creates  most open");
    for keys in [MANY_KEYS / 10, MANY_KEYS] {
        let (server, requests) = (Server::default(), Arc::new(skewed_requests(keys)));
        let (heap, cpu, wall) = (heap_in_use(), ProcessTime::now(), Instant::now());
        let keyed = tenants(&server, BUDGET);
        let longest = serve(&keyed, &requests).await;
        let (time, cpu, megabytes) = (wall.elapsed(), cpu.elapsed(), (heap_in_use() - heap) / 1e6);
        let (status, most_open) = (keyed.status(), server.most_open.load(Relaxed));
        let (timeouts, creates) = (status.timeouts, status.created);
        assert_eq!(keyed.key_count(), keys);
        println!(
            "{keys:>6} {time:>8.2?} {cpu:>8.2?} {megabytes:>5.1} MB {longest:>13.1?} \
             {timeouts:>9} {creates:>8} {most_open:>10}"
        );
        keyed.close().await;
    }
}

async fn quiet() {
    let (server, heap) = (Server::default(), heap_in_use());
    let empty = |tenant| {
        Pool::builder(name(tenant))
            .manager(server.clone())
            .min_capacity(0)
    };
    let pools = Vec::from_iter((0..1_000).map(|tenant| empty(tenant).build().unwrap()));
    let each = (heap_in_use() - heap) / pools.len() as f64;
    println!("an empty pool takes {each:.0} bytes");
    drop(pools);

    let (requests, heap) = (Arc::new((0..MANY_KEYS).map(name).collect()), heap_in_use());
    let keyed = tenants(&server, BUDGET);
    serve(&keyed, &requests).await;
    // The last period includes the first sweep for unused keys.
    for (from, to) in [(0, 2), (2, 10), (10, 40), (40, 80)] {
        let (cpu, wall) = (ProcessTime::now(), Instant::now());
        sleep(Duration::from_secs(to - from)).await;
        let share = 100.0 * cpu.elapsed().div_duration_f64(wall.elapsed());
        let (keys, each) = (keyed.key_count(), (heap_in_use() - heap) / MANY_KEYS as f64);
        println!(
            "{keys} quiet keys, {from} to {to} s after use: {share:.3}% of a core, \
             {each:.0} bytes each"
        );
    }
    keyed.close().await;
}

#[tokio::main(worker_threads = 2)]
async fn main() {
    let picked = Vec::from_iter(std::env::args().skip(1).filter(|it| !it.starts_with('-')));
    let wants = |section| picked.is_empty() || picked.iter().any(|it| it == section);
    if wants("hit") {
        hit().await;
    }
    if wants("refusal") {
        refusal().await;
    }
    if wants("skewed") {
        skewed().await;
    }
    if wants("quiet") {
        quiet().await;
    }
}
