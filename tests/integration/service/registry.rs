//! Look-up, warm-up and closing of many pools.

use std::convert::Infallible;
use std::time::Duration;

use futures_util::FutureExt;
use ringpool::{Budget, Pool, Registry, RegistryError};
use tokio::time::{Instant, sleep};

use crate::backend::Backend;
use crate::tenants::tenants;

const SECOND: Duration = Duration::from_secs(1);

/// Gives each name a pool of two items.
fn registry_of(pools: &[(&str, &Backend)]) -> Registry {
    let registry = Registry::new();
    for (name, backend) in pools {
        let pool = backend.builder(name).capacity(2).build().unwrap();
        registry.register(&pool).unwrap();
    }
    registry
}

#[tokio::test(start_paused = true)]
async fn pools_of_different_types_are_found_through_any_clone() {
    let registry = registry_of(&[("numbers", &Backend::default())]);
    let clone = registry.clone();
    let texts = Pool::builder("texts").factory(|| async { Ok::<_, Infallible>(String::new()) });
    let texts = texts.capacity(1).build().unwrap();
    registry.register(&texts).unwrap();
    texts.acquire().await.unwrap().push_str("the same pool");

    let found = clone.get::<String>("texts").unwrap();
    assert_eq!(*found.acquire().await.unwrap(), "the same pool");
    assert_eq!(clone.get::<usize>("numbers").unwrap().name(), "numbers");
    assert_eq!(clone.statuses()["texts"].acquired, 2);
}

#[test]
fn a_duplicate_name_is_refused_and_the_first_pool_stays() {
    let registry = registry_of(&[("db", &Backend::default())]);
    let second = Backend::default().builder("db").capacity(9).build();
    let error = registry.register(&second.unwrap()).unwrap_err();
    assert_eq!(
        error.to_string(),
        r#"a pool named "db" is already registered"#
    );
    assert_eq!(registry.statuses()["db"].target, 2);
}

#[test]
fn an_unknown_name_or_a_wrong_type_is_explained() {
    let backend = Backend::default();
    let registry = registry_of(&[("mq", &backend), ("db", &backend)]);
    let unknown = r#"no pool is named "DB"; the registered names are ["db", "mq"]"#;
    assert_eq!(
        registry.get::<usize>("DB").unwrap_err().to_string(),
        unknown
    );
    assert_eq!(registry.remove("DB").unwrap_err().to_string(), unknown);
    assert_eq!(
        registry.get::<u8>("db").unwrap_err().to_string(),
        r#"pool "db" holds `usize`, not `u8`"#
    );
}

#[tokio::test(start_paused = true)]
async fn removing_a_pool_frees_its_name_and_its_items() {
    let backend = Backend::default();
    let registry = registry_of(&[("db", &backend)]);
    registry.warmup(SECOND).await.unwrap();
    registry.remove("db").unwrap();
    sleep(SECOND).await;
    assert_eq!(backend.state().live, 0);
    let successor = backend.builder("db").build().unwrap();
    registry.register(&successor).unwrap();
}

#[tokio::test(start_paused = true)]
async fn pools_warm_up_in_parallel() {
    let backend = Backend::default();
    backend.state().create_time = SECOND;
    let registry = registry_of(&[("a", &backend), ("b", &backend), ("c", &backend)]);
    assert!(!registry.is_ready());

    let start = Instant::now();
    let warming = registry.clone();
    let warming = tokio::spawn(async move { warming.warmup(Duration::MAX).await });
    warming.await.unwrap().unwrap();
    assert_eq!(start.elapsed().as_secs(), 1);
    assert_eq!(backend.state().live, 6);
    assert!(registry.is_ready());
}

#[tokio::test(start_paused = true)]
async fn a_failed_warm_up_names_each_failure_at_the_deadline_and_can_be_retried() {
    let (fine, down, slow) = (
        Backend::default(),
        Backend::down("refused"),
        Backend::default(),
    );
    slow.state().create_time = 10 * SECOND;
    let registry = registry_of(&[("slow", &slow), ("fine", &fine), ("down", &down)]);

    let start = Instant::now();
    let error = registry.warmup(3 * SECOND).await.unwrap_err();
    assert_eq!(start.elapsed().as_secs(), 3);
    assert!(matches!(&error, RegistryError::Warmup { failures, .. } if failures.len() == 2));
    let text = error.to_string();
    for part in [r#"pool "down""#, "refused", r#"pool "slow""#, "0 of 2"] {
        assert!(text.contains(part), "{text}");
    }
    assert!(!text.contains("fine"), "{text}");
    assert_eq!(fine.state().live, 2);
    assert!(!registry.is_ready());

    down.state().outage = None;
    registry.warmup(20 * SECOND).await.unwrap();
    assert_eq!((down.state().live, slow.state().live), (2, 2));
}

#[tokio::test(start_paused = true)]
async fn a_pools_own_shorter_warm_up_timeout_holds() {
    let registry = Registry::new();
    let pool = Backend::down("refused")
        .builder("db")
        .warmup_timeout(SECOND);
    registry.register(&pool.build().unwrap()).unwrap();
    let start = Instant::now();
    registry.warmup(60 * SECOND).await.unwrap_err();
    assert_eq!(start.elapsed().as_secs(), 1);
}

#[tokio::test(start_paused = true)]
async fn closing_waits_for_leases_without_holding_up_other_pools() {
    let (busy, quiet) = (Backend::default(), Backend::default());
    let registry = registry_of(&[("busy", &busy), ("quiet", &quiet)]);
    registry.warmup(SECOND).await.unwrap();
    let lease = registry
        .get::<usize>("busy")
        .unwrap()
        .try_acquire()
        .unwrap();

    let closing = registry.clone();
    let closing = tokio::spawn(async move { closing.close().await });
    sleep(SECOND).await;
    assert_eq!((busy.state().live, quiet.state().live), (1, 0));
    assert!(!closing.is_finished() && !registry.is_ready());

    drop(lease);
    closing.await.unwrap();
    assert_eq!(busy.state().live, 0);
    let error = registry.warmup(SECOND).await.unwrap_err().to_string();
    assert!(error.contains(r#"pool "quiet" is closed"#), "{error}");
}

#[tokio::test(start_paused = true)]
async fn a_close_that_is_polled_once_closes_every_pool() {
    let backend = Backend::default();
    backend.state().destroy_time = SECOND / 10;
    let registry = registry_of(&[("a", &backend), ("b", &backend)]);
    registry.warmup(SECOND).await.unwrap();
    assert!(registry.close().now_or_never().is_none());
    sleep(SECOND).await;
    assert_eq!(backend.state().live, 0);
}

#[test]
fn an_empty_registry_is_ready() {
    assert!(Registry::new().is_ready());
}

#[tokio::test(start_paused = true)]
async fn a_keyed_pool_is_one_entry_that_is_ready_at_once_and_closes_with_the_rest() {
    let registry = registry_of(&[("db", &Backend::default())]);
    let (budget, keyed) = (Budget::new(10), "tenants");
    registry.register_keyed(&tenants(&budget)).unwrap();
    assert!(registry.register_keyed(&tenants(&budget)).is_err());
    registry.warmup(SECOND).await.unwrap();
    assert!(registry.is_ready());

    let tenants = registry.get_keyed::<String, usize>(keyed).unwrap();
    for key in 0..100 {
        drop(tenants.acquire(&key.to_string()).await.unwrap());
    }
    let statuses = registry.statuses();
    assert_eq!((statuses.len(), statuses[keyed].acquired), (2, 100));
    for error in [
        registry.get::<usize>(keyed).unwrap_err(),
        registry.get_keyed::<u8, usize>(keyed).unwrap_err(),
        registry.get_keyed::<String, usize>("db").unwrap_err(),
    ] {
        assert!(matches!(error, RegistryError::WrongType { .. }));
        assert!(error.to_string().contains("KeyedPool<"), "{error}");
    }

    registry.close().await;
    assert!(!registry.is_ready() && registry.warmup(SECOND).await.is_err());
    assert_eq!(budget.status().in_use, 0);
}
