//! The pools under comparison, behind one trait: ours in its defaults, the others at their fastest.

use std::convert::Infallible;
use std::sync::Arc;

use asyncband::pool::{ManageObject, ObjectStatus, QueueStrategy, bounded};
use deadpool::managed::{self, Metrics, QueueMode, RecycleResult};
use futures_util::future::join_all;
use tokio::runtime::{self, Runtime};

pub fn runtime() -> Runtime {
    let mut builder = runtime::Builder::new_multi_thread();
    builder.worker_threads(2).enable_all().build().unwrap()
}

pub trait Contender: Clone + Send + Sync + 'static {
    const NAME: &str;

    async fn build(items: usize) -> Self;

    fn acquire(&self) -> impl Future<Output = impl Send> + Send;

    /// A pool in which every item has been made.
    async fn warmed(items: usize) -> Self {
        let pool = Self::build(items).await;
        drop(join_all((0..items).map(|_| pool.acquire())).await);
        pool
    }
}

/// Makes numbers, so that the pool is all that is measured.
pub struct Numbers;

pub type Ringpool = ringpool::Pool<u64>;

#[ringpool::async_trait]
impl ringpool::Manager for Numbers {
    type Item = u64;

    async fn create(&self) -> Result<u64, ringpool::BoxError> {
        Ok(0)
    }
}

impl Contender for Ringpool {
    const NAME: &str = "ringpool";

    async fn build(items: usize) -> Self {
        let builder = Self::builder("numbers").manager(Numbers).capacity(items);
        builder.build_warmup().await.unwrap()
    }

    async fn acquire(&self) -> impl Send {
        self.acquire().await.unwrap()
    }
}

pub type Asyncband = Arc<bounded::Pool<Numbers>>;

impl ManageObject for Numbers {
    type Object = u64;
    type Error = Infallible;

    async fn create(&self) -> Result<u64, Infallible> {
        Ok(0)
    }

    async fn is_recyclable(&self, _: &mut u64, _: &ObjectStatus) -> Result<(), Infallible> {
        Ok(())
    }
}

impl Contender for Asyncband {
    const NAME: &str = "asyncband";

    async fn build(items: usize) -> Self {
        let config = bounded::PoolConfig::new(items).with_queue_strategy(QueueStrategy::Lifo);
        bounded::Pool::new(config, Numbers)
    }

    async fn acquire(&self) -> impl Send {
        self.get().await.unwrap()
    }
}

pub type Deadpool = managed::Pool<Numbers>;

impl managed::Manager for Numbers {
    type Type = u64;
    type Error = Infallible;

    async fn create(&self) -> Result<u64, Infallible> {
        Ok(0)
    }

    async fn recycle(&self, _: &mut u64, _: &Metrics) -> RecycleResult<Infallible> {
        Ok(())
    }
}

impl Contender for Deadpool {
    const NAME: &str = "deadpool";

    /// With no timeouts, which would each cost a timer.
    async fn build(items: usize) -> Self {
        let builder = Self::builder(Numbers).max_size(items);
        builder.queue_mode(QueueMode::Lifo).build().unwrap()
    }

    async fn acquire(&self) -> impl Send {
        self.get().await.unwrap()
    }
}

pub type Bb8 = bb8::Pool<Numbers>;

impl bb8::ManageConnection for Numbers {
    type Connection = u64;
    type Error = Infallible;

    async fn connect(&self) -> Result<u64, Infallible> {
        Ok(0)
    }

    async fn is_valid(&self, _: &mut u64) -> Result<(), Infallible> {
        Ok(())
    }

    fn has_broken(&self, _: &mut u64) -> bool {
        false
    }
}

impl Contender for Bb8 {
    const NAME: &str = "bb8";

    async fn build(items: usize) -> Self {
        let builder = Self::builder()
            .max_size(items.try_into().unwrap())
            .test_on_check_out(false)
            .max_lifetime(None)
            .idle_timeout(None)
            .queue_strategy(bb8::QueueStrategy::Lifo);
        builder.build(Numbers).await.unwrap()
    }

    async fn acquire(&self) -> impl Send {
        self.get().await.unwrap()
    }
}
