//! Several pools under one budget.

mod churn;
mod faults;
mod limits;
mod sharing;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use ringpool::{Budget, Builder, Pool};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::backend::{Act, Backend, Call, Item};
use crate::support::*;

const CREATE: Duration = ms(20);
const DESTROY: Duration = ms(10);

/// A budget, and the server whose items it caps.
struct Site {
    budget: Budget,
    server: Backend,
}

impl Site {
    fn new(total: usize) -> Self {
        let (budget, server) = (Budget::named("db", total), Backend::new());
        Self { budget, server }
    }

    fn backend(&self) -> Backend {
        let backend = self.server.on_same_server();
        backend.plan(Call::Create, Act::Take(CREATE));
        backend.plan(Call::Destroy, Act::Take(DESTROY));
        backend
    }

    fn builder(&self, backend: &Backend, min: usize, max: usize) -> Builder<Item> {
        let builder = repeatable("test").manager(backend.without_backpressure());
        builder
            .min_capacity(min)
            .max_capacity(max)
            .budget(&self.budget)
    }

    fn pool(&self, min: usize, max: usize) -> Pool<Item> {
        self.builder(&self.backend(), min, max).build().unwrap()
    }

    /// Shows that no permit was lost, and that the budget was never passed.
    async fn finish(self, pools: impl IntoIterator<Item = Pool<Item>>) {
        for pool in pools {
            timeout(PATIENCE, pool.close()).await.unwrap();
        }
        let status = self.budget.status();
        assert_eq!((status.in_use, status.pools, status.reserved), (0, 0, 0));
        assert_lends_exactly(&self.pool(0, status.total + 1), status.total).await;
        assert_eq!(self.server.most_on_server(), status.total);
        assert_the_library_never_panicked();
    }
}

/// Callers who take a lease again and again, until this is dropped.
struct Load {
    workers: JoinSet<()>,
    served: Arc<AtomicUsize>,
}

impl Load {
    fn new(pool: &Pool<Item>, workers: usize) -> Self {
        Self::pausing(pool, workers, Duration::ZERO)
    }

    fn pausing(pool: &Pool<Item>, workers: usize, pause: Duration) -> Self {
        let served = Arc::<AtomicUsize>::default();
        let work = |_| {
            let (pool, served) = (pool.clone(), Arc::clone(&served));
            async move {
                loop {
                    let lease = pool.acquire().await.unwrap();
                    sleep(ms(10)).await;
                    drop(lease);
                    served.fetch_add(1, Relaxed);
                    if !pause.is_zero() {
                        sleep(pause).await;
                    }
                }
            }
        };
        let workers = (0..workers).map(work).collect();
        Self { workers, served }
    }

    /// Returns how many leases there were. No acquire may have failed.
    async fn stop(mut self) -> usize {
        assert!(self.workers.try_join_next().is_none(), "an acquire failed");
        self.workers.shutdown().await;
        self.served.load(Relaxed)
    }
}

fn sizes<const N: usize>(pools: &[Pool<Item>; N]) -> [usize; N] {
    pools.each_ref().map(|pool| pool.status().size)
}

fn created(pools: &[Pool<Item>]) -> u64 {
    pools.iter().map(|pool| pool.status().created).sum()
}
