//! The handle's methods that fill, renew and close the pool.

use std::sync::atomic::Ordering::AcqRel;
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::time::Instant;

use super::control::Control;
use super::exchange::Census;
use super::shared::Shared;
use super::timeout::within;
use super::{Pool, WarmupError, supervisor};

/// One refusal could be a fluke, and many can lock an account.
const REFUSALS_TO_GIVE_UP: u64 = 3;

/// How a warm-up ended.
enum Warmup {
    Filled,
    Refused,
    TimedOut,
}

impl<T: Send + 'static> Pool<T> {
    /// Fills the pool to its initial capacity, or to a lower size that it was switched to. Failed
    /// creates are retried until the [`warmup_timeout`](super::Builder::warmup_timeout), or until
    /// three in a row have failed with a [permanent](super::Manager::is_permanent) error.
    ///
    /// It may be repeated, and run from several tasks at once. If it fails or is cancelled, the
    /// pool goes on filling in the background.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), ringpool::BoxError> {
    /// # let seven = || async { Ok::<_, std::io::Error>(7) };
    /// let pool = ringpool::Pool::builder("numbers").factory(seven).capacity(3).build()?;
    /// assert_eq!(pool.status().size, 0);
    /// pool.warmup().await?;
    /// assert_eq!(pool.status().size, 3);
    /// # Ok(()) }
    /// ```
    pub async fn warmup(&self) -> Result<(), WarmupError> {
        self.warmup_within(Duration::MAX).await
    }

    /// A warm-up that ends at `timeout`, if that is shorter than the pool's own.
    pub(crate) async fn warmup_within(&self, timeout: Duration) -> Result<(), WarmupError> {
        let shared = self.shared();
        let _warming = Warming::begin(shared);
        let (began, waited) = (Instant::now(), timeout.min(shared.config.warmup_timeout));
        let earlier_failures = shared.control.lock().totals.create_failures;
        let progress = |control: &Control, census: Census| {
            let failures = control.totals.create_failures - earlier_failures;
            if control.warm && census.circulating >= control.warm_size() {
                Some(Warmup::Filled)
            } else if control.refusals.min(failures) >= REFUSALS_TO_GIVE_UP {
                Some(Warmup::Refused)
            } else {
                (began.elapsed() >= waited).then_some(Warmup::TimedOut)
            }
        };
        let mut outcome = None;
        let ended = self.until(|control, census| {
            outcome = progress(control, census);
            outcome.is_some() || shared.exchange.is_closed()
        });
        // Outside a runtime there is no timer, and the supervisor's rounds tell the time.
        let timer = Handle::try_current().map_or(Duration::MAX, |_| waited);
        within(timer, ended).await;
        let outcome =
            outcome.or_else(|| progress(&shared.control.lock(), shared.exchange.census()));
        let (pool, status) = (shared.name(), Box::new(shared.status()));
        match outcome {
            _ if status.closed => Err(WarmupError::Closed { pool }),
            Some(Warmup::Filled) => Ok(()),
            Some(Warmup::Refused) => Err(WarmupError::Refused { pool, status }),
            Some(Warmup::TimedOut) | None => Err(WarmupError::Timeout {
                pool,
                waited,
                status,
            }),
        }
    }

    /// Waits until the size has reached the target, or the pool is closed. Items that the
    /// autoscaler has [set aside](crate::Status::set_aside) on purpose do not count.
    ///
    /// It has no time limit: shrinking waits for leases, and growing for the backend. It is safe to
    /// cancel.
    pub async fn settled(&self) {
        let exchange = &self.shared().exchange;
        self.until(|control, census| {
            let at_target = census.circulating == control.sizer.target() && control.creating == 0;
            let nothing_leaving = census.size == census.circulating + census.set_aside
                && census.size <= control.sizer.keep();
            exchange.is_closed() || (at_target && nothing_leaving)
        })
        .await;
    }

    /// Replaces every item: none that exists or is being created now is lent again. Leases that are
    /// out keep their items until they end.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), ringpool::BoxError> {
    /// # let empty = || async { Ok::<_, std::io::Error>(String::new()) };
    /// let pool = ringpool::Pool::builder("text").factory(empty).capacity(1).build()?;
    /// pool.acquire().await?.push_str("old");
    /// pool.invalidate_all();
    /// assert_eq!(*pool.acquire().await?, "");
    /// # Ok(()) }
    /// ```
    pub fn invalidate_all(&self) {
        let shared = self.shared();
        shared.generation.fetch_add(1, AcqRel);
        shared
            .exchange
            .retire_resting(|entry| shared.outdated(entry));
    }

    /// Closes the pool. Waiters and later callers fail at once. The future ends when every lease is
    /// back, every item is destroyed and the log is flushed, so drop your own leases first.
    ///
    /// Once polled it is safe to cancel: the pool goes on closing.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), ringpool::BoxError> {
    /// # let seven = || async { Ok::<_, std::io::Error>(7) };
    /// let pool = ringpool::Pool::builder("numbers").factory(seven).build_warmup().await?;
    /// pool.close().await;
    /// assert_eq!(pool.status().size, 0);
    /// assert!(pool.acquire().await.is_err_and(|error| error.is_closed()));
    /// # Ok(()) }
    /// ```
    pub async fn close(&self) {
        self.shared().exchange.close();
        self.until(|control, _| control.finished).await;
    }

    /// Waits for the supervisor to bring about `condition`.
    async fn until(&self, mut condition: impl FnMut(&Control, Census) -> bool) {
        let shared = self.shared();
        loop {
            // Made before looking, so that it catches any round that ends after the look.
            let progress = shared.progress.notified();
            if condition(&shared.control.lock(), shared.exchange.census()) {
                return;
            }
            supervisor::ensure_running(shared);
            progress.await;
        }
    }
}

/// Keeps an autoscaler from shrinking the pool under a warm-up.
struct Warming<'a, T: Send + 'static>(&'a Shared<T>);

impl<'a, T: Send + 'static> Warming<'a, T> {
    fn begin(shared: &'a Shared<T>) -> Self {
        shared.resize(|control, now| {
            control.warmups += 1;
            control.sizer.warm_up(now)
        });
        shared.exchange.bell.notify_one();
        Self(shared)
    }
}

impl<T: Send + 'static> Drop for Warming<'_, T> {
    fn drop(&mut self) {
        self.0.control.lock().warmups -= 1;
    }
}
