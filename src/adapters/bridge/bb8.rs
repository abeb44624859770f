//! The bridge for bb8's managers.

use std::fmt;

use bb8::ManageConnection;

use super::hooks::{self, Hook, HookFuture};
use crate::{BoxError, Manager, async_trait};

/// A [`Manager`] made from one of bb8 0.9. It calls `is_valid` before every loan, and `has_broken`
/// on every return.
///
/// ```
/// use ringpool::bridge::Bb8;
/// use ringpool::{BuildError, Pool};
///
/// fn pool_of<M>(manager: M) -> Result<Pool<M::Connection>, BuildError>
/// where
///     M: bb8::ManageConnection<Error: std::error::Error + Sync>,
/// {
///     Pool::builder("cache").manager(Bb8::new(manager)).max_capacity(16).build()
/// }
/// ```
pub struct Bb8<M: ManageConnection> {
    manager: M,
    map_err: fn(M::Error) -> BoxError,
    test_on_check_out: bool,
    after_connect: Vec<Hook<M::Connection>>,
    before_acquire: Vec<Hook<M::Connection>>,
}

impl<M: ManageConnection> Bb8<M> {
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
            manager,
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

    /// Adds a hook that sets up each new connection, as bb8's `connection_customizer` does. An error
    /// fails that attempt.
    #[must_use]
    pub fn after_connect(
        mut self,
        hook: impl Fn(&mut M::Connection) -> HookFuture<'_> + Send + Sync + 'static,
    ) -> Self {
        self.after_connect.push(Box::new(hook));
        self
    }

    /// Adds a hook that runs ahead of each `is_valid`, to undo what a borrower has left. Both then
    /// run between any two loans, whatever [`test_on_check_out`](Self::test_on_check_out) says. An
    /// error replaces the connection.
    #[must_use]
    pub fn before_acquire(
        mut self,
        hook: impl Fn(&mut M::Connection) -> HookFuture<'_> + Send + Sync + 'static,
    ) -> Self {
        self.before_acquire.push(Box::new(hook));
        self
    }
}

#[async_trait]
impl<M: ManageConnection> Manager for Bb8<M> {
    type Item = M::Connection;

    async fn create(&self) -> Result<Self::Item, BoxError> {
        let mut connection = self.manager.connect().await.map_err(self.map_err)?;
        hooks::run(&self.after_connect, &mut connection).await?;
        Ok(connection)
    }

    fn is_broken_on_return(&self, connection: &mut Self::Item) -> bool {
        self.manager.has_broken(connection)
    }

    fn check_before_acquire(&self) -> bool {
        self.test_on_check_out || !self.before_acquire.is_empty()
    }

    async fn check(&self, connection: &mut Self::Item) -> Result<(), BoxError> {
        hooks::run(&self.before_acquire, connection).await?;
        let tested = self.manager.is_valid(connection).await;
        tested.map_err(self.map_err)
    }
}

/// It leaves the manager out, because its `Debug` may show a password.
impl<M: ManageConnection> fmt::Debug for Bb8<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Bb8").finish_non_exhaustive()
    }
}
