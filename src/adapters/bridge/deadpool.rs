//! The bridge for deadpool's managers.

use std::fmt;

use deadpool::managed::{self, Metrics, RecycleError};

use super::hooks::{self, Hook, HookFuture};
use crate::{BoxError, Inspection, Manager, async_trait};

/// A [`Manager`] made from one of deadpool 0.13. It calls `recycle` just before every loan, but for
/// that of a new object to a caller who was waiting for it, and `detach` when an object leaves the
/// pool.
///
/// ```
/// use ringpool::bridge::Deadpool;
/// use ringpool::{BuildError, Pool};
///
/// fn pool_of<M>(manager: M) -> Result<Pool<M::Type>, BuildError>
/// where
///     M: deadpool::managed::Manager<Error: std::error::Error + Sync> + 'static,
/// {
///     Pool::builder("db").manager(Deadpool::new(manager)).max_capacity(16).build()
/// }
/// ```
pub struct Deadpool<M: managed::Manager> {
    manager: M,
    map_err: fn(M::Error) -> BoxError,
    after_connect: Vec<Hook<M::Type>>,
    before_acquire: Vec<Hook<M::Type>>,
}

impl<M: managed::Manager> Deadpool<M> {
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
            after_connect: Vec::new(),
            before_acquire: Vec::new(),
        }
    }

    /// Adds a hook that sets up each new object, as deadpool's `post_create` does. An error fails
    /// that attempt.
    #[must_use]
    pub fn after_connect(
        mut self,
        hook: impl Fn(&mut M::Type) -> HookFuture<'_> + Send + Sync + 'static,
    ) -> Self {
        self.after_connect.push(Box::new(hook));
        self
    }

    /// Adds a hook that runs ahead of each `recycle`, as deadpool's `pre_recycle` does. An error
    /// replaces the object.
    #[must_use]
    pub fn before_acquire(
        mut self,
        hook: impl Fn(&mut M::Type) -> HookFuture<'_> + Send + Sync + 'static,
    ) -> Self {
        self.before_acquire.push(Box::new(hook));
        self
    }
}

#[async_trait]
impl<M: managed::Manager + 'static> Manager for Deadpool<M> {
    type Item = M::Type;

    async fn create(&self) -> Result<Self::Item, BoxError> {
        let mut object = self.manager.create().await.map_err(self.map_err)?;
        let set_up = hooks::run(&self.after_connect, &mut object).await;
        set_up.inspect_err(|_| self.manager.detach(&mut object))?;
        Ok(object)
    }

    fn check_before_acquire(&self) -> bool {
        true
    }

    async fn check_owned(&self, mut object: Inspection<Self::Item>) -> Result<(), BoxError> {
        let metrics = metrics_of(&object);
        hooks::run(&self.before_acquire, &mut object).await?;
        let recycled = self.manager.recycle(&mut object, &metrics).await;
        recycled.map_err(|error| match error {
            RecycleError::Message(message) => message.into(),
            RecycleError::Backend(error) => (self.map_err)(error),
        })
    }

    fn on_detach(&self, object: &mut Self::Item) {
        self.manager.detach(object);
    }

    async fn destroy(&self, mut object: Self::Item) {
        self.manager.detach(&mut object);
    }
}

fn metrics_of<T>(object: &Inspection<T>) -> Metrics {
    // deadpool has recycled an object once for each loan after the first.
    let recycles = Inspection::loans(object).saturating_sub(1);
    Metrics {
        created: Inspection::created_at(object),
        recycled: Inspection::checked_at(object).filter(|_| recycles > 0),
        recycle_count: recycles.try_into().unwrap_or(usize::MAX),
    }
}

/// It leaves the manager out, because its `Debug` may show a password.
impl<M: managed::Manager> fmt::Debug for Deadpool<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Deadpool").finish_non_exhaustive()
    }
}
