//! Seeded orders of starts, stops, kills and outages, on a network that loses messages.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use ringpool::BudgetRecord;
use tokio::time::{Instant, sleep};

use super::network::{LossyLink, Network};
use super::{BUSY, Fleet, Link, Replica, TOTAL, secs, time_until};

const STEPS: usize = 25;

struct Run {
    seed: u64,
    random: fastrand::Rng,
    fleet: Fleet,
    network: Arc<Network>,
    snapshot: (Instant, BTreeMap<String, BudgetRecord>),
}

impl Run {
    fn start_replica(&mut self) {
        let link = Link::to(&self.fleet.store);
        let lossy = LossyLink::new(link.clone(), &self.network);
        let mut replica = Replica::start(&self.fleet.backend, TOTAL, lossy);
        replica.set_callers(self.random.usize(..BUSY));
        self.fleet.replicas.push(replica);
        self.fleet.links.push(link);
    }

    async fn step(&mut self) {
        let size = self.fleet.replicas.len();
        let index = self.random.usize(..size);
        match self.random.u8(..10) {
            0 | 1 if size < 5 => self.start_replica(),
            2 if size > 1 => self.fleet.stop(index).await,
            3 if size > 1 => self.fleet.kill(index).await,
            4 => self.outage().await,
            5 => self.lose_data(),
            6 => self.snapshot = (Instant::now(), self.fleet.store.records.lock().clone()),
            _ => self.fleet.replicas[index].set_callers(self.random.usize(..BUSY)),
        }
        self.watch(0..4000).await;
    }

    async fn outage(&mut self) {
        match self.random.bool() {
            true => self.network.is_silent.store(true, Relaxed),
            false => self.fleet.set_store_down(true),
        }
        self.watch(0..15_000).await;
        if self.random.bool() {
            self.lose_data();
        }
        self.network.is_silent.store(false, Relaxed);
        self.fleet.set_store_down(false);
        // A newcomer knows nothing of the past, so it is the one to be fooled.
        if self.fleet.replicas.len() < 5 {
            self.start_replica();
        }
    }

    /// A store must forget all that may be out of date. A snapshot that is old enough to look like
    /// an outage must be survived even so.
    fn lose_data(&mut self) {
        let (taken, records) = &self.snapshot;
        let restores = taken.elapsed() > secs(3.5) && self.random.bool();
        *self.fleet.store.records.lock() = match restores {
            true => records.clone(),
            false => BTreeMap::new(),
        };
    }

    /// Lets time pass. The limits must add up whether or not the pools happen to use them.
    async fn watch(&mut self, millis: std::ops::Range<u64>) {
        let end = Instant::now() + Duration::from_millis(self.random.u64(millis));
        while Instant::now() < end {
            let statuses = self.fleet.replicas.iter().map(|it| it.budget.status());
            let claims: Vec<_> = statuses.map(|it| it.limit.max(it.in_use)).collect();
            let seed = self.seed;
            assert!(
                claims.iter().sum::<usize>() <= TOTAL,
                "seed {seed}: {claims:?}"
            );
            sleep(Duration::from_millis(50)).await;
        }
    }
}

async fn run(seed: u64) {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut run = Run {
        seed,
        network: Arc::new(Network {
            random: Mutex::new(random.fork()),
            is_silent: AtomicBool::new(false),
            is_lossy: AtomicBool::new(true),
        }),
        random,
        fleet: Fleet::new(),
        snapshot: (Instant::now(), BTreeMap::new()),
    };
    run.start_replica();
    run.start_replica();
    for _ in 0..STEPS {
        run.step().await;
    }

    run.network.is_lossy.store(false, Relaxed);
    let mut fleet = run.fleet;
    (fleet.replicas.iter_mut()).for_each(|replica| replica.set_callers(BUSY));
    let share = TOTAL / fleet.replicas.len();
    let is_fair = |connections: Vec<usize>| {
        connections.iter().sum::<usize>() == TOTAL && connections.iter().all(|&it| it >= share)
    };
    let took = time_until(|| is_fair(fleet.connections())).await;
    assert!(took < secs(20.0), "seed {seed}: {took:?}");
    assert_eq!(fleet.finish().await, TOTAL, "seed {seed}");
}

#[tokio::test(start_paused = true)]
async fn the_total_holds_through_any_order_of_faults_and_is_then_shared_fairly() {
    let cases = std::env::var("PROPTEST_CASES").map_or(8, |cases| cases.parse().unwrap());
    for seed in 0..cases {
        run(seed).await;
    }
}
