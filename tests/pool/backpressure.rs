//! A backend that asks its clients to hold off.

use ringpool::{Event, Lease};
use tokio::time::{sleep, timeout};

use crate::backend::{Act, Backend, Call};
use crate::support::*;

const ALARM: &str = "low on memory";

#[tokio::test(start_paused = true)]
async fn nothing_is_created_under_backpressure_and_everyone_is_told_why() {
    for sizing in Sizing::ALL {
        let (backend, events) = (Backend::new(), Journal::new());
        let pool = warm(sizing.builder(&backend, [2, 2, 6]).on_event(events.hook())).await;
        let [held, lost] = hold(&pool, 2).await.try_into().unwrap();
        backend.books().backpressure = Some(ALARM.into());
        Lease::invalidate(lost);

        let error = pool.acquire().await.unwrap_err().to_string();
        assert!(error.ends_with(ALARM), "{error}");
        assert_eq!(pool.status().backpressure.as_deref(), Some(ALARM));
        assert_eq!((backend.calls(Call::Create), pool.status().target), (2, 2));
        drop(held);
        assert_eq!(pool.acquire().await.unwrap().id, 1);

        finish(pool, &backend, 6).await;
        let told = events.pick(|event| match event {
            Event::BackpressureBegan { reason, .. } => Some(Some(reason)),
            Event::BackpressureEnded => Some(None),
            _ => None,
        });
        assert_eq!(told, [Some(ALARM.into()), None]);
    }
}

#[tokio::test(start_paused = true)]
async fn the_size_is_kept_under_backpressure_and_follows_use_afterwards() {
    for sizing in [Sizing::Adaptive, Sizing::AcquireFault] {
        let backend = Backend::new();
        let pool = warm(sizing.builder(&backend, [1, 5, 5]).scale_timer(10, secs(1))).await;
        backend.books().backpressure = Some(ALARM.into());
        sleep(secs(60)).await;
        assert_eq!(backend.live(), 5, "{sizing:?}");
        backend.heal();
        sleep(secs(3)).await;
        assert_eq!(backend.live(), 1, "{sizing:?}");
        finish(pool, &backend, 5).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_slow_reset_is_waited_for_under_backpressure_but_not_beyond_it() {
    for (act, next_id) in [(Act::Take(secs(20)), 1), (Act::Hang, 2)] {
        let (backend, pool) = fixed(1).await;
        backend.plan(Call::Reset, act);
        backend.books().backpressure = Some(ALARM.into());
        pool.acquire().await.unwrap().dirty = true;
        sleep(ms(19_500)).await;
        assert_eq!(backend.calls(Call::Destroy), 0);
        backend.heal();
        assert_eq!(pool.acquire().await.unwrap().id, next_id);
        finish(pool, &backend, 1).await;
    }
}

#[tokio::test(start_paused = true)]
async fn backpressure_does_not_hold_up_close() {
    let (backend, pool) = fixed(1).await;
    backend.plan(Call::Reset, Act::Hang);
    backend.books().backpressure = Some(ALARM.into());
    pool.acquire().await.unwrap().dirty = true;
    timeout(secs(2), pool.close()).await.unwrap();
    backend.assert_each_item_destroyed_once(0);
}
