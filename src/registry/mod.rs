//! Pools of any item type, under unique names.

mod any_pool;
mod error;

use std::any::{Any, type_name};
use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::fmt;
use std::future::poll_fn;
use std::hash::Hash;
use std::pin::Pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use parking_lot::RwLock;

pub(crate) use self::any_pool::AnyPool;
#[cfg(feature = "admin")]
pub(crate) use self::any_pool::Kind;
pub use self::error::RegistryError;
use crate::{KeyedPool, Pool, Status};

/// The pools of an application, whatever their item types, each under its own name.
///
/// Clones are cheap and share the same pools. A registry holds a handle to each of its pools, and so
/// keeps it alive.
///
/// ```
/// use std::time::Duration;
/// use ringpool::{Pool, Registry};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), ringpool::BoxError> {
/// # let seven = || async { Ok::<_, std::io::Error>(7_u32) };
/// # let empty = || async { Ok::<_, std::io::Error>(String::new()) };
/// let registry = Registry::new();
/// registry.register(&Pool::builder("numbers").factory(seven).build()?)?;
/// registry.register(&Pool::builder("texts").factory(empty).build()?)?;
/// registry.warmup(Duration::from_secs(10)).await?;
/// assert!(registry.is_ready());
///
/// let numbers = registry.get::<u32>("numbers")?;
/// assert_eq!(*numbers.acquire().await?, 7);
///
/// registry.close().await;
/// assert!(numbers.status().closed);
/// # Ok(()) }
/// ```
#[derive(Clone, Default)]
pub struct Registry {
    /// No pool is called or dropped under this lock, since either can run user code.
    pools: Arc<RwLock<BTreeMap<String, Arc<dyn AnyPool>>>>,
}

impl Registry {
    /// An empty registry.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a pool under its [name](Pool::name), unless that is taken.
    ///
    /// ```
    /// # let seven = || async { Ok::<_, std::io::Error>(7) };
    /// let registry = ringpool::Registry::new();
    /// let pool = ringpool::Pool::builder("numbers").factory(seven).build()?;
    /// registry.register(&pool)?;
    /// assert!(registry.register(&pool).is_err());
    /// # Ok::<_, ringpool::BoxError>(())
    /// ```
    pub fn register<T: Send + 'static>(&self, pool: &Pool<T>) -> Result<(), RegistryError> {
        self.insert(pool)
    }

    /// Adds a keyed pool under its [name](KeyedPool::name), unless that is taken. However many keys
    /// it has, it is one pool here, with [their sum](KeyedPool::status) as its status.
    ///
    /// ```
    /// # use ringpool::{KeyedPool, Pool, Registry};
    /// # let seven = || async { Ok::<_, std::io::Error>(7_u32) };
    /// let tenants = KeyedPool::builder("tenants")
    ///     .build(move |tenant: &String| Ok(Pool::builder(tenant).factory(seven)))?;
    /// let registry = Registry::new();
    /// registry.register_keyed(&tenants)?;
    /// assert_eq!(registry.get_keyed::<String, u32>("tenants")?.key_count(), 0);
    /// # Ok::<_, ringpool::BoxError>(())
    /// ```
    pub fn register_keyed<K, T>(&self, pool: &KeyedPool<K, T>) -> Result<(), RegistryError>
    where
        K: Hash + Eq + Clone + Send + Sync + 'static,
        T: Send + 'static,
    {
        self.insert(pool)
    }

    /// Frees a name. The pool works on for as long as it has other handles.
    ///
    /// ```
    /// # let seven = || async { Ok::<_, std::io::Error>(7) };
    /// let registry = ringpool::Registry::new();
    /// registry.register(&ringpool::Pool::builder("numbers").factory(seven).build()?)?;
    /// registry.remove("numbers")?;
    /// assert!(registry.statuses().is_empty());
    /// # Ok::<_, ringpool::BoxError>(())
    /// ```
    pub fn remove(&self, name: &str) -> Result<(), RegistryError> {
        let removed = self.pools.write().remove(name);
        removed.map(drop).ok_or_else(|| self.unknown(name))
    }

    /// A handle to the pool of this name, whose items must be of type `T`.
    ///
    /// ```
    /// # let seven = || async { Ok::<_, std::io::Error>(7_u32) };
    /// let registry = ringpool::Registry::new();
    /// registry.register(&ringpool::Pool::builder("numbers").factory(seven).build()?)?;
    /// assert_eq!(registry.get::<u32>("numbers")?.name(), "numbers");
    /// assert_eq!(
    ///     registry.get::<bool>("numbers").unwrap_err().to_string(),
    ///     "pool \"numbers\" holds `u32`, not `bool`",
    /// );
    /// # Ok::<_, ringpool::BoxError>(())
    /// ```
    pub fn get<T: Send + 'static>(&self, name: &str) -> Result<Pool<T>, RegistryError> {
        self.downcast(name, type_name::<T>())
    }

    /// A handle to the [keyed pool](Self::register_keyed) of this name, whose keys must be of type
    /// `K` and whose items of type `T`.
    pub fn get_keyed<K, T>(&self, name: &str) -> Result<KeyedPool<K, T>, RegistryError>
    where
        K: Hash + Eq + Clone + Send + Sync + 'static,
        T: Send + 'static,
    {
        self.downcast(name, type_name::<KeyedPool<K, T>>())
    }

    /// The status of every pool, by name.
    pub fn statuses(&self) -> BTreeMap<String, Status> {
        let named = |pool: &Arc<dyn AnyPool>| (pool.name().to_owned(), pool.status());
        self.all().iter().map(named).collect()
    }

    /// Whether every pool has been [warm](Status::warm) and none is closed. An empty registry is
    /// ready, so register the pools before serving probes.
    ///
    /// A backend that fails later does not make it false: taking every instance of a service out of
    /// rotation for an outage that they share would help nobody.
    pub fn is_ready(&self) -> bool {
        self.all().iter().all(|pool| pool.is_ready())
    }

    /// [Warms up](Pool::warmup) all pools at once. Each has until `timeout`, or its own
    /// [`warmup_timeout`](crate::Builder::warmup_timeout) if that is shorter.
    ///
    /// The error names every pool that failed, with its cause. Those pools go on filling in the
    /// background, as all do if this is cancelled.
    pub async fn warmup(&self, timeout: Duration) -> Result<(), RegistryError> {
        let pools = self.all();
        let warmups = pools
            .iter()
            .map(|pool| pool.warmup_within(timeout))
            .collect();
        let outcomes = join_all(warmups).await;
        let failures: Vec<_> = outcomes.into_iter().filter_map(Result::err).collect();
        if failures.is_empty() {
            Ok(())
        } else {
            Err(RegistryError::Warmup { failures })
        }
    }

    /// [Closes](Pool::close) all pools at once, and waits until every lease is back and every item
    /// is destroyed. The pools stay registered.
    ///
    /// Once polled it is safe to cancel: the pools go on closing.
    pub async fn close(&self) {
        let pools = self.all();
        let closings = pools.iter().map(|pool| pool.close()).collect();
        join_all(closings).await;
    }

    pub(crate) fn find(&self, name: &str) -> Result<Arc<dyn AnyPool>, RegistryError> {
        let pool = self.pools.read().get(name).cloned();
        pool.ok_or_else(|| self.unknown(name))
    }

    /// In order of name.
    pub(crate) fn all(&self) -> Vec<Arc<dyn AnyPool>> {
        self.pools.read().values().cloned().collect()
    }

    fn insert(&self, pool: &(impl AnyPool + Clone)) -> Result<(), RegistryError> {
        match self.pools.write().entry(pool.name().to_owned()) {
            Entry::Occupied(taken) => Err(RegistryError::DuplicateName {
                name: taken.key().clone(),
            }),
            Entry::Vacant(free) => {
                free.insert(Arc::new(pool.clone()));
                Ok(())
            }
        }
    }

    fn downcast<P: Any + Clone>(
        &self,
        name: &str,
        requested: &'static str,
    ) -> Result<P, RegistryError> {
        let pool = self.find(name)?;
        let typed = (&*pool as &dyn Any).downcast_ref::<P>();
        typed.cloned().ok_or_else(|| RegistryError::WrongType {
            name: name.to_owned(),
            holds: pool.holds(),
            requested,
        })
    }

    fn names(&self) -> Vec<String> {
        self.pools.read().keys().cloned().collect()
    }

    fn unknown(&self, name: &str) -> RegistryError {
        RegistryError::UnknownName {
            name: name.to_owned(),
            known: self.names(),
        }
    }
}

impl fmt::Debug for Registry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Registry").field(&self.names()).finish()
    }
}

/// Polls all futures on the caller's task, and gives their outputs in the order of the futures.
/// Spawned tasks would not do: cancelled before their first poll, they would leave a pool open.
async fn join_all<F: Future + Unpin>(futures: Vec<F>) -> Vec<F::Output> {
    let mut slots: Vec<_> = futures.into_iter().map(|future| (future, None)).collect();
    poll_fn(|cx| {
        let mut progress = Poll::Ready(());
        for (future, output) in slots.iter_mut().filter(|(_, output)| output.is_none()) {
            match Pin::new(future).poll(cx) {
                Poll::Ready(done) => *output = Some(done),
                Poll::Pending => progress = Poll::Pending,
            }
        }
        progress
    })
    .await;
    slots.into_iter().filter_map(|(_, output)| output).collect()
}
