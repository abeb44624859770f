//! Keys that go because they are unused, and the limit on keys.

use std::time::Duration;

use tokio::runtime::Handle;
use tokio::time::{Instant, sleep};

use super::*;
use crate::backend::{Act, Call};
use crate::support::{ms, paused_runtime, run_others, secs};

const IDLE: Duration = secs(8);

#[tokio::test(start_paused = true)]
async fn a_key_goes_between_one_idle_timeout_and_a_quarter_more_after_its_last_use() {
    for held in [0, 1, 1_999, 2_001, 7_999, 8_001, 30_500].map(ms) {
        let tenants = Tenants::new();
        let keyed = tenants.keyed(named().idle_timeout(IDLE));
        let lease = keyed.acquire("a").await.unwrap();
        sleep(held).await;
        drop(lease);

        sleep(IDLE - ms(1)).await;
        assert_eq!(keyed.key_count(), 1, "held for {held:?}");
        sleep(IDLE / 4 + ms(2)).await;
        assert_eq!(keyed.key_count(), 0, "held for {held:?}");
        tenants.assert_each_item_destroyed_once();

        use_once(&keyed, "a").await;
        assert_eq!(tenants.built.entries(), ["a", "a"]);
        assert_eq!(keyed.status().acquired, 2);
    }
}

#[tokio::test(start_paused = true)]
async fn a_key_stays_while_it_is_used_or_waited_for() {
    let tenants = Tenants::new();
    let keyed = tenants.keyed(named().idle_timeout(secs(1)));
    tenants
        .backend("waited")
        .plan(Call::Create, Act::Take(secs(4)));
    let waiter = spawn_acquire(&keyed, "waited");
    for _ in 0..40 {
        use_once(&keyed, "used").await;
        sleep(ms(110)).await;
    }
    drop(waiter.await.unwrap().unwrap());
    assert_eq!(tenants.built.entries(), ["used", "waited"]);
}

#[tokio::test(start_paused = true)]
async fn a_caller_who_gives_up_does_not_keep_the_key() {
    let tenants = Tenants::new();
    let keyed = tenants.keyed(named().idle_timeout(IDLE));
    tenants.backend("a").plan(Call::Create, Act::Fail);
    let cancelled = spawn_acquire(&keyed, "a");
    assert!(keyed.acquire_timeout("a", ms(5)).await.is_err());
    cancelled.abort();
    sleep(2 * IDLE).await;
    assert_eq!((keyed.key_count(), keyed.status().timeouts), (0, 1));
}

#[tokio::test(start_paused = true)]
async fn with_no_idle_timeout_a_key_stays() {
    let keyed = Tenants::new().keyed(named().idle_timeout(Duration::MAX));
    use_once(&keyed, "a").await;
    sleep(secs(24 * 60 * 60)).await;
    assert_eq!(keyed.key_count(), 1);
}

#[tokio::test(start_paused = true)]
async fn at_the_limit_the_key_that_was_unused_for_longest_makes_room() {
    const KEYS: [&str; 7] = ["a", "b", "c", "d", "e", "f", "g"];
    let tenants = Tenants::new();
    let keyed = tenants.keyed(named().max_keys(4));
    let _held = keyed.acquire("a").await.unwrap();
    for (uses, expected) in [
        (&["b", "c", "d", "e"][..], ["a", "c", "d", "e"]),
        (&["c", "f"], ["a", "c", "e", "f"]),
        (&["g"], ["a", "c", "f", "g"]),
    ] {
        for key in uses {
            use_once(&keyed, key).await;
        }
        assert_eq!(present(&keyed, &KEYS), expected);
    }
    run_others().await;
    assert_eq!(
        KEYS.map(|key| tenants.backend(key).live()),
        [1, 0, 1, 0, 0, 1, 1]
    );
}

#[tokio::test(start_paused = true)]
async fn with_every_key_in_use_a_new_one_is_refused_at_once() {
    let tenants = Tenants::new();
    let keyed = tenants.keyed(named().max_keys(2));
    tenants.backend("waited").plan(Call::Create, Act::Hang);
    let _waiter = spawn_acquire(&keyed, "waited");
    let lease = keyed.acquire("lent").await.unwrap();

    let began = Instant::now();
    let error = keyed.acquire("secret").await.unwrap_err();
    assert!(error.is_overloaded() && began.elapsed().is_zero());
    assert_eq!(
        error.to_string(),
        r#"pool "tenants" has no room for a new key: `max_keys` (2) are in use"#
    );
    assert_eq!(tenants.built.entries(), ["lent", "waited"]);
    use_once(&keyed, "lent").await;

    drop(lease);
    use_once(&keyed, "secret").await;
    assert!(!format!("{keyed:?}").contains("secret"));
}

#[tokio::test(start_paused = true)]
async fn many_busy_keys_cause_no_refusal_while_many_others_are_unused() {
    let keyed = Tenants::new().keyed(named().max_keys(200));
    let mut leases = Vec::new();
    for key in 0..200 {
        leases.push(keyed.acquire(&format!("busy-{key}")).await.unwrap());
    }
    for _ in 0..10 {
        assert!(keyed.acquire("new").await.unwrap_err().is_overloaded());
    }
    // The oldest hundred stay in use.
    leases.truncate(100);
    for key in 0..300 {
        use_once(&keyed, &format!("new-{key}")).await;
    }
    assert_eq!((keyed.key_count(), keyed.status().in_use), (200, 100));
    assert!(keyed.key_status("busy-99").is_some() && keyed.key_status("busy-100").is_none());
}

#[tokio::test(start_paused = true)]
async fn a_stream_of_new_keys_leaves_nothing_behind() {
    let backend = Backend::new();
    let source = backend.clone();
    let keyed = KeyedPool::builder("hosts").max_keys(10);
    let keyed = keyed.build(move |_: &u32| Ok(source.builder())).unwrap();
    for key in 0..500 {
        drop(keyed.acquire(&key).await.unwrap());
    }
    run_others().await;
    let status = keyed.status();
    assert_eq!(
        (keyed.key_count(), backend.live(), status.size),
        (10, 10, 10)
    );
    assert_eq!((status.acquired, status.destroyed), (500, 490));

    drop(keyed);
    run_others().await;
    backend.assert_each_item_destroyed_once(0);
    assert_eq!(Handle::current().metrics().num_alive_tasks(), 0);
}

#[test]
fn eviction_goes_on_in_the_next_runtime() {
    let tenants = Tenants::new();
    let keyed = tenants.keyed(named().idle_timeout(IDLE));
    paused_runtime().block_on(async {
        for key in ["old", "kept", "removed"] {
            use_once(&keyed, key).await;
        }
        tenants.backend("removed").plan(Call::Destroy, Act::Hang);
        keyed.remove("removed");
    });
    paused_runtime().block_on(async {
        let lease = keyed.acquire("kept").await.unwrap();
        sleep(2 * IDLE).await;
        assert_eq!(present(&keyed, &["old", "kept"]), ["kept"]);
        tenants.backend("old").assert_each_item_destroyed_once(0);
        drop(lease);
        keyed.close().await;
    });
    assert_eq!(tenants.backend("removed").live(), 0);
}
