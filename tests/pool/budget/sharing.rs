//! How permits follow demand.

use futures_util::future::join_all;
use ringpool::Scale;
use tokio::time::Instant;

use super::*;

#[tokio::test(start_paused = true)]
async fn a_pool_with_no_item_gets_an_idle_ones_place_within_a_destroy_and_a_create() {
    let site = Site::new(4);
    let pools = [(); 3].map(|()| site.pool(0, 4));
    // The largest pool has nothing idle.
    let held = hold(&pools[0], 3).await;
    drop(pools[1].acquire().await.unwrap());

    let began = Instant::now();
    drop(pools[2].acquire().await.unwrap());
    assert_eq!(began.elapsed(), DESTROY + CREATE);
    assert_eq!(sizes(&pools), [3, 0, 1]);
    drop(held);
    site.finish(pools).await;
}

#[tokio::test(start_paused = true)]
async fn a_pool_with_no_item_gets_the_place_of_the_next_one_returned_to_any_pool() {
    for returning in 0..3 {
        let site = Site::new(3);
        let pools = [(); 4].map(|()| site.pool(0, 1));
        let mut held = join_all(pools[..3].iter().map(|pool| pool.acquire())).await;
        let waiter = spawn_acquire(&pools[3]);
        sleep(ms(1234)).await;

        let began = Instant::now();
        drop(held.remove(returning));
        drop(waiter.await.unwrap().unwrap());
        assert_eq!(began.elapsed(), DESTROY + CREATE);
        drop(held);
        sleep(secs(1)).await;
        assert_eq!(created(&pools), 4, "only one item was destroyed");
        site.finish(pools).await;
    }
}

#[tokio::test(start_paused = true)]
async fn the_item_that_was_used_longest_ago_goes_first() {
    let site = Site::new(3);
    let pools = [(); 4].map(|()| site.pool(0, 1));
    for index in [0, 1, 2, 0, 3] {
        drop(pools[index].acquire().await.unwrap());
        sleep(secs(3)).await;
    }
    assert_eq!(sizes(&pools), [1, 0, 1, 1]);
    site.finish(pools).await;
}

#[tokio::test(start_paused = true)]
async fn busy_pools_converge_on_fair_shares_in_every_sizing_mode_and_stay_there() {
    for sizing in Sizing::ALL {
        let site = Site::new(12);
        let pools = [(); 3].map(|()| {
            let builder = sizing.builder(&site.backend(), [0, 0, 12]);
            builder.budget(&site.budget).build().unwrap()
        });
        let mut loads = Vec::new();
        for (pool, workers) in pools.iter().zip([40, 20, 2]) {
            if sizing == Sizing::Manual {
                pool.switch_to(Scale::Max).unwrap();
            }
            loads.push(Load::new(pool, workers));
            sleep(ms(500)).await;
        }
        assert_eq!(sizes(&pools), [5, 5, 2], "{sizing:?}");

        let before = created(&pools);
        sleep(secs(20)).await;
        assert_eq!(created(&pools), before, "{sizing:?}");
        join_all(loads.into_iter().map(Load::stop)).await;
        site.finish(pools).await;
    }
}

#[tokio::test(start_paused = true)]
async fn leases_that_end_together_hand_over_a_whole_share_at_once() {
    let site = Site::new(40);
    let pools = [(); 2].map(|()| site.pool(0, 40));
    let held = hold(&pools[0], 40).await;
    let waiters = [0, 1].map(|at| [(); 40].map(|()| spawn_acquire(&pools[at])));
    run_others().await;
    // The first item lets the second pool ask for the others.
    let mut held = held.into_iter();
    drop(held.next());
    sleep(ms(200)).await;
    drop(held);
    sleep(ms(200)).await;
    assert_eq!(sizes(&pools), [20, 20]);
    waiters
        .into_iter()
        .flatten()
        .for_each(|waiter| waiter.abort());
    site.finish(pools).await;
}

#[tokio::test(start_paused = true)]
async fn an_odd_permit_stays_where_it_is() {
    let site = Site::new(5);
    let pools = [(); 2].map(|()| site.pool(0, 5));
    let loads = pools.each_ref().map(|pool| Load::new(pool, 10));
    sleep(secs(1)).await;
    let before = created(&pools);
    sleep(secs(20)).await;
    assert_eq!(created(&pools), before);
    assert!(matches!(sizes(&pools), [2, 3] | [3, 2]));
    join_all(loads.map(Load::stop)).await;
    site.finish(pools).await;
}

#[tokio::test(start_paused = true)]
async fn lightly_used_pools_keep_their_items_beside_a_busy_one() {
    let site = Site::new(10);
    let pools = [(); 3].map(|()| site.pool(0, 10));
    let busy = Load::new(&pools[0], 30);
    sleep(secs(1)).await;
    let light = [(1, 230), (2, 710)].map(|(at, pause)| Load::pausing(&pools[at], 1, ms(pause)));
    sleep(secs(2)).await;

    let before = created(&pools);
    sleep(secs(20)).await;
    assert_eq!((sizes(&pools), created(&pools)), ([8, 1, 1], before));
    join_all(light.into_iter().chain([busy]).map(Load::stop)).await;
    site.finish(pools).await;
}

#[tokio::test(start_paused = true)]
async fn a_pool_that_goes_quiet_gives_a_busy_one_all_but_its_minimum() {
    let site = Site::new(10);
    let pools = [site.pool(2, 10), site.pool(0, 10)];
    let [first, second] = pools.each_ref().map(|pool| Load::new(pool, 20));
    sleep(secs(1)).await;
    assert_eq!(sizes(&pools), [5, 5]);
    first.stop().await;
    sleep(ms(2500)).await;
    assert_eq!(sizes(&pools), [2, 8]);

    // Its target remembers the peak, but it does not make those items again for nobody.
    second.stop().await;
    pools[1].close().await;
    sleep(secs(1)).await;
    assert_eq!(sizes(&pools), [2, 0]);
    site.finish(pools).await;
}

#[tokio::test(start_paused = true)]
async fn more_busy_pools_than_permits_take_turns() {
    for checks_every_loan in [false, true] {
        let site = Site::new(3);
        let pools = [(); 12].map(|()| {
            let backend = site.backend();
            backend.books().check_before_acquire = checks_every_loan;
            site.builder(&backend, 0, 4).build().unwrap()
        });
        let loads = pools.each_ref().map(|pool| Load::new(pool, 4));
        sleep(secs(20)).await;
        let served = join_all(loads.map(Load::stop)).await;

        let (least, most) = (served.iter().min().unwrap(), served.iter().max().unwrap());
        assert!(most * 10 <= least * 12, "{served:?}");
        // Three items could serve 6,000 if they never changed hands.
        assert!(served.iter().sum::<usize>() > 4500, "{served:?}");
        site.finish(pools).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_new_item_serves_the_callers_who_waited_for_it() {
    let site = Site::new(1);
    let pools = [(); 2].map(|()| site.pool(0, 1));
    let callers = (0..100).map(async |caller| {
        let _lease = pools[caller % 2].acquire().await.unwrap();
        sleep(ms(10)).await;
    });
    join_all(callers).await;
    assert_eq!(created(&pools), 2);
    site.finish(pools).await;
}

#[tokio::test(start_paused = true)]
async fn a_long_queue_does_not_keep_another_pool_from_its_turn() {
    let site = Site::new(1);
    let pools = [(); 2].map(|()| site.pool(0, 1));
    let load = Load::new(&pools[0], 300);
    run_others().await;
    let began = Instant::now();
    drop(pools[1].acquire().await.unwrap());
    assert!(began.elapsed() < ms(1100), "{:?}", began.elapsed());
    load.stop().await;
    site.finish(pools).await;
}

#[cfg(feature = "metrics")]
#[tokio::test(start_paused = true)]
async fn publishing_metrics_expires_no_demand_on_a_paused_clock() {
    let site = Site::new(4);
    let pool = site.pool(0, 4);
    drop(hold(&pool, 3).await);
    run_others().await;
    let demand = site.budget.status().demand;
    assert!(demand > 0);
    // Real time overtakes the paused clock by more than a demand lasts.
    std::thread::sleep(secs(3));
    let publisher = std::thread::spawn(ringpool::queue::flush_metrics);
    publisher.join().unwrap();
    assert_eq!(site.budget.status().demand, demand);
}

#[tokio::test(start_paused = true)]
async fn a_busy_pool_grows_among_many_that_are_each_used_now_and_then() {
    let site = Site::new(20);
    let pools = [(); 101].map(|()| site.pool(0, 10));
    let mut loads = Vec::new();
    for pool in &pools[1..] {
        loads.push(Load::pausing(pool, 1, secs(1)));
        sleep(ms(10)).await;
    }
    let busy = Load::new(&pools[0], 8);
    sleep(secs(5)).await;
    let served = busy.stop().await;
    assert!(served > 3500, "{served} of a possible 4,000");
    join_all(loads.into_iter().map(Load::stop)).await;
    site.finish(pools).await;
}
