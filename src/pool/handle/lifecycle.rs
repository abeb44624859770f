//! The handle's methods that fill, renew and close the pool.

use std::time::Duration;

use tokio::runtime::Handle;
use tokio::time::Instant;

use crate::pool::control::WarmupEnd;
use crate::pool::supervisor;
use crate::sync::within;
use crate::{Pool, WarmupError};

impl<T: Send + 'static> Pool<T> {
    /// Fills the pool to its initial capacity, or to a lower size that it was switched to. Failed
    /// creates are retried until the [`warmup_timeout`](crate::Builder::warmup_timeout), or until
    /// three in a row have failed with a [permanent](crate::Manager::is_permanent) error.
    ///
    /// A pool with a [budget](crate::Builder::budget) is also warm when it has an item, has its
    /// minimum if the budget can give that, and could get more only by waiting for other pools.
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
        let (store, warmup) = (&shared.store, shared.control.begin_warmup());
        shared.resize(|sizer, now| sizer.warm_up(now));
        store.work.notify_one();
        let (began, waited) = (Instant::now(), timeout.min(shared.config.warmup_timeout));
        let mut end = None;
        let ended = self.until(|| {
            end = warmup.end(store);
            end.is_some() || store.is_closed() || began.elapsed() >= waited
        });
        // Outside a runtime there is no timer, and the supervisor's rounds tell the time.
        within(
            Handle::try_current().map_or(Duration::MAX, |_| waited),
            ended,
        )
        .await;
        // So that the first acquire allocates nothing.
        self.shard_refs();
        let (pool, status) = (shared.name(), Box::new(shared.status()));
        match end.or_else(|| warmup.end(store)) {
            _ if status.closed => Err(WarmupError::Closed { pool }),
            Some(WarmupEnd::Filled) => Ok(()),
            Some(WarmupEnd::Refused) => Err(WarmupError::Refused { pool, status }),
            None => Err(WarmupError::Timeout {
                pool,
                waited,
                status,
            }),
        }
    }

    /// Waits until the size has reached the target, or the pool is closed. Items that the
    /// autoscaler has [set aside](crate::Status::set_aside) on purpose do not count, nor do those
    /// that a budget withholds, as in a [warm-up](Self::warmup).
    ///
    /// It has no time limit: shrinking waits for leases, and growing for the backend. It is safe to
    /// cancel.
    pub async fn settled(&self) {
        let (store, control) = (&self.shared().store, &self.shared().control);
        self.until(|| store.is_closed() || control.is_settled(store))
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
        self.shared().invalidate_all();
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
        self.shared().close();
        self.until(|| self.shared().control.is_finished()).await;
    }

    /// Waits for the supervisor to bring about `condition`.
    async fn until(&self, mut condition: impl FnMut() -> bool) {
        let shared = self.shared();
        loop {
            // Made before looking, so that it catches any round that ends after the look.
            let progress = shared.progress.notified();
            if condition() {
                return;
            }
            supervisor::ensure_running(shared);
            progress.await;
        }
    }
}
