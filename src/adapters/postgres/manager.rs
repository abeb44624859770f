//! Opening connections and keeping them fit to lend.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use futures_core::future::BoxFuture;
use tokio_postgres::config::TargetSessionAttrs;
use tokio_postgres::tls::{MakeTlsConnect, TlsConnect};
use tokio_postgres::{Client, Config, Error, SimpleQueryMessage, Socket};

use super::link::Link;
use super::{Connection, UrlError, hosts, timeouts, url};
use crate::{BoxError, Manager, async_trait};

const DEFAULT_CACHE_CAPACITY: usize = 100;

type Hook<In, Out> = Box<dyn Fn(In) -> BoxFuture<'static, Result<Out, BoxError>> + Send + Sync>;

/// The [`Manager`] of a pool of PostgreSQL [`Connection`]s.
///
/// `T` is [`NoTls`](super::NoTls) or any other [`MakeTlsConnect`].
///
/// ```
/// use ringpool::Pool;
/// use ringpool::postgres::{Connections, NoTls};
///
/// let connections = Connections::from_url("postgres://app@localhost/shop", NoTls)?
///     .statement_cache(500)
///     .after_connect(|conn| async move { conn.batch_execute("set time zone 'UTC'").await });
///
/// let db = Pool::builder("db").manager(connections).max_capacity(64).build()?;
/// assert_eq!(db.status().size, 0); // `build` connects to nothing
/// # Ok::<(), ringpool::BoxError>(())
/// ```
pub struct Connections<T> {
    config: Config,
    tls: T,
    cache_capacity: usize,
    require_writable: bool,
    before_connect: Vec<Hook<Config, Config>>,
    after_connect: Vec<Hook<Arc<Connection>, ()>>,
    /// Rises when a primary is found read-only, which retires every connection opened before.
    primary_epoch: AtomicU64,
}

impl<T> Connections<T> {
    /// Connects as `config` says.
    ///
    /// So that a silent network is noticed, limits that `config` leaves unset get these values:
    /// `connect_timeout` 2 s, `keepalives_idle` 15 s, `keepalives_interval` 5 s and
    /// `tcp_user_timeout` 30 s. Each host has `connect_timeout` plus one second to complete the
    /// login, and then the next is tried.
    pub fn new(config: Config, tls: T) -> Self {
        Self {
            config,
            tls,
            cache_capacity: DEFAULT_CACHE_CAPACITY,
            require_writable: false,
            before_connect: Vec::new(),
            after_connect: Vec::new(),
            primary_epoch: AtomicU64::new(0),
        }
    }

    /// Like [`new`](Self::new), from a `postgres://` URL or from `option=value` pairs.
    ///
    /// # Errors
    ///
    /// If the string is malformed, has an unknown option, names no host, or has lists of hosts
    /// and ports that do not match.
    pub fn from_url(url: &str, tls: T) -> Result<Self, UrlError> {
        Ok(Self::new(url::parse(url)?, tls))
    }

    /// How many prepared statements each connection keeps; the least recently used goes first.
    /// The default is 100, and 0 prepares every statement anew.
    #[must_use]
    pub fn statement_cache(mut self, capacity: usize) -> Self {
        self.cache_capacity = capacity;
        self
    }

    /// Connects only to a server that accepts writes, and retires the connections to one that has
    /// turned read-only. `target_session_attrs=read-write` in the configuration does the same.
    #[must_use]
    pub fn require_writable(mut self) -> Self {
        self.require_writable = true;
        self
    }

    /// Adds a hook that edits a copy of the configuration before each connect, to supply fresh
    /// credentials. Hooks run in the order added, and an error fails that attempt.
    ///
    /// ```no_run
    /// # use ringpool::postgres::{Connections, NoTls};
    /// let connections = Connections::from_url("postgres://app@localhost/shop", NoTls)?
    ///     .before_connect(|mut config| async move {
    ///         config.password(tokio::fs::read("/run/secrets/db-token").await?);
    ///         Ok::<_, std::io::Error>(config)
    ///     });
    /// # Ok::<(), ringpool::BoxError>(())
    /// ```
    #[must_use]
    pub fn before_connect<F, E>(
        mut self,
        hook: impl Fn(Config) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Result<Config, E>> + Send + 'static,
        E: Into<BoxError>,
    {
        self.before_connect.push(boxed(hook));
        self
    }

    /// Adds a hook that sets up each new connection before it is first lent. Hooks run in the
    /// order added, and an error fails that attempt.
    ///
    /// The `Arc` lets a plain `|conn| async move { .. }` serve. The hook must not keep it.
    #[must_use]
    pub fn after_connect<F, E>(
        mut self,
        hook: impl Fn(Arc<Connection>) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Result<(), E>> + Send + 'static,
        E: Into<BoxError>,
    {
        self.after_connect.push(boxed(hook));
        self
    }

    async fn fresh_config(&self) -> Result<Config, BoxError> {
        let mut config = self.config.clone();
        for hook in &self.before_connect {
            config = hook(config).await?;
        }
        if self.require_writable {
            config.target_session_attrs(TargetSessionAttrs::ReadWrite);
        }
        timeouts::fill_in(&mut config);
        Ok(config)
    }

    async fn set_up(&self, connection: Connection) -> Result<Connection, BoxError> {
        let shared = Arc::new(connection);
        for hook in &self.after_connect {
            hook(Arc::clone(&shared)).await?;
        }
        let mut connection =
            Arc::into_inner(shared).ok_or("an `after_connect` hook kept the connection")?;
        if !connection.activity.is_clean() {
            connection.settle().await?;
        }
        Ok(connection)
    }

    /// The driver tests `target_session_attrs` only when it connects.
    async fn confirm_writable(&self, connection: &Connection, epoch: u64) -> Result<(), BoxError> {
        let client = &connection.client;
        if !is_read_only(client).await? {
            return Ok(());
        }
        // A borrower's own `SET` says nothing about the server, and must not retire the others.
        client
            .batch_execute("RESET default_transaction_read_only")
            .await?;
        if !is_read_only(client).await? {
            return Ok(());
        }
        self.primary_epoch.fetch_max(epoch + 1, Relaxed);
        Err("the PostgreSQL server has turned read-only".into())
    }
}

async fn is_read_only(client: &Client) -> Result<bool, Error> {
    let answer = client.simple_query("SHOW transaction_read_only").await?;
    Ok(answer.iter().any(|message| {
        matches!(message, SimpleQueryMessage::Row(row) if matches!(row.try_get(0), Ok(Some("on"))))
    }))
}

fn boxed<In, Out, F, E>(hook: impl Fn(In) -> F + Send + Sync + 'static) -> Hook<In, Out>
where
    F: Future<Output = Result<Out, E>> + Send + 'static,
    E: Into<BoxError>,
{
    Box::new(move |input| {
        let output = hook(input);
        Box::pin(async move { output.await.map_err(Into::into) })
    })
}

#[async_trait]
impl<T> Manager for Connections<T>
where
    T: MakeTlsConnect<Socket> + Clone + Send + Sync + 'static,
    T::Stream: Send,
    T::TlsConnect: Send,
    <T::TlsConnect as TlsConnect<Socket>>::Future: Send,
{
    type Item = Connection;

    async fn create(&self) -> Result<Connection, BoxError> {
        let config = self.fresh_config().await?;
        let must_write = config.get_target_session_attrs() == TargetSessionAttrs::ReadWrite;
        let epoch = must_write.then(|| self.primary_epoch.load(Relaxed));
        let mut failure = BoxError::from("no host to connect to");
        for host in hosts::split(config) {
            let login = async {
                let (client, link) = Link::open(&host, self.tls.clone()).await?;
                Connection::new(client, link, self.cache_capacity, epoch).await
            };
            match timeouts::bound_login(&host, login).await {
                Ok(connection) => return self.set_up(connection).await,
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }

    fn is_broken(&self, connection: &Connection) -> bool {
        let is_demoted = |epoch| epoch < self.primary_epoch.load(Relaxed);
        connection.client.is_closed()
            || connection.activity.saw_fatal_error()
            || connection.primary_epoch.is_some_and(is_demoted)
    }

    fn needs_reset(&self, connection: &Connection) -> bool {
        !connection.activity.is_clean()
    }

    async fn reset(&self, connection: &mut Connection) -> Result<(), BoxError> {
        connection.settle().await?;
        match connection.primary_epoch {
            Some(epoch) => self.confirm_writable(connection, epoch).await,
            None => Ok(()),
        }
    }

    async fn check(&self, connection: &mut Connection) -> Result<(), BoxError> {
        match connection.primary_epoch {
            Some(epoch) => self.confirm_writable(connection, epoch).await,
            None => Ok(connection.client.check_connection().await?),
        }
    }

    async fn destroy(&self, connection: Connection) {
        connection.into_link().close().await;
    }
}

impl<T> fmt::Debug for Connections<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Connections")
            .field("hosts", &self.config.get_hosts())
            .field("user", &self.config.get_user())
            .field("database", &self.config.get_dbname())
            .field("statement_cache", &self.cache_capacity)
            .field("require_writable", &self.require_writable)
            .finish_non_exhaustive()
    }
}
