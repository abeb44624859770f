//! Acquires that race with evictions and removals, on real threads.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use tokio::task::{JoinSet, yield_now};

use super::*;
use crate::support::{PATIENCE, assert_the_library_never_panicked, ms};

const TASKS: usize = 4;
const ROUNDS: usize = 500;

/// Each task uses one key at a time, so with a place for each there is always room.
async fn churn(removes: bool) {
    let tenants = Tenants::new();
    let keyed = tenants.keyed(named().max_keys(2 * TASKS).idle_timeout(ms(1)));
    let (leases, mut tasks) = (Arc::new(AtomicU64::new(0)), JoinSet::new());
    for seed in 0..TASKS {
        let (keyed, leases) = (keyed.clone(), Arc::clone(&leases));
        let mut random = fastrand::Rng::with_seed(seed as u64);
        tasks.spawn(async move {
            for _ in 0..ROUNDS {
                let key = random.u8(..12).to_string();
                let lease = keyed.acquire_timeout(&key, PATIENCE).await.unwrap();
                leases.fetch_add(1, Relaxed);
                yield_now().await;
                assert!(keyed.key_count() <= 2 * TASKS);
                if !removes {
                    assert!(keyed.key_status(&key).unwrap().size > 0);
                } else if random.u8(..4) == 0 {
                    keyed.remove(&key);
                }
                drop(lease);
            }
        });
    }
    tasks.join_all().await;
    keyed.close().await;
    assert_eq!(keyed.status().acquired, leases.load(Relaxed));
    assert!(tenants.built.entries().len() > ROUNDS / 10);
    tenants.assert_each_item_destroyed_once();
    assert_the_library_never_panicked();
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn no_key_is_evicted_with_a_lease_out() {
    churn(false).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn no_caller_sees_the_close_of_a_removed_key() {
    churn(true).await;
}
