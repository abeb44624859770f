//! The calls that return their whole result.

use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{Error, Row, SimpleQueryMessage};

use super::Connection;
use crate::adapters::postgres::ToStatement;
use crate::adapters::postgres::to_statement::Source;

impl Connection {
    /// Runs a statement and returns its rows. See [cancelling](Self#cancelling).
    pub async fn query<Via>(
        &self,
        statement: &(impl ToStatement<Via> + ?Sized),
        params: &[&(dyn ToSql + Sync)],
    ) -> Result<Vec<Row>, Error> {
        self.run(statement.to_source(), |call| call.query(params))
            .await
    }

    /// Runs a statement that must return exactly one row. See [cancelling](Self#cancelling).
    pub async fn query_one<Via>(
        &self,
        statement: &(impl ToStatement<Via> + ?Sized),
        params: &[&(dyn ToSql + Sync)],
    ) -> Result<Row, Error> {
        self.run(statement.to_source(), |call| call.query_one(params))
            .await
    }

    /// Runs a statement that must return at most one row. See [cancelling](Self#cancelling).
    pub async fn query_opt<Via>(
        &self,
        statement: &(impl ToStatement<Via> + ?Sized),
        params: &[&(dyn ToSql + Sync)],
    ) -> Result<Option<Row>, Error> {
        self.run(statement.to_source(), |call| call.query_opt(params))
            .await
    }

    /// Runs a statement and returns how many rows it affected. See [cancelling](Self#cancelling).
    pub async fn execute<Via>(
        &self,
        statement: &(impl ToStatement<Via> + ?Sized),
        params: &[&(dyn ToSql + Sync)],
    ) -> Result<u64, Error> {
        self.run(statement.to_source(), |call| call.execute(params))
            .await
    }

    /// Like [`query`](Self::query), but given the parameters' types it prepares and caches nothing,
    /// and always takes one round trip.
    ///
    /// ```no_run
    /// # async fn run(conn: &ringpool::postgres::Connection) -> Result<(), ringpool::BoxError> {
    /// use ringpool::postgres::tokio_postgres::types::Type;
    ///
    /// let rows = conn.query_typed("select $1 + 1", &[(&1, Type::INT4)]).await?;
    /// assert_eq!(rows[0].get::<_, i32>(0), 2);
    /// # Ok(()) }
    /// ```
    pub async fn query_typed(
        &self,
        sql: &str,
        params: &[(&(dyn ToSql + Sync), Type)],
    ) -> Result<Vec<Row>, Error> {
        self.run_typed(sql, self.inner.client.query_typed(sql, params))
            .await
    }

    /// Like [`query_typed`](Self::query_typed), for exactly one row.
    pub async fn query_typed_one(
        &self,
        sql: &str,
        params: &[(&(dyn ToSql + Sync), Type)],
    ) -> Result<Row, Error> {
        self.run_typed(sql, self.inner.client.query_typed_one(sql, params))
            .await
    }

    /// Like [`query_typed`](Self::query_typed), for at most one row.
    pub async fn query_typed_opt(
        &self,
        sql: &str,
        params: &[(&(dyn ToSql + Sync), Type)],
    ) -> Result<Option<Row>, Error> {
        self.run_typed(sql, self.inner.client.query_typed_opt(sql, params))
            .await
    }

    /// Like [`query_typed`](Self::query_typed), but returns how many rows were affected.
    pub async fn execute_typed(
        &self,
        sql: &str,
        params: &[(&(dyn ToSql + Sync), Type)],
    ) -> Result<u64, Error> {
        self.run_typed(sql, self.inner.client.execute_typed(sql, params))
            .await
    }

    /// Runs statements separated by semicolons, without preparing them.
    /// See [cancelling](Self#cancelling).
    pub async fn batch_execute(&self, sql: &str) -> Result<(), Error> {
        self.note_batch(sql);
        self.send(sql).await
    }

    /// Like [`batch_execute`](Self::batch_execute), but returns the rows, as text.
    pub async fn simple_query(&self, sql: &str) -> Result<Vec<SimpleQueryMessage>, Error> {
        self.note_batch(sql);
        let call = self.inner.client.simple_query(sql);
        self.inner.activity.track(call).await
    }

    pub(super) async fn run_typed<T>(
        &self,
        sql: &str,
        call: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        self.note(sql);
        let result = self.inner.activity.track(call).await;
        result.inspect_err(|error| self.forget_if_stale(Source::Text(sql), error))
    }
}
