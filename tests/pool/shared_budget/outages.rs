//! A store that is away, forgets, or cannot be understood.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use ringpool::{BoxError, BudgetRecord, BudgetStore, async_trait};
use tokio::time::sleep;

use super::{BUSY, Fleet, Replica, TOTAL, secs, time_until};

#[tokio::test(start_paused = true)]
async fn in_an_outage_a_process_serves_and_replaces_what_it_has_but_does_not_grow() {
    let mut fleet = Fleet::new();
    fleet.start(TOTAL, 3);
    sleep(secs(10.0)).await;
    let had = fleet.connections();
    assert!(had[0] >= 3 && had[0] < TOTAL, "{had:?}");

    fleet.set_store_down(true);
    sleep(secs(1.1)).await;
    fleet.replicas[0].set_callers(BUSY);
    fleet.replicas[0].pool.invalidate_all();
    sleep(secs(15.0)).await;
    fleet.replicas[0].served.store(0, Relaxed);
    sleep(secs(1.0)).await;
    assert!(fleet.replicas[0].served.load(Relaxed) >= 2 * had[0]);
    assert_eq!(fleet.connections(), had);
    assert_eq!(fleet.backend.peak.load(Relaxed), had[0]);

    fleet.set_store_down(false);
    fleet.time_to_reach(&[TOTAL]).await;
    assert_eq!(fleet.replicas[0].budget.status().store_error, None);
    fleet.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_lull_in_an_outage_costs_a_process_none_of_what_it_had() {
    let mut fleet = Fleet::new();
    fleet.start(TOTAL, 0);
    drop(fleet.replicas[0].pool.acquire().await.unwrap());
    sleep(secs(5.0)).await;
    let requests = fleet.store.requests.load(Relaxed);
    time_until(|| fleet.store.requests.load(Relaxed) > requests).await;
    // It grows after its last renewal.
    fleet.set_store_down(true);
    fleet.replicas[0].set_callers(BUSY);
    sleep(secs(2.0)).await;
    let had = fleet.connections();
    assert!(had[0] > 1, "{had:?}");

    fleet.replicas[0].set_callers(0);
    fleet.replicas[0].pool.invalidate_all();
    sleep(secs(70.0)).await;
    assert_eq!(fleet.connections(), [1]);
    fleet.replicas[0].set_callers(BUSY);
    fleet.time_to_reach(&had).await;
    fleet.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_process_that_starts_in_an_outage_has_nothing_and_says_why() {
    let mut fleet = Fleet::new();
    fleet.start(TOTAL, 0);
    fleet.set_store_down(true);
    let error = fleet.replicas[0].pool.acquire().await.err().unwrap();
    assert!(error.to_string().contains("connection refused"), "{error}");
    assert_eq!(fleet.finish().await, 0);
}

#[tokio::test(start_paused = true)]
async fn after_a_long_outage_each_process_has_a_whole_lease_to_come_back_in() {
    for loses_data in [false, true] {
        let mut fleet = Fleet::settled(2).await;
        fleet.set_store_down(true);
        sleep(secs(15.0)).await;
        if loses_data {
            fleet.store.records.lock().clear();
        }
        fleet.start(TOTAL, BUSY);
        sleep(secs(2.5)).await;
        fleet.links[0].set_cut(false);
        sleep(secs(6.0)).await;
        fleet.links[1].set_cut(false);
        fleet.time_to_reach(&[4, 4, 4]).await;
        assert_eq!(fleet.finish().await, TOTAL);
    }
}

#[tokio::test(start_paused = true)]
async fn lost_data_closes_no_connection_and_granting_resumes_once_all_are_heard() {
    let mut fleet = Fleet::settled(2).await;
    let opened = fleet.backend.opened.load(Relaxed);
    fleet.store.records.lock().clear();
    sleep(secs(15.0)).await;
    assert_eq!(fleet.backend.opened.load(Relaxed), opened);

    fleet.store.records.lock().clear();
    fleet.start(TOTAL, BUSY);
    let took = fleet.time_to_reach(&[4, 4, 4]).await;
    assert!(took < secs(6.5), "{took:?}");
    assert_eq!(fleet.finish().await, TOTAL);
}

#[tokio::test(start_paused = true)]
async fn a_snapshot_from_before_a_process_joined_does_not_give_its_share_away() {
    let mut fleet = Fleet::settled(1).await;
    let snapshot = fleet.store.records.lock().clone();
    fleet.start(TOTAL, BUSY);
    sleep(secs(10.0)).await;
    // The snapshot grants the first process everything.
    *fleet.store.records.lock() = snapshot;
    sleep(secs(12.0)).await;
    assert_eq!(fleet.connections(), [6, 6]);
    assert_eq!(fleet.finish().await, TOTAL);
}

#[tokio::test(start_paused = true)]
async fn a_process_that_is_cut_off_alone_is_over_by_its_share_until_it_is_back() {
    let fleet = Fleet::settled(3).await;
    fleet.links[0].set_cut(true);
    fleet.time_to_reach(&[4, 6, 6]).await;
    fleet.links[0].set_cut(false);
    let took = fleet.time_to_reach(&[4, 4, 4]).await;
    assert!(took < secs(3.0), "{took:?}");
    assert_eq!(fleet.finish().await, TOTAL + 4);
}

#[tokio::test(start_paused = true)]
async fn a_jump_of_the_stores_clock_ends_no_lease_early_and_prolongs_none_for_long() {
    const HOUR: Duration = Duration::from_secs(3600);
    for is_forward in [true, false] {
        let mut fleet = Fleet::settled(3).await;
        fleet.kill(0).await;
        match is_forward {
            true => fleet.store.clock.lock().1 += HOUR,
            false => fleet.store.clock.lock().1 -= HOUR,
        }
        let took = fleet.time_to_reach(&[6, 6]).await;
        assert!(took > secs(8.5) && took < secs(15.0), "{took:?}");
        assert_eq!(fleet.finish().await, TOTAL);
    }
}

#[tokio::test(start_paused = true)]
async fn a_later_format_is_refused_and_left_alone() {
    let mut fleet = Fleet::settled(1).await;
    let header = fleet.store.record("header", "v2 shape=new");
    (fleet.store.records.lock()).insert("header".into(), header.clone());
    fleet.start(TOTAL, 0);

    let error = fleet.replicas[1].pool.acquire().await.err().unwrap();
    assert!(error.to_string().contains("format version 2"), "{error}");
    assert_eq!(fleet.connections(), [TOTAL, 0]);
    assert_eq!(fleet.store.records.lock()["header"], header);
    fleet.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_damaged_header_is_replaced() {
    let mut fleet = Fleet::settled(1).await;
    let header = fleet.store.record("header", "oops");
    fleet.store.records.lock().insert("header".into(), header);
    fleet.start(TOTAL, BUSY);
    fleet.time_to_reach(&[6, 6]).await;
    assert_eq!(fleet.finish().await, TOTAL);
}

enum Faulty {
    Panics,
    Hangs,
    ReturnsNothing,
}

#[async_trait]
impl BudgetStore for Faulty {
    async fn set_and_get(
        &self,
        _: &str,
        _: &str,
        _: &str,
        _: &[&str],
    ) -> Result<Vec<BudgetRecord>, BoxError> {
        match self {
            Self::Panics => std::panic::resume_unwind(Box::new("a bug in the store")),
            Self::Hangs => std::future::pending().await,
            Self::ReturnsNothing => Ok(Vec::new()),
        }
    }

    async fn get_all(&self, _: &str) -> Result<Vec<BudgetRecord>, BoxError> {
        unreachable!("no renewal succeeds")
    }

    async fn compare_and_set(
        &self,
        _: &str,
        _: &str,
        _: Option<&str>,
        _: &str,
        _: &[(String, Option<String>)],
    ) -> Result<bool, BoxError> {
        unreachable!("no renewal succeeds")
    }
}

#[tokio::test(start_paused = true)]
async fn a_faulty_store_is_reported_and_does_not_hold_up_a_close() {
    for (store, expected) in [
        (Faulty::Panics, "panicked: a bug in the store"),
        (Faulty::Hangs, "did not answer within 2s"),
        (Faulty::ReturnsNothing, "did not return the record"),
    ] {
        let replica = Replica::start(&Default::default(), TOTAL, store);
        time_until(|| replica.budget.status().store_error.is_some()).await;
        let error = replica.budget.status().store_error.unwrap();
        assert!(error.contains(expected), "{error}");
        let stopped = tokio::time::timeout(secs(2.5), replica.stop()).await;
        assert!(stopped.is_ok());
    }
}
