//! One caller's way to an item of its key's pool.

use std::borrow::Borrow;
use std::hash::Hash;
use std::panic::Location;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::time::Instant;

use super::shared::Shared;
use super::slot::{Caller, Slot};
use super::table::Lookup;
use super::totals::Totals;
use super::{Key, sweeper};
use crate::sync::{FOREVER, poll_budget, within};
use crate::{AcquireError, Failure, Lease, Operation, Pool};

/// How long `acquire` waits for another caller to build the pool, whose own timeout is not yet known.
const BUILD_TIMEOUT: Duration = Duration::from_secs(5);

type Acquired<T> = Result<Lease<T>, AcquireError>;

pub(super) struct Acquire<'a, K, T: Send + 'static, Q: ?Sized> {
    shared: &'a Arc<Shared<K, T>>,
    key: &'a Q,
    timeout: Option<Duration>,
    site: &'static Location<'static>,
    /// Boxed, so that the fast path does not pay for moving a large future.
    wait: Option<Pin<Box<dyn Future<Output = Acquired<T>> + Send + 'a>>>,
}

impl<K, T, Q> Future for Acquire<'_, K, T, Q>
where
    K: Key + Borrow<Q>,
    T: Send + 'static,
    Q: Hash + Eq + ToOwned<Owned = K> + Sync + ?Sized,
{
    type Output = Acquired<T>;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        if let Some(wait) = &mut self.wait {
            return wait.as_mut().poll(cx);
        }
        // So that a loop of acquires that never wait still yields.
        ready!(poll_budget(cx));
        match self.shared.table.look_up(self.key, self.site) {
            Lookup::Lent(lease) => Poll::Ready(Ok(lease)),
            Lookup::Entered(caller) => self.start_wait(Some(caller), cx),
            Lookup::Missing => self.start_wait(None, cx),
        }
    }
}

impl<'a, K: Key, T: Send + 'static, Q: ToOwned<Owned = K> + Sync + ?Sized> Acquire<'a, K, T, Q> {
    #[inline]
    #[track_caller]
    pub fn new(shared: &'a Arc<Shared<K, T>>, key: &'a Q, timeout: Option<Duration>) -> Self {
        Self {
            shared,
            key,
            timeout,
            site: Location::caller(),
            wait: None,
        }
    }

    #[inline(never)]
    fn start_wait(
        &mut self,
        entered: Option<Caller<K, T>>,
        cx: &mut Context<'_>,
    ) -> Poll<Acquired<T>> {
        let wait = Wait {
            shared: self.shared,
            site: self.site,
            began: Instant::now(),
            own_timeout: self.timeout,
            limit: self.timeout.unwrap_or(BUILD_TIMEOUT),
        };
        let wait = self.wait.insert(Box::pin(wait.run(self.key, entered)));
        wait.as_mut().poll(cx)
    }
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
