//! The manager.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use rusqlite::{Connection, TransactionBehavior};
use tokio::task::spawn_blocking;

use super::database::Database;
use super::error;
use crate::{BoxError, Manager, async_trait};

type Hook = dyn Fn(&mut Connection) -> rusqlite::Result<()> + Send + Sync;

/// A [`Manager`] of connections to one SQLite database. It opens and closes them off the async
/// workers. Each waits up to 5 s for a lock, unless a [hook](Self::after_connect) changes that.
///
/// [`Connection::transaction`] takes the write lock as it begins, because SQLite does not wait for
/// the lock once a transaction has read. It takes none on a connection that is read-only, or that a
/// hook has made `query_only`.
pub struct Connections {
    database: Arc<Database>,
    after_connect: Vec<Arc<Hook>>,
}

impl Connections {
    /// A database file, which is created if need be and, unless read-only, put in WAL mode so that
    /// readers and a writer do not block each other. That fixes a new file's `page_size` and
    /// `auto_vacuum`, so create it yourself to choose them. If SQLite refuses WAL mode, a warning is
    /// logged.
    ///
    /// `path` may be a `file:` URI. A relative one is resolved now, against the current directory.
    pub fn file(path: impl Into<PathBuf>) -> Self {
        Self::to(Database::file(path.into()))
    }

    /// A new database in memory, of up to 1 GiB, which all of the pool's connections share. It lasts
    /// as long as the pool, even if that shrinks to nothing. An open write transaction blocks readers.
    pub fn memory() -> Self {
        Self::to(Database::memory())
    }

    /// Adds a hook that sets up each new connection, off the async workers. Hooks run in the order
    /// added, and an error fails that attempt.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), ringpool::BoxError> {
    /// let readers = ringpool::sqlite::Connections::memory()
    ///     .after_connect(|db| db.pragma_update(None, "query_only", true));
    /// let pool = ringpool::Pool::builder("readers").manager(readers).build()?;
    /// let write = pool.acquire().await?.run(|db| db.execute_batch("create table t (n)"));
    /// assert!(write.await.is_err());
    /// # Ok(()) }
    /// ```
    #[must_use]
    pub fn after_connect(
        mut self,
        hook: impl Fn(&mut Connection) -> rusqlite::Result<()> + Send + Sync + 'static,
    ) -> Self {
        self.after_connect.push(Arc::new(hook));
        self
    }

    fn to(database: Database) -> Self {
        Self {
            database: Arc::new(database),
            after_connect: Vec::new(),
        }
    }
}

#[async_trait]
impl Manager for Connections {
    type Item = Connection;

    async fn create(&self) -> Result<Connection, BoxError> {
        let (database, hooks) = (Arc::clone(&self.database), self.after_connect.clone());
        spawn_blocking(move || {
            let mut connection = database.open()?;
            set_up(&mut connection, &hooks)?;
            Ok(connection)
        })
        .await?
    }

    /// A path that cannot be opened or written, a file that is no database, or a hook's syntax error.
    fn is_permanent(&self, error: &BoxError) -> bool {
        error::is_permanent(error)
    }

    /// [`Lease::run`](crate::Lease::run) rolls back by itself. What is left open in any other way is
    /// rolled back by closing the connection, which is cheap to replace.
    fn is_broken(&self, connection: &Connection) -> bool {
        !connection.is_autocommit() || connection.is_busy()
    }

    async fn destroy(&self, connection: Connection) {
        // Closing can checkpoint the WAL. If the task is cancelled, it is dropped all the same.
        // A leaked statement makes it fail, and the rollback then frees the write lock.
        let _ = spawn_blocking(move || connection.execute_batch("rollback")).await;
    }
}

fn set_up(connection: &mut Connection, hooks: &[Arc<Hook>]) -> rusqlite::Result<()> {
    // Before the hooks, so that one of them can choose otherwise.
    connection.set_transaction_behavior(TransactionBehavior::Immediate);
    for hook in hooks {
        hook(connection)?;
        // SQLite makes an immediate transaction a reading one on a read-only file, but fails it here.
        if connection.pragma_query_value(None, "query_only", |row| row.get(0))? {
            connection.set_transaction_behavior(TransactionBehavior::Deferred);
        }
    }
    Ok(())
}

impl fmt::Debug for Connections {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Connections")
            .field("database", &self.database)
            .finish_non_exhaustive()
    }
}
