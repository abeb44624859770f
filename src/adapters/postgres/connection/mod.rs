//! The item that the pool lends.

mod call;
mod clean_up;
mod prepare;
mod queries;
mod streams;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use tokio_postgres::{Client, Error};

pub(super) use self::call::with_types;
use self::prepare::Prepares;
pub use self::streams::QueryStream;
use super::activity::Activity;
use super::link::Link;
use super::login::LoggedIn;
use super::session::Session;
use super::sql::is_plain;
use super::statements::{CacheLimits, StatementCache};
use super::{Transaction, TransactionBuilder};

/// A connection to PostgreSQL, with its own cache of prepared statements.
///
/// The query methods mirror those of [`Client`]. They also note whether each call finished and
/// whether it could have opened a transaction, so the pool knows when it must clean up.
///
/// # Cancelling
///
/// If a call's future is dropped, the statement may or may not take effect. It runs on, ahead of
/// any later call, until the lease is dropped; then it is cancelled on the server.
///
/// ```no_run
/// # async fn run(conn: &ringpool::postgres::Connection) -> Result<(), ringpool::BoxError> {
/// let added = conn.execute("insert into stock values ($1, $2)", &[&"bolt", &40]).await?;
/// assert_eq!(added, 1);
///
/// let row = conn.query_one("select count from stock where name = $1", &[&"bolt"]).await?;
/// assert_eq!(row.get::<_, i32>("count"), 40);
/// # Ok(()) }
/// ```
pub struct Connection {
    /// Shared only while `after_connect` hooks run, which need a `Connection` of their own.
    pub(super) inner: Arc<Inner>,
}

pub(super) struct Inner {
    // Dropped first, which spares the statements from closing themselves one by one.
    pub client: Client,
    pub activity: Activity,
    pub session: Session,
    pub statements: StatementCache,
    /// Set if the server must accept writes: how many demotions were seen before connecting.
    pub primary_epoch: Option<u64>,
    /// Whether the names of statements stay on this side of the wire.
    pub is_unnamed: bool,
    prepares: Prepares,
    round_trip: Duration,
    link: Link,
}

impl Connection {
    /// Begins a transaction. If this is cancelled, the transaction is rolled back.
    pub async fn transaction(&mut self) -> Result<Transaction<'_>, Error> {
        Transaction::begin(self, 0, "BEGIN").await
    }

    /// Begins a transaction with the given modes, written as they would be after `BEGIN`.
    /// If this is cancelled, the transaction is rolled back.
    ///
    /// ```no_run
    /// # async fn run(conn: &mut ringpool::postgres::Connection) -> Result<(), ringpool::BoxError> {
    /// let report = conn.transaction_with("isolation level serializable, read only").await?;
    /// assert!(report.execute("delete from stock", &[]).await.is_err());
    /// # Ok(()) }
    /// ```
    pub async fn transaction_with(
        &mut self,
        modes: &'static str,
    ) -> Result<Transaction<'_>, Error> {
        Transaction::begin(self, 0, &format!("BEGIN {modes}")).await
    }

    /// Chooses a transaction's modes one by one, as [`Client::build_transaction`] does.
    pub fn build_transaction(&mut self) -> TransactionBuilder<'_> {
        TransactionBuilder::new(self)
    }

    /// The driver's own client, for code that is generic over its `GenericClient` and for the rest
    /// of its API. Streams made with it must end before the lease is dropped.
    ///
    /// What is done with it cannot be followed, so the pool spends a round trip on cleaning up
    /// after the lease is dropped.
    pub fn client(&self) -> &Client {
        self.inner.activity.raw_client_lent();
        self.inner.prepares.expect_any_statement();
        &self.inner.client
    }

    /// Like [`client`](Self::client), for the calls that need `&mut`.
    pub fn client_mut(&mut self) -> &mut Client {
        self.client();
        #[expect(clippy::expect_used, reason = "hooks never have a `&mut Connection`")]
        let inner = Arc::get_mut(&mut self.inner).expect("a lent connection is not shared");
        &mut inner.client
    }

    /// Notes what one statement may do to the session.
    fn note(&self, sql: &str) {
        if !is_plain(sql) {
            self.inner.activity.doubt();
        }
        self.inner.session.note(sql);
    }

    /// The same for text that may hold several.
    fn note_batch(&self, sql: &str) {
        self.inner.activity.doubt();
        self.inner.session.note(sql);
    }

    /// Runs SQL whose effect on the transaction status the caller accounts for.
    pub(super) async fn send(&self, sql: &str) -> Result<(), Error> {
        let Inner {
            client, activity, ..
        } = &*self.inner;
        activity.track(client.batch_execute(sql)).await
    }
}

/// The pool's side.
impl Connection {
    pub(super) fn new(logged_in: LoggedIn, cache: CacheLimits, primary_epoch: Option<u64>) -> Self {
        let inner = Arc::new(Inner {
            client: logged_in.client,
            activity: Activity::default(),
            session: Session::default(),
            statements: StatementCache::new(cache),
            primary_epoch,
            is_unnamed: logged_in.is_unnamed,
            prepares: Prepares::default(),
            round_trip: logged_in.round_trip,
            link: logged_in.link,
        });
        Self { inner }
    }

    /// A second handle, for hooks. The connection must not be lent while it exists.
    pub(super) fn share(&self) -> Arc<Self> {
        let inner = Arc::clone(&self.inner);
        Arc::new(Self { inner })
    }

    /// Waits until the socket is closed.
    pub(super) async fn close(self) {
        // The client goes first, or the socket would stay open.
        if let Some(link) = Arc::into_inner(self.inner).map(|inner| inner.link) {
            link.close().await;
        }
    }
}

impl fmt::Debug for Connection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Connection")
            .field("closed", &self.inner.client.is_closed())
            .field("activity", &self.inner.activity)
            .finish_non_exhaustive()
    }
}
