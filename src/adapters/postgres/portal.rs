//! Reading a query's rows a few at a time.
//!
//! The driver makes portals only for its own kind of transaction, which needs the client to itself.
//! These are cursors instead, which the server treats alike.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use bytes::BytesMut;
use tokio_postgres::types::{IsNull, ToSql, Type, to_sql_checked};
use tokio_postgres::{Error, Row};

use super::connection::with_types;
use super::statements::has_custom_columns;
use super::to_statement::Source;
use super::{ToStatement, Transaction};
use crate::BoxError;

/// A query that is under way in a [`Transaction`]. It lasts until the transaction ends.
#[derive(Clone, Debug)]
pub struct Portal {
    /// Unique in the process, so that no other transaction can read the wrong rows by it.
    id: u64,
    has_custom_columns: bool,
}

impl Transaction<'_> {
    /// Starts a query whose rows [`query_portal`](Self::query_portal) then fetches. It must be one
    /// that a cursor can hold: a `SELECT` or `VALUES` that writes nothing.
    ///
    /// ```no_run
    /// # async fn run(conn: &mut ringpool::postgres::Connection) -> Result<(), ringpool::BoxError> {
    /// let transaction = conn.transaction().await?;
    /// let numbers = transaction.bind("select generate_series(1, $1)", &[&5]).await?;
    /// assert_eq!(transaction.query_portal(&numbers, 3).await?.len(), 3);
    /// assert_eq!(transaction.query_portal(&numbers, 3).await?.len(), 2);
    /// # Ok(()) }
    /// ```
    pub async fn bind<Via>(
        &self,
        statement: &(impl ToStatement<Via> + ?Sized),
        params: &[&(dyn ToSql + Sync)],
    ) -> Result<Portal, Error> {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        let (sql, statement) = match statement.to_source() {
            Source::Text(sql) => (Some(sql.into()), self.prepare_cached(sql).await?),
            Source::Prepared(statement) => {
                (self.inner.statements.text_of(statement), statement.clone())
            }
        };
        // Only the driver can make its errors. It gives these two before it sends anything.
        if params.len() != statement.params().len() {
            self.execute(&statement, params).await?;
        }
        if sql.is_none() {
            self.execute_typed("", &[(&UnknownText, Type::TEXT)])
                .await?;
        }
        let (id, sql) = (NEXT_ID.fetch_add(1, Relaxed), sql.unwrap_or_default());
        let declare = format!("DECLARE ringpool_{id} NO SCROLL CURSOR FOR {sql}");
        let params = with_types(params, &statement);
        let call = self.inner.client.execute_typed(&declare, &params);
        self.inner.activity.track(call).await?;
        Ok(Portal {
            id,
            has_custom_columns: has_custom_columns(&statement),
        })
    }

    /// Fetches the next `max_rows` rows, or all that are left if that is not positive.
    pub async fn query_portal(&self, portal: &Portal, max_rows: i32) -> Result<Vec<Row>, Error> {
        let fetch = match max_rows {
            1.. => format!("FETCH {max_rows} FROM ringpool_{}", portal.id),
            _ => format!("FETCH ALL FROM ringpool_{}", portal.id),
        };
        let (client, activity) = (&self.inner.client, &self.inner.activity);
        if portal.has_custom_columns {
            // In one round trip, the driver might look a type up behind rows that nobody reads.
            activity.track(client.query(&fetch, &[])).await
        } else {
            activity.track(client.query_typed(&fetch, &[])).await
        }
    }
}

/// A parameter that fails with the reason why a statement cannot be bound.
#[derive(Debug)]
struct UnknownText;

impl ToSql for UnknownText {
    fn to_sql(&self, _: &Type, _: &mut BytesMut) -> Result<IsNull, BoxError> {
        Err("`bind` needs SQL text, or a statement from this connection's own `prepare`".into())
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    to_sql_checked!();
}
