//! `shed_after`: who is refused, and who is not.

use std::time::Duration;

use ringpool::{AcquireError, Builder, Pool};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use crate::backend::{Act, Backend, Call, Item};
use crate::support::*;

const LIMIT: Duration = ms(100);
const HOLD: Duration = ms(40);

/// A caller's place in the order of arrival, when its wait ended, how long it was, and its error.
struct Wait {
    place: u32,
    ended: Instant,
    took: Duration,
    error: Option<AcquireError>,
}

async fn shedding(builder: Builder<Item>) -> Pool<Item> {
    warm(builder.shed_after(LIMIT)).await
}

/// Sends `count` callers, one after each `gap`, who hold an item for `HOLD`. Returns after the last.
async fn send(pool: &Pool<Item>, count: u32, gap: Duration) -> JoinSet<Wait> {
    let mut callers = JoinSet::new();
    for place in 0..count {
        let pool = pool.clone();
        callers.spawn(async move {
            let began = Instant::now();
            let lease = pool.acquire().await;
            let (ended, took) = (Instant::now(), began.elapsed());
            sleep(HOLD).await;
            Wait {
                place,
                ended,
                took,
                error: lease.err(),
            }
        });
        if !gap.is_zero() {
            sleep(gap).await;
        }
    }
    callers
}

async fn refused(callers: JoinSet<Wait>) -> usize {
    let waits = callers.join_all().await;
    waits.iter().filter(|wait| wait.error.is_some()).count()
}

#[tokio::test(start_paused = true)]
async fn an_overload_is_refused_at_the_limit_and_the_rest_are_served_in_order() {
    for sizing in Sizing::ALL {
        let backend = Backend::new();
        let pool = shedding(sizing.builder(&backend, [4, 4, 4])).await;
        let start = Instant::now();
        let callers = send(&pool, 2500, ms(4)).await;
        assert!(pool.status().shedding);
        let mut waits = callers.join_all().await;
        waits.sort_by_key(|wait| wait.place);
        let (served, refused): (Vec<_>, Vec<_>) = waits.iter().partition(|it| it.error.is_none());

        assert!(served.len() >= 1000 && served.is_sorted_by_key(|wait| wait.ended));
        assert!(
            refused
                .iter()
                .all(|wait| wait.took >= LIMIT && wait.ended >= start + secs(1))
        );
        let mut late = waits.iter().filter(|wait| wait.ended > start + secs(2));
        assert!(late.all(|wait| wait.took <= LIMIT + ms(20)));
        let error = refused[0].error.as_ref().unwrap();
        assert!(error.is_overloaded() && error.to_string().ends_with("`shed_after` (100ms)"));
        let status = pool.status();
        assert_eq!(
            (status.overloads, status.timeouts),
            (refused.len() as u64, 0)
        );
        finish(pool, &backend, 4).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_burst_gets_the_whole_timeout_even_with_traffic_behind_it() {
    let pool = shedding(Backend::new().builder().capacity(4)).await;
    let burst = send(&pool, 300, Duration::ZERO).await;
    let traffic = send(&pool, 400, ms(20)).await;
    let longest = burst.join_all().await.iter().map(|wait| wait.took).max();
    assert!(longest > Some(ms(2900)));
    assert_eq!((refused(traffic).await, pool.status().overloads), (0, 0));
}

#[tokio::test(start_paused = true)]
async fn half_a_second_at_five_times_the_capacity_is_a_burst() {
    let pool = shedding(Backend::new().builder().capacity(4)).await;
    let burst = send(&pool, 250, ms(2)).await;
    let traffic = send(&pool, 400, ms(20)).await;
    assert_eq!((refused(burst).await, refused(traffic).await), (0, 0));
}

#[tokio::test(start_paused = true)]
async fn nobody_is_refused_while_the_pool_grows() {
    let backend = Backend::new();
    let builder = backend.builder().min_capacity(1).max_capacity(16);
    let pool = shedding(builder.create_concurrency(1)).await;
    backend.plan(Call::Create, Act::Take(ms(400)));
    let waits = send(&pool, 2000, ms(5)).await.join_all().await;
    assert!(waits.iter().any(|wait| wait.took > secs(1)));
    assert_eq!(pool.status().overloads, 0);
}

#[tokio::test(start_paused = true)]
async fn a_pool_that_is_refused_more_items_sheds_below_its_maximum() {
    let backend = Backend::new();
    let pool = shedding(backend.builder().min_capacity(4).max_capacity(16)).await;
    backend.plan(Call::Create, Act::Fail);
    assert!(refused(send(&pool, 1000, ms(4)).await).await > 400);
    assert_eq!(pool.status().timeouts, 0);
}

#[tokio::test(start_paused = true)]
async fn a_backend_that_is_down_gives_timeouts_that_name_the_cause() {
    let backend = Backend::new();
    let pool = shedding(backend.builder().min_capacity(0).max_capacity(4)).await;
    backend.plan(Call::Create, Act::Fail);
    for wait in send(&pool, 1000, ms(4)).await.join_all().await {
        assert!(std::error::Error::source(&wait.error.unwrap()).is_some());
    }
}

#[tokio::test(start_paused = true)]
async fn a_second_after_an_overload_a_burst_is_served_again() {
    let pool = shedding(Backend::new().builder().capacity(4)).await;
    let overload = send(&pool, 1000, ms(4)).await;
    sleep(secs(1)).await;
    assert!(!pool.status().shedding);
    assert_eq!(refused(send(&pool, 200, Duration::ZERO).await).await, 0);
    assert!(refused(overload).await > 0);
}

#[tokio::test(start_paused = true)]
async fn it_is_off_by_default() {
    let (_, pool) = fixed(4).await;
    assert_eq!(refused(send(&pool, 700, ms(4)).await).await, 0);
}
