//! What hooks are told.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use ringpool::{Event, Lease, Operation, Pool, Retirement, Scale};
use tokio::time::sleep;

use crate::backend::{Act, Backend, Call, Item, Refused};
use crate::support::*;

fn leaks(events: &Journal<Event>) -> Vec<(&'static str, u32, Duration)> {
    events.pick(|event| match event {
        Event::LeakSuspected {
            acquired_at, held, ..
        } => Some((acquired_at.file(), acquired_at.line(), held)),
        _ => None,
    })
}

#[tokio::test(start_paused = true)]
async fn events_tell_a_pools_life_in_order() {
    let (backend, events) = (Backend::new(), Journal::new());
    backend.plan(Call::Create, Act::Take(ms(7)));
    let builder = Sizing::Manual.builder(&backend, [1, 1, 2]);
    let pool = warm(builder.on_event(events.hook())).await;
    pool.switch_to(Scale::Max).unwrap();
    pool.settled().await;
    finish(pool, &backend, 2).await;

    let mut told = events.pick(|event| Some(event.to_string()));
    told.retain(|text| !text.starts_with("acquires failed"));
    let expected = [
        "created an item in 7.0ms",
        "warmed up",
        "target 1 -> 2: switched on request",
        "created an item in 7.0ms",
        "destroyed an item: the pool closed",
        "destroyed an item: the pool closed",
        "closed",
    ];
    assert_eq!(told, expected);
}

#[tokio::test(start_paused = true)]
async fn each_destroyed_item_comes_with_its_reason() {
    use Retirement::*;
    let (backend, events) = (Backend::new(), Journal::new());
    let builder = Sizing::Manual.builder(&backend, [1, 2, 2]);
    let pool = warm(builder.max_lifetime(secs(60)).on_event(events.hook())).await;
    pool.switch_to(Scale::Min).unwrap();
    pool.settled().await;
    Lease::invalidate(pool.acquire().await.unwrap());
    pool.acquire().await.unwrap().broken = true;
    for act in [Act::Fail, Act::Hang] {
        let mut lease = pool.acquire().await.unwrap();
        backend.plan(Call::Reset, act);
        lease.dirty = true;
    }
    sleep(secs(70)).await;

    let reasons = events.pick(|event| match event {
        Event::Destroyed { reason, .. } => Some(reason),
        _ => None,
    });
    let expected = [
        Surplus,
        Invalidated,
        Broken,
        Unhealthy,
        Unresponsive,
        Expired,
    ];
    assert_eq!(reasons, expected);
    finish(pool, &backend, 2).await;
}

#[tokio::test(start_paused = true)]
async fn on_error_gets_the_managers_own_error() {
    for (call, operation) in [
        (Call::Create, Operation::Create),
        (Call::Check, Operation::Check),
        (Call::Reset, Operation::Reset),
    ] {
        let (backend, failures) = (Backend::new(), Journal::new());
        backend.plan(call, Act::Fail);
        let builder = backend.builder().capacity(1).on_error(failures.hook());
        let pool = builder.check_after_idle(ms(0)).build().unwrap();
        for _ in 0..2 {
            let _ = pool.acquire().await.map(|mut lease| lease.dirty = true);
            run_others().await;
        }
        let first = &failures.entries()[0];
        assert_eq!(first.operation(), operation);
        assert_eq!(first.cause().downcast_ref(), Some(&Refused(call)));
        finish(pool, &backend, 1).await;
    }
}

#[tokio::test(start_paused = true)]
async fn failed_acquires_are_summed_into_one_event_a_second() {
    let (backend, events) = (Backend::new(), Journal::new());
    let pool = warm(backend.builder().capacity(1).on_event(events.hook())).await;
    let held = pool.acquire().await.unwrap();
    for _ in 0..300 {
        assert!(pool.acquire_timeout(ms(10)).await.is_err());
    }
    sleep(secs(2)).await;
    let sums = events.pick(|event| match event {
        Event::AcquiresFailed { timeouts, .. } => Some(timeouts),
        _ => None,
    });
    assert!(
        sums.len() <= 4 && sums.iter().sum::<u64>() == 300,
        "{sums:?}"
    );
    drop(held);
    finish(pool, &backend, 1).await;
}

#[tokio::test(start_paused = true)]
async fn a_hook_may_use_its_own_pool() {
    let (backend, sizes) = (Backend::new(), Journal::new());
    let slot = Arc::new(OnceLock::<Pool<Item>>::new());
    let (own_pool, note) = (Arc::downgrade(&slot), sizes.hook());
    let builder = Sizing::Manual.builder(&backend, [1, 1, 3]);
    let builder = builder.on_event(move |event| {
        if let Some(pool) = own_pool.upgrade().as_deref().and_then(OnceLock::get) {
            drop(pool.try_acquire());
            note(&pool.status().size);
            if matches!(event, Event::Warm) {
                pool.switch_to(Scale::Max).unwrap();
            }
        }
    });
    let pool = slot.get_or_init(|| builder.build().unwrap()).clone();
    assert_lends_exactly(&pool, 3).await;
    assert_eq!(sizes.entries().last(), Some(&3));
    finish(pool, &backend, 3).await;
}

#[tokio::test(start_paused = true)]
async fn a_lease_held_too_long_is_reported_once_with_the_line_that_acquired_it() {
    let (backend, events) = (Backend::new(), Journal::new());
    let builder = backend.builder().capacity(4).leak_warning(secs(10));
    let pool = warm(builder.on_event(events.hook())).await;
    let first_line = line!() + 2;
    let held = [
        pool.acquire().await.unwrap(),
        pool.acquire_timeout(secs(1)).await.unwrap(),
        pool.try_acquire().unwrap(),
        pool.acquire_blocking().unwrap(),
    ];
    sleep(secs(10)).await;
    assert_eq!(leaks(&events), []);
    sleep(secs(60)).await;

    let mut reported = leaks(&events);
    reported.sort();
    assert_eq!(reported.len(), 4);
    for ((file, line, held), expected_line) in reported.into_iter().zip(first_line..) {
        assert_eq!((file, line), (file!(), expected_line));
        assert!((secs(10)..secs(11)).contains(&held), "{held:?}");
    }
    drop(held);
    finish(pool, &backend, 4).await;
}

#[tokio::test(start_paused = true)]
async fn a_lease_that_ends_in_time_is_no_leak_however_it_ends() {
    let (backend, events) = (Backend::new(), Journal::new());
    let builder = backend.builder().capacity(3).leak_warning(secs(10));
    let pool = warm(builder.on_event(events.hook())).await;
    sleep(secs(100)).await;
    let [returned, invalidated, detached] = hold(&pool, 3).await.try_into().unwrap();
    sleep(secs(10)).await;
    drop((returned, Lease::detach(detached)));
    Lease::invalidate(invalidated);
    sleep(secs(60)).await;
    assert_eq!(leaks(&events), []);
    assert_whole(&pool, &backend, 3).await;
}

#[tokio::test(start_paused = true)]
async fn a_lease_that_holds_up_close_is_reported() {
    let (backend, events) = (Backend::new(), Journal::new());
    let builder = backend.builder().leak_warning(secs(10));
    let pool = warm(builder.on_event(events.hook())).await;
    let _held = pool.acquire().await.unwrap();
    assert!(tokio::time::timeout(secs(11), pool.close()).await.is_err());
    assert_eq!(leaks(&events).len(), 1);
}
