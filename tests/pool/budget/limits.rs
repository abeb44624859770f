//! Minimums, warm-up, scaling, and what a pool says when its budget is full.

use ringpool::{BuildError, Scale, ScaleError};
use tokio::time::Instant;

use super::*;

#[tokio::test(start_paused = true)]
async fn minimums_that_do_not_fit_are_refused_with_the_numbers_until_a_pool_goes() {
    let site = Site::new(10);
    let fixed = || site.backend().builder().capacity(4).budget(&site.budget);
    let first = site.pool(7, 10);
    assert_eq!(
        fixed().build().unwrap_err().to_string(),
        "invalid pool setting: `capacity` is 4, but budget \"db\" has room for 3: \
         it is 10, and the minimums of its other pools take 7"
    );
    let held = first.acquire().await.unwrap();
    drop(first);
    let second = fixed().build().unwrap();
    drop(held);
    sleep(secs(1)).await;
    site.finish([second]).await;
}

#[test]
fn a_budget_of_zero_is_refused_and_a_huge_one_is_not() {
    let builder = |total| Backend::new().builder().budget(&Budget::new(total));
    let error = builder(0).min_capacity(0).build().unwrap_err();
    assert!(matches!(
        error,
        BuildError::InvalidSetting {
            setting: "budget",
            ..
        }
    ));
    let pool = builder(usize::MAX).build().unwrap();
    assert_eq!(pool.acquire_blocking().unwrap().id, 1);
}

#[tokio::test(start_paused = true)]
async fn set_limits_reserves_a_new_minimum_or_changes_nothing() {
    let site = Site::new(10);
    let pools = [site.pool(1, 10), site.pool(3, 10)];
    let load = Load::new(&pools[1], 20);
    sleep(secs(1)).await;

    let error = pools[0].set_limits(8, 10).unwrap_err();
    assert!(matches!(
        error,
        ScaleError::OverBudget {
            min: 8,
            total: 10,
            reserved: 3,
            ..
        }
    ));
    assert!(pools[0].set_limits(5, 4).is_err());
    assert_eq!(
        (
            pools[0].status().min_capacity,
            site.budget.status().reserved
        ),
        (1, 4)
    );

    pools[0].set_limits(7, 10).unwrap();
    sleep(secs(5)).await;
    assert_eq!(sizes(&pools), [7, 3]);
    load.stop().await;
    site.finish(pools).await;
}

#[tokio::test(start_paused = true)]
async fn a_minimum_is_lent_only_if_the_minimums_take_every_permit() {
    let site = Site::new(3);
    let pools = [site.pool(2, 2), site.pool(0, 3), site.pool(0, 3)];
    pools[0].warmup().await.unwrap();
    let held = pools[1].acquire().await.unwrap();
    assert!(pools[2].acquire().await.unwrap_err().is_timeout());
    drop(held);

    pools[0].set_limits(3, 3).unwrap();
    sleep(secs(3)).await;
    let load = Load::new(&pools[2], 5);
    sleep(secs(5)).await;
    assert_eq!((sizes(&pools), pools[2].status().created), ([2, 0, 1], 1));
    load.stop().await;
    sleep(secs(3)).await;
    assert_eq!(sizes(&pools), [3, 0, 0]);
    site.finish(pools).await;
}

#[tokio::test(start_paused = true)]
async fn a_minimum_is_made_up_although_other_pools_are_always_waiting() {
    let site = Site::new(5);
    let reserved = warm(site.builder(&site.backend(), 3, 3)).await;
    let others = [(); 12].map(|()| site.pool(0, 1));
    let loads = others.each_ref().map(|pool| Load::new(pool, 2));
    sleep(secs(1)).await;
    assert_eq!(reserved.status().idle, 3);

    reserved.invalidate_all();
    sleep(secs(3)).await;
    assert_eq!(reserved.status().idle, 3);
    for load in loads {
        load.stop().await;
    }
    site.finish(others.into_iter().chain([reserved])).await;
}

#[tokio::test(start_paused = true)]
async fn a_timeout_names_the_budget_only_when_that_was_the_cause() {
    let site = Site::new(2);
    let pools = [site.pool(0, 2), site.pool(0, 2)];
    let held = hold(&pools[0], 2).await;
    let at_its_maximum = pools[0].acquire().await.unwrap_err().to_string();
    assert!(!at_its_maximum.contains("budget"), "{at_its_maximum}");

    let waiters = [(); 3].map(|()| spawn_acquire(&pools[1]));
    sleep(secs(1)).await;
    let status = pools[1].status();
    let budget = status.budget.unwrap();
    assert!(status.waits_for_budget && !pools[0].status().waits_for_budget);
    assert_eq!(
        (budget.in_use, budget.pools_waiting, budget.callers_waiting),
        (2, 1, 3)
    );
    for waiter in waiters {
        let error = waiter.await.unwrap().unwrap_err().to_string();
        assert!(
            error.ends_with("budget \"db\" has no room: 2 of 2 in use"),
            "{error}"
        );
    }
    sleep(secs(3)).await;
    assert_eq!(site.budget.status().pools_waiting, 0);
    drop(held);
    site.finish(pools).await;
}

#[tokio::test(start_paused = true)]
async fn a_warm_up_takes_idle_items_and_ends_with_what_the_budget_can_give() {
    for (held, gets) in [(0, 8), (4, 6), (9, 1)] {
        let site = Site::new(10);
        let other = warm(site.builder(&site.backend(), 0, 10).capacity(10)).await;
        let held = hold(&other, held).await;
        sleep(secs(3)).await;

        let began = Instant::now();
        let pool = warm(site.builder(&site.backend(), 1, 10).capacity(8)).await;
        assert!(began.elapsed() < secs(1));
        assert_eq!((pool.status().size, pool.status().warm), (gets, true));
        drop(held);
        site.finish([other, pool]).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_warm_up_waits_for_its_minimum_and_names_the_budget() {
    let site = Site::new(4);
    let pools = [site.pool(0, 4), site.pool(2, 4)];
    let mut held = hold(&pools[0], 3).await;
    let error = pools[1].warmup().await.unwrap_err().to_string();
    assert!(
        error.contains("1 of 2 items") && error.contains("budget \"db\""),
        "{error}"
    );
    held.pop();
    pools[1].warmup().await.unwrap();
    drop(held);
    site.finish(pools).await;
}

#[tokio::test(start_paused = true)]
async fn a_switch_past_the_budget_holds_no_caller_and_is_made_up_later() {
    let site = Site::new(4);
    let builder = site.builder(&site.backend(), 1, 4).manual_scale();
    let pools = [warm(builder.lock_when_scaling()).await, site.pool(0, 2)];
    let held = hold(&pools[1], 2).await;

    pools[0].switch_to(Scale::Max).unwrap();
    let began = Instant::now();
    drop(pools[0].acquire().await.unwrap());
    assert_eq!(began.elapsed(), CREATE);
    timeout(secs(1), pools[0].settled()).await.unwrap();
    assert_eq!(sizes(&pools), [2, 2]);

    drop(held);
    pools[1].close().await;
    sleep(secs(1)).await;
    assert_eq!(sizes(&pools), [4, 0]);
    site.finish(pools).await;
}

#[tokio::test(start_paused = true)]
async fn an_adaptive_pool_does_not_take_its_budget_for_a_limit_of_the_backend() {
    let site = Site::new(16);
    let pools = [site.pool(0, 16), site.pool(12, 12)];
    pools[1].warmup().await.unwrap();
    let load = Load::new(&pools[0], 16);
    sleep(secs(60)).await;
    assert_eq!((sizes(&pools), pools[0].status().limit), ([4, 12], None));
    pools[1].close().await;
    sleep(ms(200)).await;
    assert_eq!(sizes(&pools), [16, 0]);
    load.stop().await;
    site.finish(pools).await;
}
