//! Checks of items that are too busy ever to be idle for long.

use std::time::Duration;

use futures_util::future::join_all;
use ringpool::{BoxError, Lease, Manager, Pool, async_trait};
use tokio::time::{Instant, sleep};

use crate::backend::{Act, Backend, Call, Item};
use crate::support::*;

/// Twenty requests a second, for each of which this gives the item's id and the wait.
async fn steady_requests(pool: &Pool<Item>, count: usize) -> Vec<(usize, Duration)> {
    let mut served = Vec::new();
    for _ in 0..count {
        let lease = pool.acquire().await.unwrap();
        served.push((lease.id, Lease::elapsed(&lease)));
        sleep(ms(1)).await;
        drop(lease);
        sleep(ms(49)).await;
    }
    served
}

/// How many loans of 10 ms `callers` complete in `time`, with no pause between them.
async fn saturate(pool: &Pool<Item>, callers: usize, time: Duration) -> usize {
    let end = Instant::now() + time;
    let callers = (0..callers).map(async |_| {
        let mut loans = 0;
        while Instant::now() < end {
            let _lease = pool.acquire().await.unwrap();
            sleep(ms(10)).await;
            loans += 1;
        }
        loans
    });
    join_all(callers).await.into_iter().sum()
}

#[tokio::test(start_paused = true)]
async fn a_dead_item_leaves_a_busy_pool_in_about_a_second() {
    for capacity in [1, 2, 10] {
        let (backend, pool) = fixed(capacity).await;
        steady_requests(&pool, 45).await;
        backend.plan_for_existing(Call::Check, Act::Fail);
        let served = steady_requests(&pool, 60).await;
        assert!(
            served[25..].iter().all(|&(id, _)| id > capacity),
            "{served:?}"
        );
        finish(pool, &backend, capacity).await;
    }
}

#[tokio::test(start_paused = true)]
async fn dead_items_leave_a_saturated_pool_in_about_a_second() {
    let (backend, pool) = fixed(8).await;
    backend.plan_for_existing(Call::Check, Act::Fail);
    saturate(&pool, 30, ms(1_300)).await;
    assert_eq!(backend.calls(Call::Destroy), 8);
    finish(pool, &backend, 8).await;
}

#[tokio::test(start_paused = true)]
async fn an_item_that_is_reset_after_every_loan_is_checked_too() {
    let (backend, pool) = fixed(1).await;
    backend.plan_for_existing(Call::Check, Act::Fail);
    for _ in 0..25 {
        pool.acquire().await.unwrap().dirty = true;
        sleep(ms(50)).await;
    }
    assert_eq!(pool.acquire().await.unwrap().id, 2);
}

#[tokio::test(start_paused = true)]
async fn the_interval_can_be_set_and_by_default_is_no_shorter_than_check_after_idle() {
    for (interval, idle, checks) in [
        (None, ms(500), 9..=10),
        (Some(ms(200)), ms(500), 40..=50),
        (Some(Duration::MAX), ms(500), 0..=0),
        (None, secs(4), 2..=2),
        (None, Duration::MAX, 0..=0),
        (Some(secs(3)), Duration::MAX, 3..=3),
    ] {
        let backend = Backend::new();
        let mut builder = backend.builder().capacity(1).check_after_idle(idle);
        if let Some(interval) = interval {
            builder = builder.check_interval(interval);
        }
        steady_requests(&warm(builder).await, 200).await;
        let made = backend.calls(Call::Check);
        assert!(checks.contains(&made), "{made} for {interval:?}, {idle:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn nobody_waits_for_a_slow_check_while_the_pool_has_another_item() {
    for capacity in [2, 4] {
        let (backend, pool) = fixed(capacity).await;
        backend.plan(Call::Check, Act::Take(ms(200)));
        let served = steady_requests(&pool, 200).await;
        assert!(
            served.iter().all(|(_, waited)| waited.is_zero()),
            "{served:?}"
        );
        assert!(backend.calls(Call::Check) >= 8);
    }
}

#[tokio::test(start_paused = true)]
async fn slow_checks_take_one_item_at_a_time_and_little_of_a_saturated_pool() {
    for (capacity, check) in [(1, ms(5)), (1, ms(400)), (4, ms(400))] {
        let (backend, pool) = fixed(capacity).await;
        backend.plan(Call::Check, Act::Take(check));
        let loans = saturate(&pool, capacity + 2, secs(60)).await;
        assert!(loans >= capacity * 6_000 * 97 / 100, "{loans} loans");
        assert!(backend.calls(Call::Check) >= capacity * 3);
        assert_eq!(backend.take_most_at_once(Call::Check), 1);
    }
}

/// Whether a return took the only item out of the pool, for each of five loans of two seconds.
async fn taken_on_return(pool: Pool<()>) -> Vec<bool> {
    let mut taken = Vec::new();
    for _ in 0..5 {
        let lease = pool.acquire().await.unwrap();
        sleep(secs(2)).await;
        drop(lease);
        taken.push(pool.status().in_upkeep == 1);
    }
    taken
}

#[tokio::test(start_paused = true)]
async fn a_pool_without_a_check_keeps_its_items_in_service() {
    struct Plain;
    struct Wrapper(Plain);

    #[async_trait]
    impl Manager for Plain {
        type Item = ();

        async fn create(&self) -> Result<(), BoxError> {
            Ok(())
        }
    }

    #[async_trait]
    impl Manager for Wrapper {
        type Item = ();

        async fn create(&self) -> Result<(), BoxError> {
            Ok(())
        }

        async fn check(&self, item: &mut ()) -> Result<(), BoxError> {
            self.0.check(item).await
        }
    }

    let builder = || Pool::builder("test").capacity(1);
    let factory = builder().factory(|| Plain.create()).build().unwrap();
    assert_eq!(taken_on_return(factory).await, [false; 5]);
    // It takes one call to learn that a manager has no check.
    let plain = builder().manager(Plain).build().unwrap();
    assert_eq!(taken_on_return(plain).await[1..], [false; 4]);
    let wrapper = builder().manager(Wrapper(Plain)).build().unwrap();
    assert_eq!(taken_on_return(wrapper).await, [true; 5]);
}

#[test]
fn checks_go_on_after_one_has_ended_with_its_runtime() {
    let (backend, pool) = paused_runtime().block_on(async {
        let (backend, pool) = fixed(1).await;
        backend.plan(Call::Check, Act::Hang);
        let lease = pool.acquire().await.unwrap();
        sleep(secs(2)).await;
        drop(lease);
        run_others().await;
        assert_eq!(backend.under_way(Call::Check), 1);
        (backend, pool)
    });
    backend.heal();
    paused_runtime().block_on(steady_requests(&pool, 50));
    assert_eq!(backend.calls(Call::Check), 3);
}
