//! Removing one key, and closing them all.

use tokio::runtime::Handle;
use tokio::time::{Instant, sleep, timeout};

use super::*;
use crate::backend::{Act, Call};
use crate::support::{eventually, ms, paused_runtime, run_others, secs};

#[tokio::test(start_paused = true)]
async fn a_key_removed_in_use_keeps_its_leases_and_moves_its_waiters_to_a_new_pool() {
    let tenants = Tenants::new();
    let (keyed, backend) = (tenants.keyed(named()), tenants.backend("a"));
    let leases = hold_all(&keyed, "a").await;
    let waiter = spawn_acquire(&keyed, "a");
    run_others().await;

    let old = keyed.remove("a").unwrap();
    assert!(keyed.remove("a").is_none());
    let new_lease = waiter.await.unwrap().unwrap();
    assert_eq!((new_lease.id, backend.live()), (3, 3));
    assert_eq!((keyed.key_count(), keyed.status().in_use), (1, 3));
    assert!(timeout(secs(1), old.close()).await.is_err());

    drop(leases);
    old.close().await;
    assert_eq!(backend.live(), 1);
    drop(new_lease);
    assert_eq!(hold_all(&keyed, "a").await.map(|lease| lease.id), [3, 4]);
    assert_eq!(keyed.status().acquired, 5);
}

#[tokio::test(start_paused = true)]
async fn removals_do_not_extend_a_wait() {
    for own_timeout in [None, Some(secs(7))] {
        let tenants = Tenants::new();
        let keyed = tenants.keyed(named());
        tenants.backend("a").plan(Call::Create, Act::Hang);
        let remover = keyed.clone();
        tokio::spawn(async move {
            for _ in 0..20 {
                sleep(ms(900)).await;
                remover.remove("a");
            }
        });

        let (began, limit) = (Instant::now(), own_timeout.unwrap_or(secs(5)));
        let acquired = match own_timeout {
            Some(timeout) => keyed.acquire_timeout("a", timeout).await,
            None => keyed.acquire("a").await,
        };
        assert!(matches!(acquired, Err(AcquireError::Timeout { waited, .. }) if waited == limit));
        assert_eq!(began.elapsed(), limit);
    }
}

#[tokio::test(start_paused = true)]
async fn a_close_fails_waiters_at_once_and_waits_for_every_lease() {
    let tenants = Tenants::new();
    let keyed = tenants.keyed(named());
    use_once(&keyed, "idle").await;
    let (busy, removed) = (hold_all(&keyed, "busy").await, keyed.acquire("gone").await);
    keyed.remove("gone");
    let waiter = spawn_acquire(&keyed, "busy");
    run_others().await;

    assert!(timeout(ms(1), keyed.close()).await.is_err());
    assert!(waiter.is_finished() && keyed.status().closed);
    for refused in [
        waiter.await.unwrap(),
        keyed.acquire("idle").await,
        keyed.acquire("new").await,
    ] {
        assert_eq!(
            refused.unwrap_err().to_string(),
            r#"pool "tenants" is closed"#
        );
    }
    assert_eq!(tenants.backend("idle").live(), 0);

    drop(busy);
    assert!(timeout(secs(60), keyed.close()).await.is_err());
    drop(removed);
    keyed.close().await;
    tenants.assert_each_item_destroyed_once();
    run_others().await;
    assert_eq!(Handle::current().metrics().num_alive_tasks(), 0);
}

#[tokio::test(start_paused = true)]
async fn every_keys_items_can_be_replaced_at_once() {
    let keyed = Tenants::new().keyed(named());
    use_once(&keyed, "a").await;
    use_once(&keyed, "b").await;
    keyed.invalidate_all();
    for key in ["a", "b"] {
        assert!(keyed.acquire(key).await.unwrap().id > 1);
    }
}

#[test]
fn a_key_can_be_removed_outside_any_runtime() {
    let tenants = Tenants::new();
    let keyed = tenants.keyed(named());
    paused_runtime().block_on(use_once(&keyed, "a"));
    assert!(keyed.remove("a").is_some());
    eventually(|| keyed.status().destroyed == 1);
    tenants.assert_each_item_destroyed_once();
}
