//! Sizes that follow demand.

use futures_util::future::join_all;
use ringpool::{Lease, Mode, Pool, Scale};
use tokio::time::sleep;

use crate::backend::{Act, Backend, Call, Item};
use crate::support::*;

async fn burst(pool: &Pool<Item>, callers: usize) {
    let _leases = hold(pool, callers).await;
    sleep(ms(100)).await;
}

#[tokio::test(start_paused = true)]
async fn a_fixed_pool_keeps_its_size_through_demand_quiet_and_losses() {
    let (backend, pool) = fixed(4).await;
    assert_eq!(pool.status().mode, Mode::Fixed);
    assert_lends_exactly(&pool, 4).await;
    sleep(secs(600)).await;
    assert_eq!((backend.created(), backend.live()), (4, 4));

    hold(&pool, 4).await.into_iter().for_each(Lease::invalidate);
    run_others().await;
    assert_eq!((backend.created(), backend.live()), (8, 4));
    finish(pool, &backend, 4).await;
}

#[tokio::test(start_paused = true)]
async fn after_a_burst_one_looping_caller_does_not_keep_the_pool_large() {
    for sizing in [Sizing::Adaptive, Sizing::AcquireFault] {
        let backend = Backend::new();
        let pool = warm(sizing.builder(&backend, [2, 2, 50])).await;
        burst(&pool, 50).await;
        for step in 0..700 {
            let _lease = pool.acquire().await.unwrap();
            sleep(ms(100)).await;
            assert!(
                step > 250 || backend.live() == 50,
                "{sizing:?} shrank early"
            );
        }
        assert_eq!(backend.live(), 2, "{sizing:?}");
        finish(pool, &backend, 50).await;
    }
}

#[tokio::test(start_paused = true)]
async fn bursts_within_the_window_reuse_the_items_of_the_first() {
    let backend = Backend::new();
    backend.plan(Call::Create, Act::Take(ms(20)));
    let pool = warm(Sizing::Adaptive.builder(&backend, [2, 2, 50])).await;
    burst(&pool, 20).await;
    let after_first = backend.created();
    for _ in 0..20 {
        sleep(secs(20)).await;
        burst(&pool, 20).await;
    }
    assert_eq!(backend.created(), after_first);
    assert_eq!(backend.calls(Call::Destroy), 0);
    finish(pool, &backend, 50).await;
}

#[tokio::test(start_paused = true)]
async fn a_burst_that_is_over_between_two_samples_still_counts_as_use() {
    let backend = Backend::new();
    let builder = Sizing::Adaptive.builder(&backend, [1, 20, 20]);
    let pool = warm(builder.check_after_idle(secs(3_600))).await;
    for _ in 0..10 {
        sleep(ms(20_007)).await;
        drop(hold(&pool, 20).await);
    }
    assert_eq!(backend.created(), 20);
    finish(pool, &backend, 20).await;
}

#[tokio::test(start_paused = true)]
async fn shrinking_never_closes_and_reopens_the_minimum() {
    for sizing in [Sizing::Adaptive, Sizing::AcquireFault] {
        let backend = Backend::new();
        let pool = warm(sizing.builder(&backend, [3, 3, 10])).await;
        burst(&pool, 10).await;
        sleep(secs(600)).await;
        assert_eq!((backend.created(), backend.live()), (10, 3), "{sizing:?}");
        finish(pool, &backend, 10).await;
    }
}

#[tokio::test(start_paused = true)]
async fn every_mode_grows_and_shrinks_whichever_capacities_coincide() {
    let shapes = [[2, 2, 6], [2, 6, 6], [0, 3, 6], [0, 0, 6], [0, 1, 6]];
    let smallest = [[1, 1, 6], [0, 1, 1], [0, 0, 1], [1, 1, 1], [6, 6, 6]];
    for sizing in Sizing::ALL {
        for limits @ [min, initial, max] in shapes.into_iter().chain(smallest) {
            let backend = Backend::new();
            let pool = warm(sizing.builder(&backend, limits).scale_timer(10, secs(1))).await;
            assert_eq!(backend.live(), initial, "{sizing:?} {limits:?}");
            for _ in 0..2 {
                assert_whole(&pool, &backend, max).await;
                if sizing == Sizing::Manual {
                    pool.switch_to(Scale::Min).unwrap();
                }
                sleep(secs(5)).await;
                assert_eq!(backend.live(), min, "{sizing:?} {limits:?}");
            }
            finish(pool, &backend, max).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_line_that_will_clear_before_a_create_could_finish_makes_no_items() {
    let backend = Backend::new();
    backend.plan(Call::Create, Act::Take(secs(1)));
    let pool = warm(Sizing::Adaptive.builder(&backend, [2, 2, 20])).await;
    let callers = (0..20).map(async |_| {
        let _lease = pool.acquire().await.unwrap();
        sleep(ms(5)).await;
    });
    join_all(callers).await;
    assert_eq!(backend.calls(Call::Create), 2);
    finish(pool, &backend, 20).await;
}

#[tokio::test(start_paused = true)]
async fn long_leases_in_the_past_do_not_make_a_caller_time_out_below_the_maximum() {
    let backend = Backend::new();
    let pool = warm(Sizing::Adaptive.builder(&backend, [1, 1, 2])).await;
    let earlier = pool.acquire().await.unwrap();
    sleep(secs(3)).await;
    drop(earlier);
    let held = pool.acquire().await.unwrap();
    drop((pool.acquire().await.unwrap(), held));
    finish(pool, &backend, 2).await;
}

#[tokio::test(start_paused = true)]
async fn status_accounts_for_every_item_and_caller() {
    let backend = Backend::new();
    backend.plan(Call::Reset, Act::Take(ms(100)));
    let pool = warm(Sizing::Manual.builder(&backend, [1, 4, 6])).await;
    let gauges = || {
        let now = pool.status();
        [now.size, now.idle, now.in_use, now.in_upkeep, now.waiting]
    };
    let mut held = hold(&pool, 3).await;
    assert_eq!(gauges(), [4, 1, 3, 0, 0]);
    held.pop().unwrap().dirty = true;
    let callers = [spawn_acquire(&pool), spawn_acquire(&pool)];
    run_others().await;
    assert_eq!(gauges(), [4, 0, 3, 1, 1]);

    drop((join_all(callers).await, held));
    let status = pool.status();
    assert_eq!((status.acquired, status.created), (5, 4));
    assert!(status.is_initial_capacity());
    assert!(!status.is_min_capacity() && !status.is_max_capacity());
    finish(pool, &backend, 6).await;
}
