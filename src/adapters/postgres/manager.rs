//! Opening connections and keeping them fit to lend.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_core::future::BoxFuture;
use tokio_postgres::config::TargetSessionAttrs;
use tokio_postgres::tls::{MakeTlsConnect, TlsConnect};
use tokio_postgres::{Config, Socket};

use super::login::{self, Login};
use super::simple::is_read_only;
use super::statements::CacheLimits;
use super::url::{SslMode, Target};
use super::{Connection, UrlError, refusal, timeouts};
use crate::{BoxError, Manager, async_trait};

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
    pub(super) login: Login<T>,
    cache: CacheLimits,
    reset_session: bool,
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
    /// login, and then the next is tried. A TCP limit beyond what Linux accepts is taken as the
    /// nearest that it does.
    pub fn new(config: Config, tls: T) -> Self {
        Self {
            config,
            login: Login::new(tls),
            cache: CacheLimits::default(),
            reset_session: false,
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
    /// and ports that do not match. Also if it asks for something that only `tls` could do, such
    /// as `sslmode=verify-full`: `from_url_rustls` honours those options.
    pub fn from_url(url: &str, tls: T) -> Result<Self, UrlError> {
        let target = Target::parse(url)?;
        target.ssl.refuse_for_own_connector()?;
        Ok(Self::from_target(target, tls))
    }

    pub(super) fn from_target(target: Target, tls: T) -> Self {
        let mut connections = Self::new(target.config, tls);
        connections.login.transaction_pooler = target.transaction_pooler;
        connections.login.fallback.to_tls = target.ssl.mode == SslMode::Allow;
        connections
    }

    /// How many prepared statements each connection keeps; the least recently used goes first.
    /// The default is 100, and 0 prepares every statement anew.
    #[must_use]
    pub fn statement_cache(mut self, capacity: usize) -> Self {
        self.cache.capacity = capacity;
        self
    }

    /// How long a cached statement's parameter types are trusted before it is prepared again. The
    /// default is 10 s, and `Duration::MAX` trusts them for good.
    ///
    /// When a migration changes a column's type, the server goes on casting a prepared statement's
    /// parameters from the old type, which can change a value with no error.
    #[must_use]
    pub fn statement_lifetime(mut self, lifetime: Duration) -> Self {
        self.cache.lifetime = lifetime;
        self
    }

    /// Says that the server is behind a pooler in transaction mode, such as PgBouncer. No statement
    /// then has a name on the server, the raw client's included, so any session can serve any call.
    /// `pgbouncer=true` in the URL does the same.
    ///
    /// Without this, a pooler that sends its own process id at login is noticed and treated alike.
    #[must_use]
    pub fn transaction_pooler(mut self) -> Self {
        self.login.transaction_pooler = Some(true);
        self
    }

    /// Says that whatever is in between keeps prepared statements, so that they keep their names
    /// and are not parsed for each call. `pgbouncer=false` in the URL does the same.
    ///
    /// It is for a pooler in session mode, or one that tracks statements itself. Behind any other,
    /// it lets one process run another's statements.
    #[must_use]
    pub fn session_pooler(mut self) -> Self {
        self.login.transaction_pooler = Some(false);
        self
    }

    /// Gives each borrower the session as the [`after_connect`](Self::after_connect) hooks left it:
    /// no role, setting, advisory lock, temporary table, cursor or `LISTEN` is handed on.
    ///
    /// The reset takes one round trip after the lease is dropped, and keeps the statement cache.
    /// Hooks that do more than change settings are run again after each reset.
    #[must_use]
    pub fn reset_session(mut self) -> Self {
        self.reset_session = true;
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

    async fn set_up(&self, connection: &Connection) -> Result<(), BoxError> {
        let inner = &*connection.inner;
        // Behind a pooler, the settings read back could be those of another client's session.
        if self.reset_session && !self.after_connect.is_empty() && !inner.is_unnamed {
            inner.session.start_recording();
        }
        self.run_hooks(connection).await?;
        Ok(inner.session.finish_recording(&inner.client).await?)
    }

    async fn run_hooks(&self, connection: &Connection) -> Result<(), BoxError> {
        let shared = connection.share();
        for hook in &self.after_connect {
            hook(Arc::clone(&shared)).await?;
        }
        Arc::into_inner(shared).ok_or("an `after_connect` hook kept the connection")?;
        if connection.inner.activity.used_raw_client() {
            connection.inner.session.abandon_recording();
        }
        connection.clean_up(false).await
    }

    /// The driver tests `target_session_attrs` only when it connects.
    async fn confirm_writable(&self, connection: &Connection, epoch: u64) -> Result<(), BoxError> {
        let client = &connection.inner.client;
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
        let logged_in = self.login.at_any_host(config).await?;
        let connection = Connection::new(logged_in, self.cache, epoch);
        self.set_up(&connection).await?;
        Ok(connection)
    }

    fn is_permanent(&self, error: &BoxError) -> bool {
        login::is(error, refusal::is_permanent)
    }

    fn can_be_locked_out(&self) -> bool {
        true
    }

    fn is_broken(&self, connection: &Connection) -> bool {
        let inner = &*connection.inner;
        let is_demoted = |epoch| epoch < self.primary_epoch.load(Relaxed);
        inner.client.is_closed()
            || inner.activity.is_unusable()
            || inner.primary_epoch.is_some_and(is_demoted)
    }

    fn needs_reset(&self, connection: &Connection) -> bool {
        let activity = &connection.inner.activity;
        !activity.is_clean() || (self.reset_session && activity.was_used())
    }

    async fn reset(&self, connection: &mut Connection) -> Result<(), BoxError> {
        let inner = &*connection.inner;
        let was_clean = inner.activity.is_clean();
        let reruns_hooks =
            self.reset_session && !self.after_connect.is_empty() && !inner.session.restores_hooks();
        if reruns_hooks {
            // This has what they made with `PREPARE` removed, so that they can make it again.
            inner.activity.doubt();
        }
        connection.clean_up(self.reset_session).await?;
        if reruns_hooks && !inner.activity.is_unusable() {
            self.run_hooks(connection).await?;
        }
        match inner.primary_epoch {
            Some(epoch) if !was_clean => self.confirm_writable(connection, epoch).await,
            _ => Ok(()),
        }
    }

    async fn check(&self, connection: &mut Connection) -> Result<(), BoxError> {
        match connection.inner.primary_epoch {
            Some(epoch) => self.confirm_writable(connection, epoch).await,
            None => Ok(connection.inner.client.check_connection().await?),
        }
    }

    async fn destroy(&self, connection: Connection) {
        connection.close().await;
    }
}

impl<T> fmt::Debug for Connections<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Connections")
            .field("hosts", &self.config.get_hosts())
            .field("user", &self.config.get_user())
            .field("database", &self.config.get_dbname())
            .field("statement_cache", &self.cache)
            .field("transaction_pooler", &self.login.transaction_pooler)
            .field("reset_session", &self.reset_session)
            .field("require_writable", &self.require_writable)
            .finish_non_exhaustive()
    }
}
