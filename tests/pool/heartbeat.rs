//! Heartbeats and keepalives on idle items.

use std::time::Duration;

use ringpool::{Builder, Lease, Operation};
use tokio::time::sleep;

use crate::backend::{Act, Backend, Call, Item, Refused, blow_up};
use crate::support::*;

/// Gives each item the beat that `act` chooses for its id, and lists the ids.
fn beating(builder: Builder<Item>, act: fn(usize) -> Act) -> (Builder<Item>, Journal<usize>) {
    let beats = Journal::new();
    let note = beats.hook();
    let builder = builder.heartbeat(secs(10), move |item| {
        note(&item.id);
        async move {
            match act(item.id) {
                Act::Succeed => {}
                Act::Take(time) => sleep(time).await,
                Act::Fail | Act::FailInTurn(_) => return Err(Refused(Call::Check)),
                Act::Hang => std::future::pending().await,
                Act::Panic => blow_up(),
            }
            drop(item);
            Ok(())
        }
    });
    (builder, beats)
}

#[tokio::test(start_paused = true)]
async fn each_pulse_takes_the_idle_item_inspected_longest_ago() {
    let backend = Backend::new();
    let (builder, beats) = beating(backend.builder().capacity(3), |_| Act::Succeed);
    let pool = warm(builder).await;
    sleep(secs(75)).await;
    assert_eq!(beats.entries(), [1, 2, 3, 1, 2, 3, 1]);

    let held = hold(&pool, 3).await;
    sleep(secs(60)).await;
    assert_eq!(beats.entries().len(), 7, "a leased item had a beat");
    drop(held);
    finish(pool, &backend, 3).await;
}

#[tokio::test(start_paused = true)]
async fn a_beat_that_fails_hangs_or_panics_replaces_its_item() {
    let acts: [fn(usize) -> Act; 3] = [|_| Act::Fail, |_| Act::Hang, |_| Act::Panic];
    for act in acts {
        let (backend, failures) = (Backend::new(), Journal::new());
        let (builder, _) = beating(backend.builder().capacity(1), act);
        let pool = warm(builder.on_error(failures.hook())).await;
        sleep(secs(12)).await;
        assert_eq!((backend.created(), backend.calls(Call::Destroy)), (2, 1));
        let failed = failures.pick(|failure| Some(failure.operation()));
        assert_eq!(failed, [Operation::Heartbeat]);
        finish(pool, &backend, 1).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_failed_beat_does_not_upset_the_order_of_the_others() {
    let backend = Backend::new();
    let even_fail = |id| [Act::Fail, Act::Succeed][id % 2];
    let (builder, beats) = beating(backend.builder().capacity(4), even_fail);
    let pool = warm(builder).await;
    sleep(secs(45)).await;
    assert_eq!(beats.entries(), [1, 2, 3, 4]);
    finish(pool, &backend, 4).await;
}

#[tokio::test(start_paused = true)]
async fn an_item_that_the_beat_lets_go_of_is_not_lent_before_the_verdict() {
    let backend = Backend::new();
    let builder = backend.builder().capacity(1);
    let pool = warm(builder.heartbeat(secs(10), |item| async move {
        drop(item);
        sleep(ms(500)).await;
        Err(Refused(Call::Check))
    }))
    .await;
    sleep(ms(10_100)).await;
    assert!(pool.try_acquire().is_none());
    assert_eq!(pool.acquire().await.unwrap().id, 2);
    finish(pool, &backend, 1).await;
}

#[tokio::test(start_paused = true)]
async fn a_slow_beat_delays_nobody_while_another_item_is_idle() {
    let backend = Backend::new();
    let (builder, beats) = beating(backend.builder().capacity(2), |_| Act::Take(ms(900)));
    let pool = warm(builder).await;
    sleep(ms(10_100)).await;
    assert_eq!(beats.entries(), [1]);

    let lease = pool.acquire().await.unwrap();
    assert_eq!((lease.id, Lease::elapsed(&lease)), (2, Duration::ZERO));
    drop(lease);
    finish(pool, &backend, 2).await;
}

#[tokio::test(start_paused = true)]
async fn waiting_for_a_beat_to_end_does_not_grow_the_pool() {
    for sizing in [Sizing::Adaptive, Sizing::AcquireFault] {
        let backend = Backend::new();
        let (builder, _) = beating(sizing.builder(&backend, [1, 1, 5]), |_| Act::Take(ms(900)));
        let pool = warm(builder).await;
        sleep(ms(10_100)).await;
        assert_eq!(Lease::elapsed(&pool.acquire().await.unwrap()), ms(800));
        sleep(secs(1)).await;
        assert_eq!(backend.created(), 1, "{sizing:?}");
        finish(pool, &backend, 5).await;
    }
}

#[tokio::test(start_paused = true)]
async fn keepalive_runs_the_managers_check_and_one_failure_finds_every_dead_item() {
    let backend = Backend::new();
    let pool = warm(backend.builder().capacity(4).keepalive(secs(10))).await;
    sleep(secs(35)).await;
    assert_eq!(backend.calls(Call::Check), 3);

    backend.plan_for_existing(Call::Check, Act::Fail);
    sleep(secs(10)).await;
    assert_eq!((backend.created(), backend.live()), (8, 4));
    finish(pool, &backend, 4).await;
}

#[tokio::test(start_paused = true)]
async fn what_a_beat_leaves_behind_is_reset() {
    let backend = Backend::new();
    let builder = backend.builder().capacity(1);
    let builder = builder.heartbeat(secs(10), |mut item| async move {
        item.dirty = true;
        Ok::<_, Refused>(())
    });
    let pool = warm(builder).await;
    sleep(secs(11)).await;
    let item = pool.acquire().await.unwrap();
    assert_eq!(
        (item.id, item.dirty, backend.calls(Call::Reset)),
        (1, false, 1)
    );
}
