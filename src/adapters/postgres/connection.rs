//! The item that the pool lends.

use std::fmt;
use std::time::Duration;

use tokio::time::timeout;
use tokio_postgres::types::ToSql;
use tokio_postgres::{Client, Error, Row, Statement};

use super::Transaction;
use super::activity::Activity;
use super::link::Link;
use super::statements::{StatementCache, is_aborted, is_plain};
use crate::BoxError;

/// How long a query known to be abandoned may take to finish before it is cancelled. Most are
/// short, and a cancel costs the connection, since a late one would hit the next borrower.
const ABANDONED_GRACE: Duration = Duration::from_millis(25);
/// The same where nothing is known to be running, and a delay is more likely just a delay.
const DOUBTFUL_GRACE: Duration = Duration::from_millis(500);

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
    // Dropped first, which spares the statements from closing themselves one by one.
    pub(super) client: Client,
    pub(super) activity: Activity,
    /// Set if the server must accept writes: how many demotions were seen before connecting.
    pub(super) primary_epoch: Option<u64>,
    statements: StatementCache,
    /// `BEGIN`, prepared. Running it also shows whether the session still has its statements.
    begin: Statement,
    round_trip: Duration,
    link: Link,
}

impl Connection {
    /// Runs a statement and returns its rows. See [cancelling](Self#cancelling).
    pub async fn query(
        &self,
        sql: &str,
        params: &[&(dyn ToSql + Sync)],
    ) -> Result<Vec<Row>, Error> {
        self.run(sql, |statement| async move {
            self.client.query(&statement, params).await
        })
        .await
    }

    /// Runs a statement that must return exactly one row. See [cancelling](Self#cancelling).
    pub async fn query_one(&self, sql: &str, params: &[&(dyn ToSql + Sync)]) -> Result<Row, Error> {
        self.run(sql, |statement| async move {
            self.client.query_one(&statement, params).await
        })
        .await
    }

    /// Runs a statement that must return at most one row. See [cancelling](Self#cancelling).
    pub async fn query_opt(
        &self,
        sql: &str,
        params: &[&(dyn ToSql + Sync)],
    ) -> Result<Option<Row>, Error> {
        self.run(sql, |statement| async move {
            self.client.query_opt(&statement, params).await
        })
        .await
    }

    /// Runs a statement and returns how many rows it affected. See [cancelling](Self#cancelling).
    pub async fn execute(&self, sql: &str, params: &[&(dyn ToSql + Sync)]) -> Result<u64, Error> {
        self.run(sql, |statement| async move {
            self.client.execute(&statement, params).await
        })
        .await
    }

    /// Runs statements separated by semicolons, without preparing them.
    /// See [cancelling](Self#cancelling).
    pub async fn batch_execute(&self, sql: &str) -> Result<(), Error> {
        self.activity.doubt();
        self.send(sql).await
    }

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

    /// The driver's own client, for `COPY`, row streams and the rest of its API.
    ///
    /// What is done with it cannot be followed, so the pool spends a round trip on cleaning up
    /// after the lease is dropped.
    pub fn client(&self) -> &Client {
        self.activity.doubt();
        &self.client
    }

    /// Like [`client`](Self::client), for the calls that need `&mut`.
    pub fn client_mut(&mut self) -> &mut Client {
        self.activity.doubt();
        &mut self.client
    }

    async fn run<T, F>(&self, sql: &str, execute: impl Fn(Statement) -> F) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Error>>,
    {
        if !is_plain(sql) {
            self.activity.doubt();
        }
        let call = self.statements.run(&self.client, sql, execute);
        self.activity.track(call).await
    }

    /// Runs SQL whose effect on the transaction status the caller accounts for.
    pub(super) async fn send(&self, sql: &str) -> Result<(), Error> {
        self.activity.track(self.client.batch_execute(sql)).await
    }
}

/// The pool's side.
impl Connection {
    pub(super) async fn new(
        client: Client,
        link: Link,
        cache_capacity: usize,
        primary_epoch: Option<u64>,
    ) -> Result<Self, Error> {
        let started = tokio::time::Instant::now();
        let begin = client.prepare("BEGIN").await?;
        Ok(Self {
            client,
            activity: Activity::default(),
            primary_epoch,
            statements: StatementCache::new(cache_capacity),
            begin,
            round_trip: started.elapsed(),
            link,
        })
    }

    /// Brings the session back to idle and outside a transaction, in one round trip.
    pub(super) async fn settle(&mut self) -> Result<(), BoxError> {
        let grace = if self.activity.has_unfinished_call() {
            ABANDONED_GRACE
        } else {
            DOUBTFUL_GRACE
        };
        let limit = grace.saturating_add(self.round_trip.saturating_mul(2));
        timeout(limit, self.roll_back())
            .await
            .map_err(|_| "the last borrower's query is still running, or the server is silent")??;
        self.activity = Activity::default();
        Ok(())
    }

    async fn roll_back(&self) -> Result<(), Error> {
        // A bare ROLLBACK would put a warning in the server's log whenever nothing was wrong.
        let (begun, rolled_back) = tokio::join!(
            biased;
            self.client.execute(&self.begin, &[]),
            self.client.batch_execute("ROLLBACK"),
        );
        match begun {
            Err(error) if !is_aborted(&error) => Err(error),
            _ => rolled_back,
        }
    }

    pub(super) fn into_link(self) -> Link {
        self.link
    }
}

impl fmt::Debug for Connection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Connection")
            .field("closed", &self.client.is_closed())
            .field("activity", &self.activity)
            .finish_non_exhaustive()
    }
}
