//! Transactions and savepoints.

use std::borrow::Cow;
use std::ops::Deref;
use std::pin::pin;
use std::task::{Context, Waker};

use tokio_postgres::Error;

use super::Connection;

/// An open transaction, which rolls back unless it is committed.
///
/// It derefs to its [`Connection`], so it has the same query methods and statement cache, and a
/// function that takes `&Connection` works inside and outside a transaction.
///
/// ```no_run
/// # async fn run(conn: &mut ringpool::postgres::Connection) -> Result<(), ringpool::BoxError> {
/// let transfer = conn.transaction().await?;
/// let adjust = "update accounts set balance = balance + $1 where id = $2";
/// assert_eq!(transfer.execute(adjust, &[&-10, &1]).await?, 1);
/// assert_eq!(transfer.execute(adjust, &[&10, &2]).await?, 1);
/// transfer.commit().await?;
/// # Ok(()) }
/// ```
#[derive(Debug)]
#[must_use = "a transaction rolls back when it is dropped"]
pub struct Transaction<'a> {
    connection: &'a mut Connection,
    /// Zero for the transaction itself; above that, a savepoint.
    depth: usize,
    ended: bool,
}

impl<'a> Transaction<'a> {
    pub(super) async fn begin(
        connection: &'a mut Connection,
        depth: usize,
        sql: &str,
    ) -> Result<Self, Error> {
        connection.inner.activity.transaction_opened();
        // Made before the request is sent, so that cancelling rolls back.
        let transaction = Self {
            connection,
            depth,
            ended: false,
        };
        transaction.send(sql).await?;
        Ok(transaction)
    }

    /// Begins a nested transaction, as a savepoint. If this is cancelled, it is rolled back.
    pub async fn transaction(&mut self) -> Result<Transaction<'_>, Error> {
        let depth = self.depth + 1;
        Transaction::begin(self.connection, depth, &format!("SAVEPOINT nested_{depth}")).await
    }

    /// Commits. If an earlier error aborted the transaction, this rolls back and fails with
    /// `25P02`, where a plain `COMMIT` would roll back and report success.
    ///
    /// If this is cancelled or the connection is lost, the commit may or may not have happened.
    pub async fn commit(self) -> Result<(), Error> {
        let sql: Cow<'_, str> = match self.depth {
            // The SELECT is what fails in an aborted transaction. It shares the round trip.
            0 => "SELECT 1; COMMIT".into(),
            depth => format!("RELEASE nested_{depth}").into(),
        };
        self.end(&sql).await
    }

    /// Rolls back, and waits for the server to confirm it. Cancelling this still rolls back.
    pub async fn rollback(self) -> Result<(), Error> {
        let sql = self.rollback_sql();
        self.end(&sql).await
    }

    async fn end(mut self, sql: &str) -> Result<(), Error> {
        // The request goes out even if this is cancelled. A ROLLBACK after it is harmless, but
        // rolling back to a savepoint that it released would abort the enclosing transaction.
        self.ended = self.depth > 0;
        let result = self.send(sql).await;
        self.ended = result.is_ok();
        if self.ended {
            self.inner.activity.transaction_closed();
        }
        result
    }

    fn rollback_sql(&self) -> Cow<'static, str> {
        match self.depth {
            0 => "ROLLBACK".into(),
            depth => format!("ROLLBACK TO nested_{depth}; RELEASE nested_{depth}").into(),
        }
    }
}

impl Deref for Transaction<'_> {
    type Target = Connection;

    fn deref(&self) -> &Connection {
        self.connection
    }
}

impl Drop for Transaction<'_> {
    fn drop(&mut self) {
        if self.ended {
            return;
        }
        // The driver queues a request when its future is first polled, ahead of all later ones.
        // The transaction still counts as open, so the pool makes sure before lending again.
        let sql = self.rollback_sql();
        let rollback = pin!(self.inner.client.batch_execute(&sql));
        let _ = rollback.poll(&mut Context::from_waker(Waker::noop()));
    }
}
