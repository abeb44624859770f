//! The pools that are compared: the real one, and a plain one.

use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use ringpool::{BoxError, Lease, Pool};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, sleep, timeout};

use super::{Replica, Scenario};

/// The same as ringpool's default.
const ACQUIRE_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Contender {
    /// ringpool with the scenario's minimum, maximum and `shed_after`, and otherwise the defaults.
    Adaptive,
    /// A pool that grows to this size and never shrinks.
    Plain(usize),
}

pub enum AnyPool {
    Adaptive(Pool<()>),
    Plain(PlainPool),
}

#[expect(dead_code, reason = "they are held to be dropped")]
pub enum AnyLease {
    Adaptive(Lease<()>),
    Plain(PlainLease),
}

impl AnyPool {
    /// `epoch` is what a correct wall clock shows at `start`, in seconds.
    pub async fn new(
        contender: Contender,
        scenario: &Scenario,
        replica: Replica,
        (start, epoch): (Instant, f64),
    ) -> Self {
        let create_time = Duration::from_secs_f64(scenario.create_time);
        let plain = |size: usize| {
            Self::Plain(PlainPool {
                idle: Arc::new(Semaphore::new(scenario.min.min(size))),
                permits: Arc::new(Semaphore::new(size)),
                create_time,
            })
        };
        match contender {
            _ if replica.is_plain => return plain(scenario.max),
            Contender::Plain(size) => return plain(size),
            Contender::Adaptive => {}
        }
        let pool = Pool::builder("simulated")
            .factory(move || async move {
                sleep(create_time).await;
                Ok::<_, BoxError>(())
            })
            .min_capacity(scenario.min)
            .max_capacity(scenario.max)
            .wall_clock(move || {
                let seconds = epoch + replica.wall_time(start.elapsed().as_secs_f64());
                UNIX_EPOCH + Duration::from_secs_f64(seconds)
            });
        let shed_after = scenario
            .shed_after
            .map_or(Duration::MAX, Duration::from_secs_f64);
        let pool = pool.shed_after(shed_after);
        Self::Adaptive(pool.build_warmup().await.expect("valid settings"))
    }

    pub async fn acquire(&self) -> Option<AnyLease> {
        match self {
            Self::Adaptive(pool) => pool.acquire().await.ok().map(AnyLease::Adaptive),
            Self::Plain(pool) => pool.acquire().await.map(AnyLease::Plain),
        }
    }
}

/// Works as deadpool does: a caller waits for a permit, then takes an idle item or makes one.
pub struct PlainPool {
    permits: Arc<Semaphore>,
    idle: Arc<Semaphore>,
    create_time: Duration,
}

pub struct PlainLease {
    idle: Arc<Semaphore>,
    _permit: OwnedSemaphorePermit,
}

impl PlainPool {
    async fn acquire(&self) -> Option<PlainLease> {
        let permit = timeout(ACQUIRE_TIMEOUT, Arc::clone(&self.permits).acquire_owned());
        let _permit = permit.await.ok()?.ok()?;
        if self.idle.forget_permits(1) == 0 {
            sleep(self.create_time).await;
        }
        let idle = Arc::clone(&self.idle);
        Some(PlainLease { idle, _permit })
    }
}

impl Drop for PlainLease {
    fn drop(&mut self) {
        self.idle.add_permits(1);
    }
}
