//! A process with one pool, and the server that counts the connections of them all.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, UNIX_EPOCH};

use ringpool::{BoxError, Budget, BudgetStore, Pool};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

const CONNECT_TIME: Duration = Duration::from_millis(5);
const QUERY_TIME: Duration = Duration::from_millis(200);

#[derive(Default)]
pub struct Backend {
    pub open: AtomicUsize,
    pub peak: AtomicUsize,
    pub opened: AtomicUsize,
    /// Pools time their experiments by the wall clock. It starts here, so that runs are alike.
    epoch: OnceLock<Instant>,
}

pub struct Connection(Arc<Backend>);

impl Connection {
    async fn open(backend: Arc<Backend>) -> Result<Self, BoxError> {
        let open = backend.open.fetch_add(1, Relaxed) + 1;
        backend.peak.fetch_max(open, Relaxed);
        backend.opened.fetch_add(1, Relaxed);
        let connection = Self(backend);
        sleep(CONNECT_TIME).await;
        Ok(connection)
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.0.open.fetch_sub(1, Relaxed);
    }
}

pub struct Replica {
    pub budget: Budget,
    pub pool: Pool<Connection>,
    pub served: Arc<AtomicUsize>,
    callers: JoinSet<()>,
}

impl Replica {
    pub fn start(backend: &Arc<Backend>, total: usize, store: impl BudgetStore) -> Self {
        let budget = Budget::shared("orders", total, store);
        let epoch = *backend.epoch.get_or_init(Instant::now);
        let backend = Arc::clone(backend);
        let pool = Pool::builder("db")
            .factory(move || Connection::open(Arc::clone(&backend)))
            .max_capacity(100)
            .wall_clock(move || UNIX_EPOCH + epoch.elapsed())
            .budget(&budget)
            .build();
        Self {
            budget,
            pool: pool.expect("the settings are valid"),
            served: Arc::default(),
            callers: JoinSet::new(),
        }
    }

    /// Replaces the callers by `count` that make one query after another.
    pub fn set_callers(&mut self, count: usize) {
        self.callers = JoinSet::new();
        for _ in 0..count {
            let (pool, served) = (self.pool.clone(), Arc::clone(&self.served));
            self.callers.spawn(async move {
                loop {
                    if let Ok(_connection) = pool.acquire().await {
                        served.fetch_add(1, Relaxed);
                        sleep(QUERY_TIME).await;
                    } else {
                        sleep(CONNECT_TIME).await;
                    }
                }
            });
        }
    }

    pub fn connections(&self) -> usize {
        self.budget.status().in_use
    }

    /// A clean stop, or a kill if its link has been cut.
    pub async fn stop(mut self) {
        self.callers.shutdown().await;
        self.pool.close().await;
    }
}

/// How long `condition` takes to come true. It panics after a minute.
pub async fn time_until(mut condition: impl FnMut() -> bool) -> Duration {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed().as_secs() < 60, "it did not come true");
        sleep(Duration::from_millis(50)).await;
    }
    start.elapsed()
}
