//! One caller's way to an item of its key's pool.

use std::borrow::Borrow;
use std::hash::Hash;
use std::panic::Location;
use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::task::coop;
use tokio::time::Instant;

use super::shared::Shared;
use super::slot::{Caller, Slot};
use super::table::Lookup;
use super::totals::Totals;
use super::{Key, sweeper};
use crate::sync::{FOREVER, within};
use crate::{AcquireError, Failure, Lease, Operation, Pool};

/// How long `acquire` waits for another caller to build the pool, whose own timeout is not yet known.
const BUILD_TIMEOUT: Duration = Duration::from_secs(5);

type Acquired<T> = Result<Lease<T>, AcquireError>;

#[inline]
pub(super) async fn acquire<K, T, Q>(
    shared: &Arc<Shared<K, T>>,
    key: &Q,
    timeout: Option<Duration>,
    site: &'static Location<'static>,
) -> Acquired<T>
where
    K: Key + Borrow<Q>,
    T: Send + 'static,
    Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
{
    // So that a loop of acquires that never wait still yields.
    coop::consume_budget().await;
    let caller = match shared.table.look_up(key, site) {
        Lookup::Lent(lease) => return Ok(lease),
        Lookup::Entered(caller) => Some(caller),
        Lookup::Missing => None,
    };
    let wait = Wait {
        shared,
        site,
        began: Instant::now(),
        own_timeout: timeout,
        limit: timeout.unwrap_or(BUILD_TIMEOUT),
    };
    // Boxed, so that the fast path does not pay for moving a large future.
    Box::pin(wait.run(key, caller)).await
}

/// One time limit covers the build, the wait for an item, and doing both again if the key is removed.
struct Wait<'a, K, T: Send + 'static> {
    shared: &'a Arc<Shared<K, T>>,
    site: &'static Location<'static>,
    began: Instant,
    own_timeout: Option<Duration>,
    /// The caller's own timeout, or else that of the key's latest pool.
    limit: Duration,
}

impl<K: Key, T: Send + 'static> Wait<'_, K, T> {
    async fn run<Q>(mut self, key: &Q, mut entered: Option<Caller<K, T>>) -> Acquired<T>
    where
        Q: ToOwned<Owned = K> + ?Sized,
    {
        let mut is_on_time = entered.as_ref().is_some_and(|it| it.slot.pool().is_some());
        loop {
            let caller = match entered.take() {
                Some(caller) => caller,
                None => self.shared.enter(key.to_owned())?,
            };
            sweeper::ensure_running(self.shared);
            let acquired = match self.pool_of(&caller.slot).await {
                Ok(pool) => self.borrow_from(pool, is_on_time).await,
                Err(error) => Err(error),
            };
            match acquired {
                Err(AcquireError::Closed { .. }) if self.shared.table.is_closed() => {
                    return Err(self.shared.table.closed_error());
                }
                // The key was removed, and its next pool is for this caller too.
                Err(AcquireError::Closed { .. }) if self.left().is_zero() => {
                    return Err(self.time_out());
                }
                Err(AcquireError::Closed { .. }) => is_on_time = false,
                acquired => return acquired,
            }
        }
    }

    async fn pool_of<'s>(&self, slot: &'s Slot<K, T>) -> Result<&'s Pool<T>, AcquireError> {
        if let Some(pool) = slot.pool() {
            return Ok(pool);
        }
        // Outside a runtime there is no timer.
        let left = Handle::try_current().map_or(FOREVER, |_| self.left());
        match within(left, slot.built()).await {
            Some(built) => built.as_ref().map_err(Clone::clone),
            None => Err(self.time_out()),
        }
    }

    async fn borrow_from(&mut self, pool: &Pool<T>, is_on_time: bool) -> Acquired<T> {
        self.limit = self.own_timeout.unwrap_or_else(|| pool.default_timeout());
        if is_on_time {
            return pool.acquire_for(self.site, self.own_timeout).await;
        }
        let mut acquired = pool.acquire_for(self.site, Some(self.left())).await;
        if let Err(AcquireError::Timeout { waited, .. }) = &mut acquired {
            *waited = self.began.elapsed();
        }
        acquired
    }

    fn left(&self) -> Duration {
        self.limit.saturating_sub(self.began.elapsed())
    }

    #[cold]
    fn time_out(&self) -> AcquireError {
        let mut status = Box::new(Totals::default().status());
        let cause = "the pool for this key is not built yet";
        status.creation_error = Some(Failure::new(Operation::Create, cause));
        AcquireError::Timeout {
            pool: Arc::clone(&self.shared.table.name),
            waited: self.began.elapsed(),
            status,
        }
    }
}
