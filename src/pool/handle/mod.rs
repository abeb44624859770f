//! The pool's handle, and the ways to borrow through it.

mod keyed;
mod lifecycle;
mod scaling;

use std::fmt;
use std::panic::Location;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use super::acquire::Acquire;
use super::entry::Entry;
use super::leaks::CallSite;
use super::shared::{ShardRef, Shared};
use super::store::{CheckReason, Job, Shard, Timeout};
use super::{AcquireError, Builder, Lease, supervisor};
use crate::observe::Status;

/// A pool of `T`. Cloning the handle is cheap, and dropping the last one closes the pool.
///
/// The pool runs its upkeep on the tokio runtime where it is first used, which must have its timer
/// enabled. If that runtime ends, the next use moves the upkeep to the current one. Used outside
/// any runtime, the pool starts a thread for it, as it always does with a
/// [`dedicated_runtime`](Builder::dedicated_runtime).
///
/// ```
/// use ringpool::Pool;
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), ringpool::BoxError> {
/// let pool = Pool::builder("buffers")
///     .factory(|| async { Ok::<_, std::io::Error>(Vec::<u8>::with_capacity(4096)) })
///     .min_capacity(2)
///     .max_capacity(64)
///     .build_warmup()
///     .await?;
///
/// let mut buffer = pool.acquire().await?;
/// buffer.extend(b"hello");
/// assert_eq!(pool.status().in_use, 1);
///
/// drop(buffer);
/// assert_eq!(pool.status().idle, 2);
/// # Ok(()) }
/// ```
pub struct Pool<T: Send + 'static> {
    owner: Arc<Owner<T>>,
}

/// Only handles hold it, so its destructor runs when the last of them goes.
struct Owner<T: Send + 'static> {
    shared: Arc<Shared<T>>,
    /// For the leases of a pool whose idle queue has no shards yet.
    first_ref: Arc<ShardRef<T>>,
    shard_refs: OnceLock<Box<[Arc<ShardRef<T>>]>>,
}

impl<T: Send + 'static> Drop for Owner<T> {
    fn drop(&mut self) {
        self.shared.close();
    }
}

impl<T: Send + 'static> Pool<T> {
    /// Starts to configure a pool. Its name appears in errors, logs and metrics.
    pub fn builder(name: impl Into<String>) -> Builder<T> {
        Builder::new(name.into())
    }

    pub(super) fn new(shared: Shared<T>) -> Self {
        let shared = Arc::new(shared);
        let owner = Arc::new(Owner {
            first_ref: Arc::new(ShardRef(Arc::clone(&shared))),
            shard_refs: OnceLock::new(),
            shared,
        });
        Self { owner }
    }

    /// Borrows an item, waiting up to the pool's [`acquire_timeout`](Builder::acquire_timeout).
    /// Callers are served in the order in which they began to wait.
    ///
    /// It is safe to cancel: no item is lost, and no create or check is interrupted.
    #[inline]
    #[track_caller]
    pub fn acquire(&self) -> impl Future<Output = Result<Lease<T>, AcquireError>> + Send + '_ {
        Acquire::new(self, Timeout::Pool, Location::caller())
    }

    /// [`acquire`](Self::acquire) with a time limit of its own, and as safe to cancel.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)]
    /// # async fn main() -> Result<(), ringpool::BoxError> {
    /// # let seven = || async { Ok::<_, std::io::Error>(7) };
    /// let pool = ringpool::Pool::builder("one").factory(seven).capacity(1).build()?;
    /// let _only = pool.acquire().await?;
    /// let second = pool.acquire_timeout(Duration::from_millis(50)).await;
    /// assert!(second.is_err_and(|error| error.is_timeout()));
    /// # Ok(()) }
    /// ```
    #[inline]
    #[track_caller]
    pub fn acquire_timeout(
        &self,
        timeout: Duration,
    ) -> impl Future<Output = Result<Lease<T>, AcquireError>> + Send + '_ {
        Acquire::new(self, Timeout::Own(timeout), Location::caller())
    }

    /// Borrows an item if one is idle and nobody is waiting.
    ///
    /// It neither waits nor does I/O, so it skips the [check after idle](Builder::check_after_idle);
    /// an item that is broken, expired or invalidated is still never lent. It does not make an
    /// autoscaler grow. If the manager demands a
    /// [check before every loan](super::Manager::check_before_acquire), an item that has had none
    /// since its last loan is sent for one instead, and is there for a later call.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), ringpool::BoxError> {
    /// # let seven = || async { Ok::<_, std::io::Error>(7) };
    /// let pool = ringpool::Pool::builder("one").factory(seven).capacity(1).build_warmup().await?;
    /// let first = pool.try_acquire();
    /// assert!(first.is_some() && pool.try_acquire().is_none());
    /// # Ok(()) }
    /// ```
    #[track_caller]
    pub fn try_acquire(&self) -> Option<Lease<T>> {
        let (shared, shard) = (self.shared(), Shard::current());
        let store = &shared.store;
        supervisor::ensure_running(shared);
        loop {
            let entry = store.take(shard).or_else(|| store.lock().try_take(shard))?;
            match shared.unfit(&entry) {
                Some(reason) => shared.retire(entry, reason),
                None if shared.config.check_before_acquire && entry.used_since_check => {
                    shared.submit(entry, Job::Check(CheckReason::TryAcquire));
                }
                None => return Some(self.lend(entry, shard, Duration::ZERO, Location::caller())),
            }
        }
    }

    /// [`acquire`](Self::acquire) for a plain thread, in the same queue as async callers.
    ///
    /// Do not call it from async code: it could block the very thread that the pool needs in order
    /// to make an item, and then time out.
    ///
    /// ```
    /// # let seven = || async { Ok::<_, std::io::Error>(7) };
    /// let pool = ringpool::Pool::builder("numbers").factory(seven).build()?;
    /// assert_eq!(*pool.acquire_blocking()?, 7);
    /// # Ok::<_, ringpool::BoxError>(())
    /// ```
    #[track_caller]
    pub fn acquire_blocking(&self) -> Result<Lease<T>, AcquireError> {
        Acquire::new(self, Timeout::Blocking, Location::caller()).block()
    }

    /// The name that the pool was built with.
    pub fn name(&self) -> &str {
        &self.shared().reporter.pool
    }

    /// The pool's counts and health at this moment. It takes the pool's locks briefly.
    pub fn status(&self) -> Status {
        self.shared().status()
    }

    #[inline]
    pub(super) fn shared(&self) -> &Arc<Shared<T>> {
        &self.owner.shared
    }

    #[inline(always)]
    pub(super) fn lend(
        &self,
        mut entry: Entry<T>,
        shard: Shard,
        waited: Duration,
        site: CallSite,
    ) -> Lease<T> {
        let shared = self.shared();
        entry.waited = waited;
        entry.loans += 1;
        entry.used_since_check = true;
        shared.store.count_lease(shard);
        if let Some(leaks) = &shared.leaks {
            leaks.lent(entry.id, site, shared.store.clock.now());
        }
        let refs = match self.owner.shard_refs.get() {
            Some(refs) => refs,
            None => self.shard_refs(),
        };
        Lease::new(entry, Arc::clone(shard.of(refs)))
    }

    /// Makes a reference for each shard, once the store has shards.
    #[cold]
    fn shard_refs(&self) -> &[Arc<ShardRef<T>>] {
        let owner = &*self.owner;
        if !owner.shared.store.has_shards() {
            return std::slice::from_ref(&owner.first_ref);
        }
        let shard_ref = |_| Arc::new(ShardRef(Arc::clone(&owner.shared)));
        let shard_refs = || (0..Shard::count()).map(shard_ref).collect();
        owner.shard_refs.get_or_init(shard_refs)
    }
}

impl<T: Send + 'static> Clone for Pool<T> {
    fn clone(&self) -> Self {
        let owner = Arc::clone(&self.owner);
        Self { owner }
    }
}

impl<T: Send + 'static> fmt::Debug for Pool<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Status {
            size,
            in_use,
            waiting,
            target,
            ..
        } = self.status();
        f.debug_struct("Pool")
            .field("name", &self.name())
            .field("size", &size)
            .field("in_use", &in_use)
            .field("waiting", &waiting)
            .field("target", &target)
            .finish_non_exhaustive()
    }
}
