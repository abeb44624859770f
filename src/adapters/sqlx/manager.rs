//! The manager.

use std::fmt;

use futures_core::future::BoxFuture;
use sqlx::{Connection, Database, Error, Executor};

use super::{clean, error, reset};
use crate::{BoxError, Manager, async_trait};

type Hook<C> = dyn Fn(&mut C) -> BoxFuture<'_, Result<(), Error>> + Send + Sync;

/// A [`Manager`] of sqlx connections of the type `C`.
///
/// An ordinary query on `&Pool` that runs to its end costs no other round trip. After other uses the
/// connection makes one in the background, which reads away any unfinished query and rolls back any
/// open transaction. If that fails, or outlasts the pool's
/// [`check_timeout`](crate::Builder::check_timeout), the connection is replaced.
pub struct Connections<C: Connection> {
    options: C::Options,
    after_connect: Vec<Box<Hook<C>>>,
}

impl<C: Connection> Connections<C> {
    /// Connects with the driver's options, such as a `PgConnectOptions`.
    pub fn new(options: C::Options) -> Self {
        Self {
            options,
            after_connect: Vec::new(),
        }
    }

    /// Connects to a URL, read as sqlx reads it.
    pub fn from_url(url: impl AsRef<str>) -> Result<Self, Error> {
        url.as_ref().parse().map(Self::new)
    }

    /// Adds a hook that sets up each new connection. Hooks run in the order added, and an error
    /// fails that attempt.
    #[must_use]
    pub fn after_connect(
        mut self,
        hook: impl Fn(&mut C) -> BoxFuture<'_, Result<(), Error>> + Send + Sync + 'static,
    ) -> Self {
        self.after_connect.push(Box::new(hook));
        self
    }
}

#[async_trait]
impl<C, DB> Manager for Connections<C>
where
    C: Connection<Database = DB> + 'static,
    DB: Database<Connection = C>,
    for<'c> &'c mut C: Executor<'c, Database = DB>,
{
    type Item = C;

    async fn create(&self) -> Result<C, BoxError> {
        let mut connection = C::connect_with(&self.options).await?;
        for hook in &self.after_connect {
            hook(&mut connection).await?;
        }
        Ok(connection)
    }

    fn is_permanent(&self, error: &BoxError) -> bool {
        error.downcast_ref().is_some_and(error::is_permanent)
    }

    fn can_be_locked_out(&self) -> bool {
        true
    }

    /// sqlx does not tell whether a query was cut short, or whether plain SQL opened a transaction.
    fn needs_reset(&self, _connection: &C) -> bool {
        !clean::is_being_released()
    }

    async fn reset(&self, connection: &mut C) -> Result<(), BoxError> {
        Ok(reset::reset(connection).await?)
    }

    async fn check(&self, connection: &mut C) -> Result<(), BoxError> {
        Ok(connection.ping().await?)
    }

    async fn destroy(&self, connection: C) {
        // The socket is closed even if the goodbye fails.
        let _ = connection.close().await;
    }
}

/// It leaves the options out, because their `Debug` shows the password.
impl<C: Connection> fmt::Debug for Connections<C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Connections").finish_non_exhaustive()
    }
}
