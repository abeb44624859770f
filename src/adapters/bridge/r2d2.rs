//! The bridge for r2d2's managers.

use std::fmt;
use std::sync::Arc;

use r2d2::ManageConnection;
use tokio::task::spawn_blocking;

use crate::{BoxError, Inspection, Manager, async_trait};

type Hook<C> = Arc<dyn Fn(&mut C) -> Result<(), BoxError> + Send + Sync>;

/// A [`Manager`] made from one of r2d2 0.8. It calls `is_valid` before every loan, and `has_broken`
/// on every return.
///
/// Connecting, testing, hooks and closing all run on tokio's blocking threads. Only `has_broken`,
/// which r2d2 requires not to block, runs where the lease is dropped. The borrower's own calls block
/// too: move the lease into [`spawn_blocking`], or use
/// [`acquire_blocking`](crate::Pool::acquire_blocking) on a plain thread.
///
/// ```
/// use ringpool::bridge::R2d2;
/// use ringpool::{BuildError, Pool};
///
/// fn pool_of<M>(manager: M) -> Result<Pool<M::Connection>, BuildError>
/// where
///     M: r2d2::ManageConnection<Error: Send + Sync>,
/// {
///     Pool::builder("db").manager(R2d2::new(manager)).max_capacity(16).build()
/// }
/// ```
pub struct R2d2<M: ManageConnection> {
    manager: Arc<M>,
    map_err: fn(M::Error) -> BoxError,
    test_on_check_out: bool,
    after_connect: Vec<Hook<M::Connection>>,
    before_acquire: Vec<Hook<M::Connection>>,
}

impl<M: ManageConnection> R2d2<M> {
    /// Wraps a manager. Its errors become the `source()` of the pool's.
    pub fn new(manager: M) -> Self
    where
        M::Error: Into<BoxError>,
    {
        Self::with_map_err(manager, Into::into)
    }

    /// Wraps a manager whose errors do not convert to a [`BoxError`] by themselves.
    pub fn with_map_err(manager: M, map_err: fn(M::Error) -> BoxError) -> Self {
        Self {
            manager: Arc::new(manager),
            map_err,
            test_on_check_out: true,
            after_connect: Vec::new(),
            before_acquire: Vec::new(),
        }
    }

    /// Whether `is_valid` runs before every loan, as it does by default. If not, it runs when the
    /// pool would check any other item: after [idling](crate::Builder::check_after_idle), and
    /// [now and then](crate::Builder::check_interval).
    #[must_use]
    pub fn test_on_check_out(mut self, test: bool) -> Self {
        self.test_on_check_out = test;
        self
    }

    /// Adds a hook that sets up each new connection, as r2d2's `connection_customizer` does. An
    /// error fails that attempt.
    #[must_use]
    pub fn after_connect(
        mut self,
        hook: impl Fn(&mut M::Connection) -> Result<(), BoxError> + Send + Sync + 'static,
    ) -> Self {
        self.after_connect.push(Arc::new(hook));
        self
    }

    /// Adds a hook that runs ahead of each `is_valid`, to undo what a borrower has left. Both then
    /// run between any two loans, whatever [`test_on_check_out`](Self::test_on_check_out) says. An
    /// error replaces the connection.
    #[must_use]
    pub fn before_acquire(
        mut self,
        hook: impl Fn(&mut M::Connection) -> Result<(), BoxError> + Send + Sync + 'static,
    ) -> Self {
        self.before_acquire.push(Arc::new(hook));
        self
    }
}

#[async_trait]
impl<M: ManageConnection> Manager for R2d2<M> {
    type Item = M::Connection;

    async fn create(&self) -> Result<Self::Item, BoxError> {
        let (manager, map_err) = (Arc::clone(&self.manager), self.map_err);
        let hooks = self.after_connect.clone();
        spawn_blocking(move || {
            let mut connection = manager.connect().map_err(map_err)?;
            hooks.iter().try_for_each(|hook| hook(&mut connection))?;
            Ok(connection)
        })
        .await?
    }

    fn is_broken_on_return(&self, connection: &mut Self::Item) -> bool {
        self.manager.has_broken(connection)
    }

    fn check_before_acquire(&self) -> bool {
        self.test_on_check_out || !self.before_acquire.is_empty()
    }

    async fn check_owned(&self, mut connection: Inspection<Self::Item>) -> Result<(), BoxError> {
        let (manager, map_err) = (Arc::clone(&self.manager), self.map_err);
        let hooks = self.before_acquire.clone();
        spawn_blocking(move || {
            hooks.iter().try_for_each(|hook| hook(&mut connection))?;
            manager.is_valid(&mut connection).map_err(map_err)
        })
        .await?
    }

    /// Some blocking clients abort the program if they are dropped on an async worker, as they
    /// would be when the pool's runtime ended.
    fn needs_dedicated_runtime(&self) -> bool {
        true
    }

    async fn destroy(&self, connection: Self::Item) {
        // A destructor that panics has ended the connection as well as it can be ended.
        let _ = spawn_blocking(move || drop(connection)).await;
    }
}

/// It leaves the manager out, because its `Debug` may show a password.
impl<M: ManageConnection> fmt::Debug for R2d2<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("R2d2").finish_non_exhaustive()
    }
}
