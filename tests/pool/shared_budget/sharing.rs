//! Who gets what, and how soon, while the store works.

use std::sync::atomic::Ordering::Relaxed;

use tokio::time::sleep;

use super::{BUSY, Fleet, TOTAL, model, secs, time_until};

#[tokio::test(start_paused = true)]
async fn a_new_budget_listens_first_and_serves_within_the_default_timeout() {
    let mut fleet = Fleet::new();
    fleet.start(TOTAL, 0);
    let start = tokio::time::Instant::now();
    drop(fleet.replicas[0].pool.acquire().await.unwrap());
    let waited = start.elapsed();
    assert!(waited > secs(3.5) && waited < secs(4.2), "{waited:?}");
    fleet.finish().await;
}

#[tokio::test(start_paused = true)]
async fn newcomers_have_their_shares_within_seconds() {
    let mut fleet = Fleet::settled(1).await;
    for size in 2..=4 {
        fleet.start(TOTAL, BUSY);
        let took = fleet.time_to_reach(&vec![TOTAL / size; size]).await;
        assert!(took < secs(3.0), "{took:?}");
    }
    assert_eq!(fleet.finish().await, TOTAL);
}

#[tokio::test(start_paused = true)]
async fn a_newcomer_has_a_large_share_within_five_seconds() {
    let mut fleet = Fleet::new();
    fleet.start(100, 150);
    fleet.time_to_reach(&[100]).await;
    fleet.start(100, 150);
    let took = fleet.time_to_reach(&[50, 50]).await;
    assert!(took < secs(5.0), "{took:?}");
    assert_eq!(fleet.finish().await, 100);
}

#[tokio::test(start_paused = true)]
async fn a_clean_stop_frees_the_share_by_the_next_renewal() {
    let mut fleet = Fleet::settled(2).await;
    fleet.stop(0).await;
    let took = time_until(|| fleet.replicas[0].budget.status().limit == TOTAL).await;
    assert!(took < secs(1.1), "{took:?}");
    assert_eq!(fleet.finish().await, TOTAL);
}

#[tokio::test(start_paused = true)]
async fn a_killed_process_keeps_its_share_for_one_lease_and_then_leaves_no_record() {
    let mut fleet = Fleet::settled(2).await;
    fleet.kill(0).await;
    let took = fleet.time_to_reach(&[TOTAL]).await;
    assert!(took > secs(8.5) && took < secs(13.0), "{took:?}");
    // The header, the rebalancer, and one member's two.
    assert_eq!(fleet.store.records.lock().len(), 4);
    assert_eq!(fleet.finish().await, TOTAL);
}

#[tokio::test(start_paused = true)]
async fn a_fleet_that_was_killed_long_ago_costs_no_more_than_a_first_start() {
    let mut fleet = Fleet::settled(1).await;
    fleet.kill(0).await;
    sleep(secs(20.0)).await;
    fleet.start(TOTAL, BUSY);
    let took = fleet.time_to_reach(&[TOTAL]).await;
    assert!(took < secs(5.0), "{took:?}");
    fleet.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_busy_process_gets_what_an_idle_one_held() {
    let mut fleet = Fleet::settled(2).await;
    fleet.replicas[0].set_callers(0);
    let took = fleet.time_to_reach(&[1, TOTAL - 1]).await;
    assert!(took < secs(5.0), "{took:?}");

    fleet.replicas[0].set_callers(BUSY);
    let took = fleet.time_to_reach(&[TOTAL / 2; 2]).await;
    assert!(took < secs(3.0), "{took:?}");
    assert_eq!(fleet.finish().await, TOTAL);
}

#[tokio::test(start_paused = true)]
async fn a_total_that_does_not_divide_moves_no_connection() {
    let mut fleet = Fleet::new();
    (0..5).for_each(|_| fleet.start(TOTAL, BUSY));
    sleep(secs(10.0)).await;
    let opened = fleet.backend.opened.load(Relaxed);
    sleep(secs(20.0)).await;
    assert_eq!(fleet.backend.opened.load(Relaxed), opened);
    let mut connections = fleet.connections();
    connections.sort_unstable();
    assert_eq!(connections, [2, 2, 2, 3, 3]);
    fleet.finish().await;
}

#[tokio::test(start_paused = true)]
async fn the_smallest_total_holds_while_its_process_runs() {
    let mut fleet = Fleet::settled(1).await;
    fleet.start(6, BUSY);
    // The newcomer gets nothing until the fleet is within its total.
    time_until(|| fleet.replicas[1].connections() > 0).await;
    assert!(fleet.backend.open.load(Relaxed) <= 6);
    fleet.time_to_reach(&[3, 3]).await;

    fleet.start(30, BUSY);
    fleet.time_to_reach(&[2, 2, 2]).await;
    fleet.stop(1).await;
    assert!(fleet.time_to_reach(&[6, 6]).await < secs(3.0));
    assert_eq!(fleet.backend.peak.load(Relaxed), TOTAL);
    fleet.stop(0).await;
    fleet.replicas[0].set_callers(40);
    fleet.time_to_reach(&[30]).await;
    fleet.finish().await;
}

#[tokio::test(start_paused = true)]
async fn more_busy_processes_than_permits_take_turns() {
    let mut fleet = Fleet::new();
    (0..7).for_each(|_| fleet.start(3, 2));
    sleep(secs(10.0)).await;
    let mut in_use = 0;
    for _ in 0..4 {
        (fleet.replicas.iter()).for_each(|replica| replica.served.store(0, Relaxed));
        for _ in 0..120 {
            sleep(secs(0.1)).await;
            in_use += fleet.backend.open.load(Relaxed);
        }
        assert!((fleet.replicas.iter()).all(|replica| replica.served.load(Relaxed) > 0));
    }
    let used = in_use as f64 / (4.0 * 120.0 * 3.0);
    assert!(used >= 0.9, "{used}");
    assert_eq!(fleet.finish().await, 3);
}

#[tokio::test(start_paused = true)]
async fn idle_processes_do_not_take_turns_and_yield_to_one_with_callers() {
    let mut fleet = Fleet::new();
    (0..5).for_each(|_| fleet.start(2, 1));
    sleep(secs(6.0)).await;
    (fleet.replicas.iter_mut()).for_each(|replica| replica.set_callers(0));
    sleep(secs(10.0)).await;
    let opened = fleet.backend.opened.load(Relaxed);
    sleep(secs(20.0)).await;
    assert_eq!(fleet.backend.opened.load(Relaxed), opened);

    let without = fleet.replicas.iter().find(|it| it.connections() == 0);
    drop(without.unwrap().pool.acquire().await.unwrap());
    assert_eq!(fleet.finish().await, 2);
}

#[tokio::test(start_paused = true)]
async fn a_large_fleet_converges_on_about_a_request_a_second_from_each() {
    const SIZE: usize = 60;
    for phase in model::run(SIZE).await {
        let model::Phase { name, .. } = phase;
        let bar = match name {
            "a tenth are killed" => 20.0,
            "data lost, a fifth join" => 10.0,
            _ => 5.0,
        };
        assert!(phase.converged < secs(bar), "{phase:?}");
        assert!(phase.requests_per_second < 3.0 * SIZE as f64, "{phase:?}");
        assert!(phase.full_reads_per_second < 5.0, "{phase:?}");
        assert_eq!(phase.excess, 0, "{phase:?}");
    }
}
