//! Managers that have an item checked before every loan.

use std::time::Duration;

use futures_util::future::join_all;
use ringpool::{BoxError, Builder, Inspection, Lease, Manager, Pool, async_trait};
use tokio::time::{Instant, sleep, timeout};

use crate::backend::{Act, Backend, Call, Item};
use crate::support::*;

fn strict(capacity: usize) -> (Backend, Builder<Item>) {
    let backend = Backend::new();
    backend.books().check_before_acquire = true;
    let builder = backend.builder().capacity(capacity);
    (backend, builder)
}

#[tokio::test(start_paused = true)]
async fn each_loan_costs_one_check_whatever_check_after_idle_says() {
    let (backend, builder) = strict(3);
    let pool = warm(builder.check_after_idle(Duration::MAX)).await;
    for loans in 1..=20 {
        let lease = pool.acquire().await.unwrap();
        sleep(ms(300)).await;
        drop(lease);
        run_others().await;
        assert_eq!(backend.calls(Call::Check), loans);
    }
    finish(pool, &backend, 3).await;
}

#[tokio::test(start_paused = true)]
async fn an_item_that_died_a_moment_ago_is_not_lent() {
    let (backend, builder) = strict(3);
    let pool = warm(builder).await;
    drop(hold(&pool, 3).await);
    backend.plan_for_existing(Call::Check, Act::Fail);
    assert!(hold(&pool, 3).await.iter().all(|lease| lease.id > 3));
    finish(pool, &backend, 3).await;
}

#[tokio::test(start_paused = true)]
async fn waiters_are_served_in_order_with_a_check_between_any_two_loans() {
    for dirty in [false, true] {
        let (backend, builder) = strict(1);
        backend.plan(Call::Check, Act::Take(ms(3)));
        let (pool, served) = (warm(builder).await, Journal::new());
        let began = Instant::now();
        let callers = (1..=20).map(async |caller| {
            let mut lease = pool.acquire().await.unwrap();
            served.push((caller, lease.checks));
            lease.dirty = dirty;
            sleep(ms(2)).await;
        });
        join_all(callers).await;
        assert_eq!(served.entries(), Vec::from_iter((1..=20).map(|n| (n, n))));
        assert_eq!(began.elapsed(), ms(100));
        finish(pool, &backend, 1).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_check_for_a_caller_who_left_does_not_count_for_a_later_one() {
    let (backend, builder) = strict(1);
    backend.plan(Call::Check, Act::Take(ms(10)));
    let pool = warm(builder).await;
    assert!(timeout(ms(5), pool.acquire()).await.is_err());
    sleep(ms(100)).await;
    assert_eq!(backend.calls(Call::Check), 1);
    assert_eq!(pool.acquire().await.unwrap().checks, 2);
}

#[tokio::test(start_paused = true)]
async fn a_heartbeat_is_no_substitute_for_the_check() {
    let (_backend, builder) = strict(1);
    let beat = async |_item| {
        sleep(ms(100)).await;
        Ok::<_, BoxError>(())
    };
    let pool = warm(builder.heartbeat(secs(1), beat)).await;
    sleep(ms(1_050)).await;
    assert_eq!(pool.acquire().await.unwrap().checks, 1);
}

#[tokio::test(start_paused = true)]
async fn try_acquire_never_lends_an_item_unchecked_since_its_last_loan() {
    let (backend, builder) = strict(1);
    let pool = warm(builder).await;
    for checks in 0..3 {
        assert_eq!(pool.try_acquire().unwrap().checks, checks);
        assert!(pool.try_acquire().is_none());
        run_others().await;
    }
    finish(pool, &backend, 1).await;
}

#[tokio::test(start_paused = true)]
async fn waiting_for_checks_does_not_make_a_pool_grow() {
    for sizing in Sizing::ALL {
        let (backend, _) = strict(1);
        backend.plan(Call::Check, Act::Take(ms(2)));
        let pool = warm(sizing.builder(&backend, [2, 2, 20])).await;
        for _ in 0..500 {
            let _lease = pool.acquire().await.unwrap();
            sleep(ms(10)).await;
        }
        assert_eq!(backend.created(), 2, "{sizing:?}");
    }
}

/// Checks on another task, which a timeout cannot cancel, as a manager of blocking clients does.
struct Offloading(Backend, Journal<(u64, bool)>);

#[async_trait]
impl Manager for Offloading {
    type Item = Item;

    async fn create(&self) -> Result<Item, BoxError> {
        self.0.create().await
    }

    fn check_before_acquire(&self) -> bool {
        true
    }

    async fn check_owned(&self, mut item: Inspection<Item>) -> Result<(), BoxError> {
        let created = Inspection::created_at(&item);
        let was_checked = Inspection::checked_at(&item).is_some_and(|at| at >= created);
        self.1.push((Inspection::loans(&item), was_checked));
        let backend = self.0.clone();
        tokio::spawn(async move { backend.check(&mut item).await }).await?
    }

    async fn destroy(&self, item: Item) {
        self.0.destroy(item).await;
    }

    fn on_detach(&self, item: &mut Item) {
        item.id += 100;
    }
}

async fn offloading(capacity: usize) -> (Backend, Journal<(u64, bool)>, Pool<Item>) {
    let (backend, seen) = (Backend::new(), Journal::new());
    let builder = repeatable("test").manager(Offloading(backend.clone(), seen.clone()));
    (backend, seen, warm(builder.capacity(capacity)).await)
}

#[tokio::test(start_paused = true)]
async fn a_manager_is_told_an_items_history_and_that_it_is_detached() {
    let (_backend, seen, pool) = offloading(1).await;
    for _ in 0..2 {
        drop(pool.acquire().await.unwrap());
    }
    assert_eq!(Lease::detach(pool.acquire().await.unwrap()).id, 101);
    assert_eq!(seen.entries(), [(0, false), (1, true), (2, true)]);
}

#[tokio::test(start_paused = true)]
async fn a_check_that_cannot_be_cancelled_holds_up_only_its_own_item() {
    let (backend, _, pool) = offloading(2).await;
    backend.plan(Call::Check, Act::Take(secs(30)));
    let first = spawn_acquire(&pool);
    run_others().await;
    backend.heal();
    assert_eq!(Lease::elapsed(&first.await.unwrap().unwrap()), secs(1));
    assert_eq!(Lease::elapsed(&pool.acquire().await.unwrap()), secs(0));
    assert_eq!((backend.live(), backend.calls(Call::Destroy)), (2, 0));
    sleep(secs(30)).await;
    assert_eq!(backend.calls(Call::Destroy), 1);
    finish(pool, &backend, 2).await;
}
