//! Tasks and threads that do everything at once, on the real clock.
//!
//! For a long run, which also reports its operations and checks the heap, run it alone:
//!
//! ```text
//! RINGPOOL_STRESS_SECONDS=600 cargo test --release --test pool stress -- --nocapture
//! ```

use std::alloc::System;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::time::{Duration, Instant};

use fastrand::Rng;
use parking_lot::Mutex;
use ringpool::{Lease, Pool, Scale};
use stats_alloc::{INSTRUMENTED_SYSTEM, StatsAlloc};
use tokio::task::{JoinSet, yield_now};
use tokio::time::{sleep, timeout};

use crate::backend::{Act, Backend, Call, Item};
use crate::support::*;

#[global_allocator]
static HEAP: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

const MAX: usize = 8;
const TASKS: u64 = 12;
/// Lists that keep their largest size explain a little growth. A leak of a byte an operation
/// would pass this within seconds.
const HEAP_SLACK: isize = 256 * 1024;

struct Arena {
    backend: Backend,
    pool: Pool<Item>,
    holders: Mutex<Vec<usize>>,
    /// Items up to this id must not be lent to a caller who begins later.
    invalidated_through: AtomicUsize,
    detached: AtomicUsize,
    operations: AtomicU64,
    stop: AtomicBool,
}

impl Arena {
    fn new(sizing: Sizing, limits: [usize; 3]) -> Arc<Self> {
        let backend = Backend::new();
        let builder = (sizing.builder(&backend, limits))
            .acquire_timeout(PATIENCE)
            .factory_timeout(ms(20))
            .check_timeout(ms(20))
            .check_after_idle(ms(5))
            .scale_timer(10, ms(50))
            .keepalive(ms(10))
            .max_lifetime(ms(300));
        Arc::new(Self {
            pool: builder.build().unwrap(),
            backend,
            holders: Mutex::default(),
            invalidated_through: AtomicUsize::new(0),
            detached: AtomicUsize::new(0),
            operations: AtomicU64::new(0),
            stop: AtomicBool::new(false),
        })
    }

    /// Counts an operation and returns the newest invalidated id, unless the run is over.
    fn begin(&self) -> Option<usize> {
        (!self.stop.load(Relaxed)).then(|| {
            self.operations.fetch_add(1, Relaxed);
            self.invalidated_through.load(SeqCst)
        })
    }

    /// A caller who missed a wake-up would time out, and so fail the test.
    async fn borrow_from_a_task(self: Arc<Self>, mut rng: Rng) {
        while let Some(invalidated) = self.begin() {
            let lease = match rng.u8(..16) {
                0 => self.pool.try_acquire(),
                1 => self.pool.acquire_timeout(ms(1)).await.ok(),
                2 | 3 => tokio::select! {
                    biased;
                    () = yield_now() => None,
                    lease = self.pool.acquire() => Some(lease.unwrap()),
                },
                _ => Some(self.pool.acquire().await.unwrap()),
            };
            if let Some(lease) = lease {
                self.check_in(&lease, invalidated);
                match rng.u16(..500) {
                    0 => sleep(ms(2)).await,
                    1..250 => yield_now().await,
                    _ => {}
                }
                self.end(lease, &mut rng);
            }
        }
    }

    fn borrow_from_a_thread(&self, mut rng: Rng) {
        while let Some(invalidated) = self.begin() {
            let lease = self.pool.acquire_blocking().unwrap();
            self.check_in(&lease, invalidated);
            self.end(lease, &mut rng);
        }
    }

    fn check_in(&self, item: &Item, invalidated: usize) {
        assert!(item.id > invalidated && !item.broken && !item.dirty);
        let mut holders = self.holders.lock();
        assert!(!holders.contains(&item.id) && holders.len() < MAX);
        holders.push(item.id);
    }

    fn end(&self, mut lease: Lease<Item>, rng: &mut Rng) {
        self.holders.lock().retain(|&id| id != lease.id);
        match rng.u16(..1_000) {
            0 => Lease::invalidate(lease),
            1 => lease.broken = true,
            2 => {
                // Its replacement may be made before it is dropped.
                self.detached.fetch_add(1, Relaxed);
                self.backend.disown(&mut lease);
                drop(Lease::detach(lease));
            }
            3..30 => lease.dirty = true,
            _ => {}
        }
    }

    async fn meddle(self: Arc<Self>, mut rng: Rng) {
        let (pool, backend) = (&self.pool, &self.backend);
        let calls = [Call::Create, Call::Check, Call::Reset, Call::Destroy];
        let acts = [Act::Fail, Act::Take(ms(2)), Act::Hang, Act::Panic];
        while self.begin().is_some() {
            match rng.u8(..16) {
                0 => {
                    let newest = backend.created();
                    pool.invalidate_all();
                    self.invalidated_through.store(newest, SeqCst);
                }
                1 => pool
                    .set_limits(rng.usize(1..3), rng.usize(3..=MAX))
                    .unwrap(),
                // Refused in one mode, and when out of range.
                2 => drop(pool.switch_for(Scale::Exactly(rng.usize(1..=MAX)), ms(20))),
                3 => pool.resume_autoscale(),
                4 | 5 => backend.plan(rng.choice(calls).unwrap(), rng.choice(acts).unwrap()),
                _ => backend.heal(),
            }
            let status = pool.status();
            assert!(status.size + status.creating <= MAX, "{status:?}");
            assert!(status.idle + status.in_use <= status.size, "{status:?}");
            assert!(status.waiting <= TASKS as usize + 1, "{status:?}");
            sleep(ms(2)).await;
        }
        backend.heal();
    }

    async fn finish(&self) {
        self.pool.set_limits(1, MAX).unwrap();
        assert_whole(&self.pool, &self.backend, MAX).await;
        assert_eq!(self.backend.books().most_live, MAX);
        timeout(PATIENCE, self.pool.close()).await.unwrap();
        let detached = self.detached.load(Relaxed);
        self.backend.assert_each_item_destroyed_once(detached);
    }
}

fn heap_in_use() -> isize {
    let stats = HEAP.stats();
    stats.bytes_allocated as isize - stats.bytes_deallocated as isize
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn the_pools_promises_hold_under_threads() {
    let long_run = std::env::var("RINGPOOL_STRESS_SECONDS").ok().map(|text| {
        let seconds = text.parse();
        secs(seconds.expect("RINGPOOL_STRESS_SECONDS must be a whole number"))
    });
    let duration: Duration = long_run.unwrap_or(secs(1));
    let arenas = [
        Arena::new(Sizing::Adaptive, [MAX; 3]),
        Arena::new(Sizing::Adaptive, [0, 2, MAX]),
        Arena::new(Sizing::Manual, [1, 4, MAX]),
        Arena::new(Sizing::AcquireFault, [1, 4, MAX]),
    ];
    let (mut workers, mut rng, began) = (JoinSet::new(), Rng::with_seed(7), Instant::now());
    for arena in &arenas {
        for _ in 0..TASKS {
            workers.spawn(Arc::clone(arena).borrow_from_a_task(rng.fork()));
        }
        workers.spawn(Arc::clone(arena).meddle(rng.fork()));
        let (arena, rng) = (Arc::clone(arena), rng.fork());
        workers.spawn_blocking(move || arena.borrow_from_a_thread(rng));
    }

    sleep(duration / 10).await;
    let heap_when_warm = heap_in_use();
    // A worker ends early only by failing.
    let failed = timeout(duration * 9 / 10, workers.join_next()).await;
    let growth = heap_in_use() - heap_when_warm;
    for arena in &arenas {
        arena.stop.store(true, Relaxed);
    }
    assert!(failed.is_err(), "{failed:?}");
    workers.join_all().await;
    for arena in &arenas {
        arena.finish().await;
    }
    assert_the_library_never_panicked();

    // Other tests share the heap, so it says something only when this one runs alone.
    if long_run.is_some() {
        let sum = |count: fn(&Arena) -> u64| arenas.iter().map(|arena| count(arena)).sum::<u64>();
        println!(
            "{} operations, {} leases and {} items in {:.0?}; \
             the heap grew by {growth} bytes from {heap_when_warm}",
            sum(|arena| arena.operations.load(Relaxed)),
            sum(|arena| arena.pool.status().acquired),
            sum(|arena| arena.backend.created() as u64),
            began.elapsed(),
        );
        assert!(growth < HEAP_SLACK);
    }
}
