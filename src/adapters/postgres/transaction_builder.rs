//! Choosing a transaction's modes.

use tokio_postgres::{Error, IsolationLevel};

use super::{Connection, Transaction};

/// The modes of a [`Transaction`] that has not begun. Those left unset keep the session's defaults.
///
/// ```no_run
/// # async fn run(conn: &mut ringpool::postgres::Connection) -> Result<(), ringpool::BoxError> {
/// use ringpool::postgres::tokio_postgres::IsolationLevel;
///
/// let builder = conn.build_transaction().isolation_level(IsolationLevel::Serializable);
/// let report = builder.read_only(true).start().await?;
/// assert!(report.execute("delete from stock", &[]).await.is_err());
/// # Ok(()) }
/// ```
#[derive(Debug)]
#[must_use = "nothing begins until `start` is awaited"]
pub struct TransactionBuilder<'a> {
    connection: &'a mut Connection,
    isolation: &'static str,
    access: &'static str,
    deferral: &'static str,
}

impl<'a> TransactionBuilder<'a> {
    pub(super) fn new(connection: &'a mut Connection) -> Self {
        Self {
            connection,
            isolation: "",
            access: "",
            deferral: "",
        }
    }

    /// Sets the isolation level.
    pub fn isolation_level(mut self, level: IsolationLevel) -> Self {
        self.isolation = match level {
            IsolationLevel::ReadUncommitted => " ISOLATION LEVEL READ UNCOMMITTED",
            IsolationLevel::ReadCommitted => " ISOLATION LEVEL READ COMMITTED",
            IsolationLevel::RepeatableRead => " ISOLATION LEVEL REPEATABLE READ",
            // The strictest level also satisfies any that the driver may add.
            _ => " ISOLATION LEVEL SERIALIZABLE",
        };
        self
    }

    /// Sets whether writes are refused.
    pub fn read_only(mut self, read_only: bool) -> Self {
        self.access = if read_only {
            " READ ONLY"
        } else {
            " READ WRITE"
        };
        self
    }

    /// Sets whether a serializable, read-only transaction waits for a snapshot that cannot fail.
    pub fn deferrable(mut self, deferrable: bool) -> Self {
        self.deferral = if deferrable {
            " DEFERRABLE"
        } else {
            " NOT DEFERRABLE"
        };
        self
    }

    /// Begins the transaction. If this is cancelled, it is rolled back.
    pub async fn start(self) -> Result<Transaction<'a>, Error> {
        let sql = ["BEGIN", self.isolation, self.access, self.deferral].concat();
        Transaction::begin(self.connection, 0, &sql).await
    }
}
