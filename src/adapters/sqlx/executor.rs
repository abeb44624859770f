//! The traits through which sqlx's queries take a pool or a lease.

use std::future::ready;

use futures_core::future::BoxFuture;
use futures_core::stream::BoxStream;
use futures_util::TryStreamExt;
use sqlx::{Acquire, Connection, Database, Describe, Either, Error, Execute, Executor, SqlStr};
use sqlx_core::try_stream;

use super::clean::{self, Watched};
use super::{MYSQL, POSTGRES};
use crate::{Lease, Pool};

/// Each query borrows a connection until its future or stream ends, or is dropped.
impl<'p, C, DB> Executor<'p> for &Pool<C>
where
    C: Connection<Database = DB> + 'static,
    DB: Database<Connection = C>,
    for<'c> &'c mut C: Executor<'c, Database = DB>,
{
    type Database = DB;

    fn fetch_many<'e, 'q: 'e, E>(
        self,
        query: E,
    ) -> BoxStream<'e, Result<Either<DB::QueryResult, DB::Row>, Error>>
    where
        E: 'q + Execute<'q, DB>,
    {
        let pool = self.clone();
        Box::pin(try_stream! {
            let mut connection = pool.acquire().await?;
            let mut is_harmless = false;
            let mut results = connection.fetch_many(Watched::new(query, &mut is_harmless));
            while let Some(result) = results.try_next().await? {
                r#yield!(result);
            }
            drop(results);
            if is_harmless {
                clean::release(connection);
            }
            Ok(())
        })
    }

    fn fetch_optional<'e, 'q: 'e, E>(
        self,
        query: E,
    ) -> BoxFuture<'e, Result<Option<DB::Row>, Error>>
    where
        E: 'q + Execute<'q, DB>,
    {
        // MySQL's driver would stop at the first row, and so always leave the reply's end unread.
        if DB::NAME == MYSQL {
            let mut rows = self.fetch(query);
            return Box::pin(async move {
                let first = rows.try_next().await?;
                if first.is_some() {
                    // Usually the end. A second row or an error leaves the rest to the reset.
                    let _ = rows.try_next().await;
                }
                Ok(first)
            });
        }
        let pool = self.clone();
        Box::pin(async move {
            let mut connection = pool.acquire().await?;
            let mut is_harmless = false;
            let query = Watched::new(query, &mut is_harmless);
            let row = connection.fetch_optional(query).await?;
            // This driver is known to read the whole reply.
            if is_harmless && DB::NAME == POSTGRES {
                clean::release(connection);
            }
            Ok(row)
        })
    }

    fn prepare_with<'e>(
        self,
        sql: SqlStr,
        parameters: &'e [DB::TypeInfo],
    ) -> BoxFuture<'e, Result<DB::Statement, Error>>
    where
        'p: 'e,
    {
        let pool = self.clone();
        Box::pin(async move { pool.acquire().await?.prepare_with(sql, parameters).await })
    }

    fn describe<'e>(self, sql: SqlStr) -> BoxFuture<'e, Result<Describe<DB>, Error>>
    where
        'p: 'e,
    {
        let pool = self.clone();
        Box::pin(async move { pool.acquire().await?.describe(sql).await })
    }
}

/// `&Pool` cannot be an [`Acquire`] too: its `begin` must return sqlx's own transaction, which can
/// own a connection only from sqlx's own pool.
impl<'c, C: Connection + 'static> Acquire<'c> for &'c mut Lease<C> {
    type Database = C::Database;
    type Connection = &'c mut C;

    fn acquire(self) -> BoxFuture<'c, Result<&'c mut C, Error>> {
        Box::pin(ready(Ok(&mut **self)))
    }

    fn begin(self) -> BoxFuture<'c, Result<sqlx::Transaction<'c, C::Database>, Error>> {
        Box::pin(C::begin(self))
    }
}
