//! Keys that share a budget.

use ringpool::Budget;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use super::*;
use crate::backend::{Act, Call};
use crate::support::{ms, run_others, secs};

fn on_budget(tenants: &Tenants, builder: KeyedBuilder<String, Item>, budget: &Budget) -> Keyed {
    let (tenants, budget) = (tenants.clone(), budget.clone());
    let configure = move |key: &String| Ok(tenants.builder(key).max_capacity(10).budget(&budget));
    builder.build(configure).unwrap()
}

#[tokio::test(start_paused = true)]
async fn skewed_traffic_over_many_keys_stays_within_the_budget_with_no_timeout() {
    let (backend, budget) = (Backend::new(), Budget::new(10));
    backend.plan(Call::Create, Act::Take(ms(5)));
    let (source, cap) = (backend.clone(), budget.clone());
    let keyed = KeyedPool::builder("tenants").max_keys(100);
    let keyed = keyed.build(move |_: &u32| Ok(source.builder().min_capacity(0).budget(&cap)));
    let (keyed, mut clients) = (keyed.unwrap(), JoinSet::new());
    for seed in 0..30 {
        let (keyed, mut random) = (keyed.clone(), fastrand::Rng::with_seed(seed));
        clients.spawn(async move {
            for _ in 0..40 {
                let key = 1000_f64.powf(random.f64()) as u32;
                let _lease = keyed.acquire_timeout(&key, secs(1)).await.unwrap();
                sleep(ms(2)).await;
            }
        });
    }
    clients.join_all().await;
    assert_eq!(backend.books().most_live, 10);

    keyed.close().await;
    backend.assert_each_item_destroyed_once(0);
    let left = budget.status();
    assert_eq!((left.in_use, left.pools, left.callers_waiting), (0, 0, 0));
}

#[tokio::test(start_paused = true)]
async fn capacity_reaches_another_keys_waiter_however_it_is_freed() {
    let ways: [fn(&Keyed, Lease<Item>); 4] = [
        |_, lease| drop(lease),
        |_, lease| Lease::invalidate(lease),
        |_, lease| drop(Lease::detach(lease)),
        |keyed, _lease| drop(keyed.remove("first")),
    ];
    for free in ways {
        let keyed = on_budget(&Tenants::new(), named(), &Budget::new(1));
        let lease = keyed.acquire("first").await.unwrap();
        let waiter = spawn_acquire(&keyed, "second");
        sleep(secs(3)).await;
        assert!(!waiter.is_finished() && keyed.status().waits_for_budget);

        let freed = Instant::now();
        free(&keyed, lease);
        let _lease = waiter.await.unwrap().unwrap();
        assert!(freed.elapsed() <= ms(1), "{:?}", freed.elapsed());
    }
}

#[tokio::test(start_paused = true)]
async fn a_backend_that_hangs_or_fails_does_not_take_the_budget_from_other_keys() {
    for act in [Act::Hang, Act::Fail] {
        let tenants = Tenants::new();
        let keyed = on_budget(&tenants, named(), &Budget::new(8));
        tenants.backend("sick").plan(Call::Create, act);
        let _sick = [(); 50].map(|()| spawn_acquire(&keyed, "sick"));
        for key in 0..40 {
            sleep(ms(100)).await;
            let began = Instant::now();
            use_once(&keyed, &format!("well-{}", key % 10)).await;
            assert!(began.elapsed() <= ms(1), "{act:?}: {:?}", began.elapsed());
        }
    }
}

#[tokio::test(start_paused = true)]
async fn an_evicted_keys_minimum_is_there_for_the_key_that_takes_its_place() {
    let (tenants, budget) = (Tenants::new(), Budget::new(2));
    let reserving = |max_keys| {
        let (tenants, budget) = (tenants.clone(), budget.clone());
        let configure = move |key: &String| {
            Ok(tenants
                .builder(key)
                .capacity(1)
                .min_capacity(1)
                .budget(&budget))
        };
        named().max_keys(max_keys).build(configure).unwrap()
    };
    let keyed = reserving(2);
    for key in ["a", "b", "c", "d"] {
        use_once(&keyed, key).await;
    }
    run_others().await;

    let error = reserving(1).acquire("e").await.unwrap_err();
    assert!(error.to_string().contains("`min_capacity` is 1"), "{error}");
}

#[tokio::test(start_paused = true)]
async fn a_busy_key_grows_into_the_idle_items_of_keys_that_are_seldom_used() {
    let keyed = on_budget(&Tenants::new(), named(), &Budget::new(20));
    let mut clients = JoinSet::new();
    let seldom = (0..19).map(|key| (format!("seldom-{key}"), ms(10), secs(1)));
    let busy = (0..8).map(|_| ("busy".to_owned(), ms(100), ms(0)));
    for (turn, (key, held, pause)) in (0..).zip(seldom.chain(busy)) {
        let keyed = keyed.clone();
        clients.spawn(async move {
            sleep(ms(50 * turn)).await;
            loop {
                let lease = keyed.acquire(&key).await.unwrap();
                sleep(held).await;
                drop(lease);
                sleep(pause).await;
            }
        });
    }
    sleep(secs(6)).await;
    let busy = keyed.key_status("busy").unwrap();
    assert_eq!((busy.size, busy.waits_for_budget), (8, false));
    assert!(clients.try_join_next().is_none());
}
