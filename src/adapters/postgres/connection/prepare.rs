//! Preparing statements, and closing those that nobody waited for.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use tokio_postgres::error::SqlState;
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{Error, Statement};

use super::{Connection, Inner};
use crate::adapters::postgres::sql::is_plain;
use crate::adapters::postgres::statements::{has_custom_columns, is_custom};

/// Behind a pooler an abandoned statement cannot be found and closed. It holds only memory of this
/// process, and after this many the connection is replaced.
const MOST_ABANDONED: usize = 1000;

/// What a connection's prepares have left behind.
#[derive(Default)]
pub(super) struct Prepares {
    /// The texts of prepares whose futures were dropped. The driver never closes those statements.
    abandoned: Mutex<Vec<String>>,
    /// Whether the driver has prepared its own statements to look up types, which it keeps for good.
    pub looked_up_types: AtomicBool,
    /// Whether the borrower may hold a `Statement` such as `BEGIN`.
    may_begin: AtomicBool,
}

impl Prepares {
    pub(super) fn expect_any_statement(&self) {
        self.may_begin.store(true, Relaxed);
    }
}

impl Connection {
    /// Prepares a statement, which the query methods accept in place of text. It belongs to this
    /// connection, so do not keep it beyond the lease.
    ///
    /// Text is prepared and cached by itself, so this is needed only to look at the types.
    ///
    /// ```no_run
    /// # async fn run(conn: &ringpool::postgres::Connection) -> Result<(), ringpool::BoxError> {
    /// let double = conn.prepare("select $1::int * 2").await?;
    /// assert_eq!(double.params().len(), 1);
    /// assert_eq!(conn.query_one(&double, &[&21]).await?.get::<_, i32>(0), 42);
    /// # Ok(()) }
    /// ```
    pub async fn prepare(&self, sql: &str) -> Result<Statement, Error> {
        self.prepare_typed(sql, &[]).await
    }

    /// Like [`prepare`](Self::prepare), with the types of the first parameters given.
    pub async fn prepare_typed(&self, sql: &str, types: &[Type]) -> Result<Statement, Error> {
        let prepare = self.prepare_on_server(sql, types);
        let statement = self.inner.activity.track(prepare).await?;
        self.inner.statements.remember_text(&statement, sql);
        Ok(self.hand_out(statement, sql))
    }

    /// Like [`prepare`](Self::prepare), through the connection's cache.
    pub async fn prepare_cached(&self, sql: &str) -> Result<Statement, Error> {
        self.prepare_typed_cached(sql, &[]).await
    }

    /// Like [`prepare_typed`](Self::prepare_typed), through the connection's cache.
    pub async fn prepare_typed_cached(
        &self,
        sql: &str,
        types: &[Type],
    ) -> Result<Statement, Error> {
        if let Some(statement) = self.inner.statements.get(sql, types) {
            return Ok(self.hand_out(statement, sql));
        }
        let statement = Box::pin(self.prepare_typed(sql, types)).await?;
        self.inner.statements.insert(sql, types, statement.clone());
        Ok(statement)
    }

    /// A `Statement` does not tell its text, so that is noted now.
    fn hand_out(&self, statement: Statement, sql: &str) -> Statement {
        self.note(sql);
        if !is_plain(sql) {
            self.inner.prepares.expect_any_statement();
        }
        statement
    }

    /// Covers a statement from an earlier lease. One that begins a transaction has neither
    /// parameters nor columns.
    pub(super) fn note_prepared(&self, statement: &Statement) {
        if self.inner.prepares.may_begin.load(Relaxed)
            && statement.params().is_empty()
            && statement.columns().is_empty()
        {
            self.inner.activity.doubt();
        }
    }

    pub(super) async fn prepare_into_cache(&self, sql: &str) -> Result<Statement, Error> {
        let statement = self.prepare_on_server(sql, &[]).await?;
        self.inner.statements.insert(sql, &[], statement.clone());
        Ok(statement)
    }

    async fn prepare_on_server(&self, sql: &str, types: &[Type]) -> Result<Statement, Error> {
        let inner = &*self.inner;
        self.close_abandoned().await?;
        let mut unanswered = Unanswered(inner, Some(sql));
        let result = inner.client.prepare_typed(sql, types).await;
        unanswered.1 = None;

        let statement = result.inspect_err(|error| {
            // Only a lookup of a type runs a statement here, and the driver cannot renew that.
            if error.code() == Some(&SqlState::INVALID_SQL_STATEMENT_NAME) {
                inner.activity.give_up();
            }
        })?;
        if has_custom_columns(&statement) || statement.params().iter().any(is_custom) {
            inner.prepares.looked_up_types.store(true, Relaxed);
        }
        Ok(statement)
    }

    /// Runs before any later prepare, so the newest statement with an abandoned text is the one.
    pub(super) async fn close_abandoned(&self) -> Result<(), Error> {
        const NEWEST_FIRST: &str = "SELECT statement, pg_catalog.quote_ident(name) \
            FROM pg_catalog.pg_prepared_statements WHERE statement = ANY($1) \
            ORDER BY prepare_time DESC";
        let inner = &*self.inner;
        if inner.is_unnamed {
            return Ok(());
        }
        let texts = inner.prepares.abandoned.lock().clone();
        if texts.is_empty() {
            return Ok(());
        }
        // If an abandoned prepare failed, the cache's statement would be taken for it.
        texts.iter().for_each(|sql| inner.statements.remove(sql));
        let params = [(&texts as &(dyn ToSql + Sync), Type::TEXT_ARRAY)];
        let found = inner.client.query_typed(NEWEST_FIRST, &params).await?;

        let mut deallocate = String::new();
        {
            // Looked at again, since a concurrent call may have dealt with some.
            let mut abandoned = inner.prepares.abandoned.lock();
            for row in &found {
                let (sql, name): (&str, &str) = (row.try_get(0)?, row.try_get(1)?);
                if let Some(index) = abandoned.iter().position(|text| text == sql) {
                    abandoned.swap_remove(index);
                    deallocate += &format!("DEALLOCATE {name};");
                }
            }
            abandoned.retain(|text| !texts.contains(text));
        }
        inner.client.batch_execute(&deallocate).await
    }
}

/// Records the text of a prepare if that is dropped before its answer.
struct Unanswered<'a>(&'a Inner, Option<&'a str>);

impl Drop for Unanswered<'_> {
    fn drop(&mut self) {
        let Self(inner, Some(sql)) = *self else {
            return;
        };
        let mut abandoned = inner.prepares.abandoned.lock();
        if abandoned.len() < MOST_ABANDONED {
            abandoned.push(sql.to_owned());
        } else {
            inner.activity.give_up();
        }
    }
}
