//! The keyed pool's handle.

use std::borrow::Borrow;
use std::fmt;
use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use super::acquire::Acquire;
use super::builder::Config;
use super::shared::{Configure, Shared};
use super::{KeyedBuilder, Summary};
use crate::{AcquireError, BoxError, Builder, Lease, Pool, Status};

/// A [`Pool`] for each key, such as a tenant or a host, built at the key's first use and closed
/// when it has been unused for a while.
///
/// Cloning the handle is cheap, and dropping the last one closes every key's pool. A key is never
/// logged or shown: only the name that the closure gives its pool is. A manager's
/// [`is_broken`](crate::Manager::is_broken) runs under a lock here, so must not call the keyed pool.
///
/// ```
/// use ringpool::{KeyedPool, Pool};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), ringpool::BoxError> {
/// # async fn connect(tenant: String) -> std::io::Result<String> { Ok(tenant + "'s connection") }
/// let tenants = KeyedPool::new(|tenant: &String| {
///     let database = tenant.clone();
///     let builder = Pool::builder(tenant).factory(move || connect(database.clone()));
///     Ok(builder.min_capacity(0).max_capacity(10))
/// });
///
/// assert_eq!(*tenants.acquire("acme").await?, "acme's connection");
/// assert_eq!(*tenants.acquire("zenith").await?, "zenith's connection");
/// assert_eq!(tenants.key_count(), 2);
/// # Ok(()) }
/// ```
pub struct KeyedPool<K, T: Send + 'static> {
    shared: Arc<Shared<K, T>>,
}

impl<K: Hash + Eq + Clone + Send + Sync + 'static, T: Send + 'static> KeyedPool<K, T> {
    /// A keyed pool named `keyed`, with the defaults of [`KeyedBuilder`].
    ///
    /// `configure` describes a key's pool. It runs once however many callers race for a new key, on
    /// the thread of the first, so it should be quick and leave I/O to the manager. If it fails or
    /// panics, those callers get [`AcquireError::Build`], and the next one tries again.
    pub fn new<F>(configure: F) -> Self
    where
        F: Fn(&K) -> Result<Builder<T>, BoxError> + Send + Sync + 'static,
    {
        Self::with(Config::named("keyed".into()), Box::new(configure))
    }

    /// Starts to configure a keyed pool. Its name appears in errors, metrics and the registry.
    pub fn builder(name: impl Into<String>) -> KeyedBuilder<K, T> {
        KeyedBuilder::new(name.into())
    }

    pub(super) fn with(config: Config, configure: Configure<K, T>) -> Self {
        let shared = Arc::new(Shared::new(config, configure));
        Self { shared }
    }

    /// Borrows an item from the key's pool, within that pool's
    /// [`acquire_timeout`](Builder::acquire_timeout). A wait for another caller to build the pool
    /// counts toward that, and ends after 5 s.
    ///
    /// It is safe to cancel, and fails as closed only if the keyed pool itself is.
    #[inline]
    #[track_caller]
    pub fn acquire<'a, Q>(
        &'a self,
        key: &'a Q,
    ) -> impl Future<Output = Result<Lease<T>, AcquireError>> + Send
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + Sync + ?Sized,
    {
        Acquire::new(&self.shared, key, None)
    }

    /// [`acquire`](Self::acquire) with a time limit of its own.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use ringpool::{KeyedPool, Pool};
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)]
    /// # async fn main() -> Result<(), ringpool::BoxError> {
    /// # let seven = || async { Ok::<_, std::io::Error>(7) };
    /// let shards = KeyedPool::new(move |_: &u8| Ok(Pool::builder("one").factory(seven).capacity(1)));
    /// let _only = shards.acquire(&1).await?;
    /// let second = shards.acquire_timeout(&1, Duration::from_millis(50)).await;
    /// assert!(second.is_err_and(|error| error.is_timeout()));
    /// # Ok(()) }
    /// ```
    #[inline]
    #[track_caller]
    pub fn acquire_timeout<'a, Q>(
        &'a self,
        key: &'a Q,
        timeout: Duration,
    ) -> impl Future<Output = Result<Lease<T>, AcquireError>> + Send
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + Sync + ?Sized,
    {
        Acquire::new(&self.shared, key, Some(timeout))
    }

    /// Forgets a key and closes its pool, as when a tenant leaves or moves. Leases that are out stay
    /// valid. Callers who wait for the key, and later ones, have the closure build a new pool.
    ///
    /// It returns the old pool, whose [`close`](Pool::close) waits until every item is destroyed.
    ///
    /// ```
    /// # use ringpool::{KeyedPool, Pool};
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), ringpool::BoxError> {
    /// # let seven = || async { Ok::<_, std::io::Error>(7) };
    /// let tenants = KeyedPool::new(move |name: &String| Ok(Pool::builder(name).factory(seven)));
    /// drop(tenants.acquire("acme").await?);
    /// if let Some(pool) = tenants.remove("acme") {
    ///     pool.close().await;
    /// }
    /// assert_eq!((tenants.key_count(), tenants.status().size), (0, 0));
    /// # Ok(()) }
    /// ```
    pub fn remove<Q>(&self, key: &Q) -> Option<Pool<T>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        let removed = self.shared.table.remove(key);
        self.shared.publish_metrics();
        removed
    }

    /// Replaces every item of every key, as [`Pool::invalidate_all`] does.
    pub fn invalidate_all(&self) {
        self.pools().iter().for_each(Pool::invalidate_all);
    }

    /// Closes every key's pool. Waiters and later callers fail at once. The future ends when every
    /// lease is back and every item is destroyed, those of removed keys included.
    ///
    /// Once polled it is safe to cancel: the pools go on closing.
    ///
    /// ```
    /// # use ringpool::{KeyedPool, Pool};
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() {
    /// # let seven = || async { Ok::<_, std::io::Error>(7) };
    /// let tenants = KeyedPool::new(move |name: &String| Ok(Pool::builder(name).factory(seven)));
    /// tenants.close().await;
    /// assert!(tenants.acquire("acme").await.is_err_and(|error| error.is_closed()));
    /// # }
    /// ```
    pub async fn close(&self) {
        self.shared.table.close();
        self.shared.sweeper.stop();
        for pool in self.pools() {
            pool.close().await;
        }
        self.shared.flush_metrics();
    }

    /// The name that the keyed pool was built with.
    pub fn name(&self) -> &str {
        &self.shared.table.name
    }

    /// How many keys have a pool.
    pub fn key_count(&self) -> usize {
        self.shared.table.counts().keys
    }

    /// The sum of the statuses of all the keys' pools, which takes time in proportion to their
    /// number. Its counters include the keys that have gone, and its errors are those of any one
    /// key. It is always [warm](Status::warm), since it builds nothing ahead of use.
    pub fn status(&self) -> Status {
        self.summary().status
    }

    /// The status of one key's pool, if it has one. This does not count as a use.
    ///
    /// ```
    /// # use ringpool::{KeyedPool, Pool};
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), ringpool::BoxError> {
    /// # let seven = || async { Ok::<_, std::io::Error>(7) };
    /// let tenants = KeyedPool::new(move |name: &String| Ok(Pool::builder(name).factory(seven)));
    /// let _leases = (tenants.acquire("acme").await?, tenants.acquire("zenith").await?);
    /// assert_eq!(tenants.status().in_use, 2);
    /// assert_eq!(tenants.key_status("acme").map(|status| status.in_use), Some(1));
    /// assert!(tenants.key_status("nobody").is_none());
    /// # Ok(()) }
    /// ```
    pub fn key_status<Q>(&self, key: &Q) -> Option<Status>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.shared.table.pool(key).as_ref().map(Pool::status)
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.shared.table.is_closed()
    }

    pub(crate) fn summary(&self) -> Summary {
        Summary::of(&self.shared.table)
    }

    /// Every pool that is open or still closing.
    fn pools(&self) -> Vec<Pool<T>> {
        self.shared.table.snapshot().pools
    }
}

impl<K, T: Send + 'static> Clone for KeyedPool<K, T> {
    fn clone(&self) -> Self {
        let shared = Arc::clone(&self.shared);
        Self { shared }
    }
}

/// It leaves the keys out, because they may be secret.
impl<K: Hash + Eq + Clone + Send + Sync + 'static, T: Send + 'static> fmt::Debug
    for KeyedPool<K, T>
{
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("KeyedPool")
            .field("name", &self.name())
            .field("key_count", &self.key_count())
            .finish_non_exhaustive()
    }
}
