//! No way of losing an item loses its permit, and no pool's trouble starves another.

use ringpool::Lease;
use tokio::time::Instant;

use super::*;

#[tokio::test(start_paused = true)]
async fn creates_and_destroys_that_fail_hang_or_panic_lose_no_permit() {
    for call in [Call::Create, Call::Destroy] {
        for act in [Act::Fail, Act::Hang, Act::Panic] {
            let site = Site::new(3);
            let backend = site.backend();
            let pool = site.builder(&backend, 3, 3).build().unwrap();
            let held = hold(&pool, 3).await;
            backend.plan(call, act);
            held.into_iter().for_each(Lease::invalidate);
            sleep(secs(20)).await;
            site.finish([pool]).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_detached_item_stops_counting() {
    let site = Site::new(1);
    let pools = [site.pool(0, 1), site.pool(0, 1)];
    let held = pools[0].acquire().await.unwrap();
    let waiter = spawn_acquire(&pools[1]);
    run_others().await;
    drop(Lease::detach(held));
    drop(waiter.await.unwrap().unwrap());
    site.finish(pools).await;
}

#[tokio::test(start_paused = true)]
async fn the_lease_of_a_dropped_pool_counts_until_it_is_destroyed() {
    let site = Site::new(1);
    let held = site.pool(1, 1).acquire().await.unwrap();
    let pool = site.pool(1, 1);
    assert!(pool.acquire().await.unwrap_err().is_timeout());
    drop(held);
    drop(pool.acquire().await.unwrap());
    site.finish([pool]).await;
}

#[tokio::test(start_paused = true)]
async fn a_backend_that_hangs_from_the_start_delays_no_other_pool() {
    let site = Site::new(4);
    let hung = site.backend();
    hung.plan(Call::Create, Act::Hang);
    let pools = [
        site.builder(&hung, 0, 10).build().unwrap(),
        site.pool(0, 10),
    ];
    let _waiters = [(); 10].map(|()| spawn_acquire(&pools[0]));
    sleep(ms(100)).await;
    let began = Instant::now();
    drop(pools[1].acquire().await.unwrap());
    assert_eq!(began.elapsed(), CREATE);
    site.finish(pools).await;
}

#[tokio::test(start_paused = true)]
async fn a_hung_create_gives_way_to_another_pool_and_a_slow_one_succeeds_later() {
    let site = Site::new(1);
    let slow = site.backend();
    slow.plan(Call::Create, Act::Take(ms(1500)));
    let pools = [site.builder(&slow, 0, 1).build().unwrap(), site.pool(0, 1)];
    let waiter = spawn_acquire(&pools[0]);
    run_others().await;
    let load = Load::new(&pools[1], 2);
    sleep(ms(1100)).await;
    assert!(pools[1].status().acquired > 0);
    let failure = pools[0].status().creation_error.unwrap().to_string();
    assert!(failure.contains("another pool of the budget"), "{failure}");

    drop(waiter.await.unwrap().unwrap());
    load.stop().await;
    site.finish(pools).await;
}

#[tokio::test(start_paused = true)]
async fn retries_that_nobody_waits_for_cost_other_pools_no_item() {
    let site = Site::new(4);
    let failing = site.backend();
    failing.plan(Call::Create, Act::Fail);
    let pools = [
        site.builder(&failing, 1, 4).build().unwrap(),
        site.pool(0, 4),
    ];
    assert!(pools[0].acquire().await.is_err());
    let load = Load::new(&pools[1], 10);
    sleep(secs(20)).await;
    assert_eq!((sizes(&pools), created(&pools)), ([0, 4], 4));

    failing.heal();
    drop(pools[0].acquire().await.unwrap());
    load.stop().await;
    site.finish(pools).await;
}

#[test]
fn the_items_and_creates_of_a_pool_whose_runtime_has_ended_make_way() {
    let site = Site::new(3);
    let backend = site.backend();
    let pools = [
        site.builder(&backend, 0, 3).build().unwrap(),
        site.pool(0, 3),
    ];
    paused_runtime().block_on(async {
        let _held = hold(&pools[0], 2).await;
        backend.plan(Call::Create, Act::Hang);
        assert!(pools[0].acquire_timeout(ms(100)).await.is_err());
        assert_eq!(site.budget.status().in_use, 3);
    });
    assert_eq!(site.budget.status().in_use, 2);
    paused_runtime().block_on(async {
        drop(hold(&pools[1], 3).await);
        site.finish(pools).await;
    });
}

#[test]
fn a_pool_whose_runtime_is_not_running_is_passed_over() {
    let site = Site::new(2);
    let pools = [(); 3].map(|()| site.pool(0, 1));
    let stalled = paused_runtime();
    stalled.block_on(async { drop(pools[0].acquire().await.unwrap()) });
    paused_runtime().block_on(async {
        drop(pools[1].acquire().await.unwrap());
        drop(pools[2].acquire().await.unwrap());
        assert_eq!(sizes(&pools), [1, 0, 1]);
    });
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn pools_on_several_threads_never_pass_the_budget_or_wait_in_vain() {
    let site = Site::new(5);
    let pools = [(); 12].map(|()| {
        let builder = site.builder(&site.server.on_same_server(), 0, 3);
        builder.acquire_timeout(PATIENCE).build().unwrap()
    });
    let work = |seed| {
        let (pools, mut random) = (pools.clone(), fastrand::Rng::with_seed(seed));
        async move {
            for _ in 0..200 {
                let among = random.usize(1..=pools.len());
                let lease = pools[random.usize(..among)].acquire().await.unwrap();
                tokio::task::yield_now().await;
                if random.u8(..20) == 0 {
                    Lease::invalidate(lease);
                }
            }
        }
    };
    (0..16).map(work).collect::<JoinSet<()>>().join_all().await;
    site.finish(pools).await;
}
