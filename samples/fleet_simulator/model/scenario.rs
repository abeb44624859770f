//! What happens to the fleet, and what is measured.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, sleep};

use super::{Backend, Link, Replica, Store, time_until};

const PERMITS_EACH: usize = 2;
/// Enough for every share that the scenario leads to.
const CALLERS: usize = 5;

#[derive(Debug)]
pub struct Phase {
    pub name: &'static str,
    /// Until all of the budget was in use, and no busy replica had two items more than another.
    pub converged: Duration,
    /// At the store, until then and for a second more.
    pub requests_per_second: f64,
    pub full_reads_per_second: f64,
    /// The most connections so far, less the total.
    pub excess: usize,
}

struct Fleet {
    total: usize,
    store: Arc<Store>,
    backend: Arc<Backend>,
    busy: Vec<(Replica, Link)>,
    phases: Vec<Phase>,
}

/// Takes a fleet of `size` replicas through a series of changes.
pub async fn run(size: usize) -> Vec<Phase> {
    fastrand::seed(1);
    let mut fleet = Fleet {
        total: size * PERMITS_EACH,
        store: Store::new(),
        backend: Arc::default(),
        busy: Vec::new(),
        phases: Vec::new(),
    };
    let tenth = size / 10;

    fleet.start(size - tenth);
    fleet.measure("first start").await;
    fleet.start(tenth);
    fleet.measure("a tenth join").await;
    sleep(Duration::from_secs(2)).await;
    fleet.measure("no change").await;

    fleet.stop(tenth).await;
    fleet.measure("a tenth stop").await;
    fleet.busy[..tenth]
        .iter()
        .for_each(|(_, link)| link.set_cut(true));
    fleet.stop(tenth).await;
    fleet.measure("a tenth are killed").await;

    fleet.store.records.lock().clear();
    fleet.start(2 * tenth);
    fleet.measure("data lost, a fifth join").await;

    fleet.stop(size).await;
    fleet.phases
}

impl Fleet {
    fn start(&mut self, count: usize) {
        for _ in 0..count {
            let link = Link::to(&self.store);
            let mut replica = Replica::start(&self.backend, self.total, link.clone());
            replica.set_callers(CALLERS);
            self.busy.push((replica, link));
        }
    }

    async fn stop(&mut self, count: usize) {
        join_all(self.busy.drain(..count).map(|(replica, _)| replica.stop())).await;
    }

    async fn measure(&mut self, name: &'static str) {
        let start = Instant::now();
        self.store.requests.store(0, Relaxed);
        self.store.full_reads.store(0, Relaxed);
        let converged = time_until(|| self.has_converged()).await;
        sleep(Duration::from_secs(1)).await;
        let seconds = start.elapsed().as_secs_f64();
        self.phases.push(Phase {
            name,
            converged,
            requests_per_second: self.store.requests.load(Relaxed) as f64 / seconds,
            full_reads_per_second: self.store.full_reads.load(Relaxed) as f64 / seconds,
            excess: self.backend.peak.load(Relaxed).saturating_sub(self.total),
        });
    }

    fn has_converged(&self) -> bool {
        let share = self.total / self.busy.len();
        let is_fair = |replica: &Replica| (share..=share + 1).contains(&replica.connections());
        self.backend.open.load(Relaxed) == self.total
            && self.busy.iter().all(|(replica, _)| is_fair(replica))
    }
}
