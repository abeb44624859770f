//! The pool's heap use, as the allocator sees it on the test's thread.

use std::convert::Infallible;
use std::time::Duration;

use allocation_counter::measure;
use futures_util::FutureExt;
use futures_util::future::try_join_all;
use ringpool::{Budget, Builder, Pool};
use tokio::runtime::{self, Runtime};
use tokio::task::coop::unconstrained;

/// It runs the pool's own tasks on this thread, so their allocations count too.
fn runtime() -> Runtime {
    let mut builder = runtime::Builder::new_current_thread();
    builder.enable_time().start_paused(true).build().unwrap()
}

fn numbers() -> Builder<u64> {
    Pool::builder("numbers").factory(|| async { Ok::<_, Infallible>(7) })
}

fn allocations_in(runtime: &Runtime, cycle: impl AsyncFn()) -> u64 {
    // Tokio itself allocates when a task that has spent its budget first yields.
    let cycles = unconstrained(async {
        for _ in 0..10_000 {
            cycle().await;
        }
    });
    measure(|| runtime.block_on(cycles)).count_total
}

#[test]
fn an_uncontended_cycle_allocates_nothing() {
    let runtime = runtime();
    for builder in [numbers().capacity(16), numbers().min_capacity(4)] {
        let pool = runtime.block_on(builder.build_warmup()).unwrap();
        let allocations = allocations_in(&runtime, async || {
            let _held_together = [
                pool.acquire().await.unwrap(),
                pool.acquire_timeout(Duration::from_secs(1)).await.unwrap(),
                pool.try_acquire().unwrap(),
                pool.acquire_blocking().unwrap(),
            ];
        });
        assert_eq!(allocations, 0);
        assert_eq!(pool.status().acquired, 40_000);
    }
}

#[test]
fn an_empty_pool_with_a_maximum_of_a_million_is_small() {
    let (runtime, mut pool) = (runtime(), None);
    let heap = measure(|| {
        let builder = numbers().min_capacity(0).max_capacity(1_000_000);
        pool = Some(runtime.block_on(builder.build_warmup()).unwrap());
    });
    println!("{} bytes, {} at most", heap.bytes_current, heap.bytes_max);
    assert!(heap.bytes_max < 100 * 1024, "{heap:?}");
    assert_eq!(pool.unwrap().status().size, 0);
}

#[test]
fn a_pool_that_is_seldom_used_is_small() {
    const POOLS: i64 = 100;
    let (runtime, budget) = (runtime(), Budget::new(1));
    let mut pools = Vec::with_capacity(POOLS as usize);
    let build = |_| numbers().min_capacity(0).budget(&budget).build().unwrap();
    let built = measure(|| pools.extend((0..POOLS).map(build))).bytes_current / POOLS;
    let use_each = async {
        for pool in &pools {
            drop(pool.acquire().await.unwrap());
        }
    };
    let used = built + measure(|| runtime.block_on(use_each)).bytes_current / POOLS;
    println!("{built} bytes when built, and {used} after use");
    // A pool of its own has its own metric series, unlike a key's.
    let series = if cfg!(feature = "metrics") {
        7 * 1024
    } else {
        0
    };
    assert!(
        built < 4 * 1024 + series && used < 7 * 1024 + series,
        "{built}, {used}"
    );
}

#[test]
fn memory_comes_back_after_a_burst() {
    let runtime = runtime();
    let builder = numbers().min_capacity(0).max_capacity(1_000_000);
    let pool = runtime.block_on(builder.build_warmup()).unwrap();
    let heap = measure(|| {
        runtime.block_on(async {
            let burst = (0..30_000).map(|_| pool.acquire());
            drop(try_join_all(burst).await.unwrap());
            tokio::time::sleep(Duration::from_secs(120)).await;
        });
    });
    assert_eq!((pool.status().created, pool.status().size), (30_000, 0));
    assert!(heap.bytes_current < 100 * 1024, "{heap:?}");
}

#[test]
fn the_first_acquire_after_a_quiet_spell_does_not_join_the_wait_queue() {
    let runtime = runtime();
    let builder = numbers().capacity(1).check_after_idle(Duration::MAX);
    let pool = runtime.block_on(builder.build_warmup()).unwrap();
    runtime.block_on(async {
        drop(pool.acquire().await.unwrap());
        tokio::time::sleep(Duration::from_secs(10)).await;
        let heap = measure(|| assert!(pool.acquire().now_or_never().unwrap().is_ok()));
        assert_eq!(heap.count_total, 0);
    });
}

#[test]
fn callers_who_give_up_behind_a_patient_one_leave_nothing_behind() {
    let runtime = runtime();
    let pool = runtime
        .block_on(numbers().capacity(1).build_warmup())
        .unwrap();
    runtime.block_on(unconstrained(async {
        let _held = pool.acquire().await.unwrap();
        let mut patient = Box::pin(pool.acquire());
        assert!((&mut patient).now_or_never().is_none());
        let heap = measure(|| {
            for _ in 0..10_000 {
                assert!(pool.acquire().now_or_never().is_none());
            }
        });
        assert!(heap.bytes_max < 4 * 1024, "{heap:?}");
    }));
}
