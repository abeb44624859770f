//! `Budget::shared`, with many processes in one and a store in memory.

mod faults;
#[path = "../../../samples/fleet_simulator/model/mod.rs"]
mod model;
mod network;
mod outages;
mod runtimes;
mod sharing;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::join_all;

use self::model::{Backend, Link, Replica, Store, time_until};

const TOTAL: usize = 12;
/// More than a replica can ever serve at once.
const BUSY: usize = 20;

fn secs(seconds: f64) -> Duration {
    Duration::from_secs_f64(seconds)
}

/// Replicas by the order of their starting.
struct Fleet {
    store: Arc<Store>,
    backend: Arc<Backend>,
    replicas: Vec<Replica>,
    links: Vec<Link>,
}

impl Fleet {
    fn new() -> Self {
        // Renewals are jittered.
        fastrand::seed(1);
        Self {
            store: Store::new(),
            backend: Arc::default(),
            replicas: Vec::new(),
            links: Vec::new(),
        }
    }

    /// Busy replicas with equal shares, long after their start.
    async fn settled(size: usize) -> Self {
        let mut fleet = Self::new();
        (0..size).for_each(|_| fleet.start(TOTAL, BUSY));
        fleet.time_to_reach(&vec![TOTAL / size; size]).await;
        tokio::time::sleep(secs(10.0)).await;
        fleet
    }

    fn start(&mut self, total: usize, callers: usize) {
        let link = Link::to(&self.store);
        let mut replica = Replica::start(&self.backend, total, link.clone());
        replica.set_callers(callers);
        self.replicas.push(replica);
        self.links.push(link);
    }

    async fn stop(&mut self, index: usize) {
        let link = self.links.remove(index);
        self.replicas.remove(index).stop().await;
        // The process exits.
        link.set_cut(true);
    }

    async fn kill(&mut self, index: usize) {
        self.links[index].set_cut(true);
        self.stop(index).await;
    }

    fn set_store_down(&self, is_down: bool) {
        self.links.iter().for_each(|link| link.set_cut(is_down));
    }

    fn connections(&self) -> Vec<usize> {
        self.replicas.iter().map(Replica::connections).collect()
    }

    async fn time_to_reach(&self, connections: &[usize]) -> Duration {
        time_until(|| self.connections() == connections).await
    }

    /// Stops every replica, and returns the most connections that there ever were.
    async fn finish(self) -> usize {
        join_all(self.replicas.into_iter().map(Replica::stop)).await;
        self.backend.peak.load(Relaxed)
    }
}
