//! The calls whose data is streamed: rows, and `COPY`.

use std::fmt;
use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Buf;
use futures_core::{FusedStream, Stream};
use tokio_postgres::types::{BorrowToSql, Type};
use tokio_postgres::{CopyInSink, CopyOutStream, Error, RowStream};

use super::Connection;
use crate::Lease;
use crate::adapters::postgres::ToStatement;
use crate::adapters::postgres::to_statement::Source;

impl Connection {
    /// Runs a statement and streams its rows. The stream borrows the connection; for one that can
    /// be returned or spawned, call [`query_raw_owned`](Lease::query_raw_owned) on the lease.
    ///
    /// ```no_run
    /// # async fn run(conn: &ringpool::postgres::Connection) -> Result<(), ringpool::BoxError> {
    /// use futures_util::TryStreamExt;
    ///
    /// let mut rows = conn.query_raw("select generate_series(1, $1)", [3]).await?;
    /// let mut sum = 0;
    /// while let Some(row) = rows.try_next().await? {
    ///     sum += row.get::<_, i32>(0);
    /// }
    /// assert_eq!(sum, 6);
    /// # Ok(()) }
    /// ```
    ///
    /// So the lease cannot be dropped under it:
    ///
    /// ```compile_fail,E0515
    /// # use ringpool::postgres::{Connection, QueryStream};
    /// async fn numbers(db: &ringpool::Pool<Connection>) -> QueryStream<'static> {
    ///     let conn = db.acquire().await.unwrap();
    ///     conn.query_raw("select generate_series(1, $1)", [3]).await.unwrap()
    /// }
    /// ```
    pub async fn query_raw<Via>(
        &self,
        statement: &(impl ToStatement<Via> + ?Sized),
        params: impl IntoIterator<Item: BorrowToSql>,
    ) -> Result<QueryStream<'_>, Error> {
        let params = Vec::from_iter(params);
        let rows = self.start_query(statement.to_source(), &params).await?;
        Ok(QueryStream::new(rows, Holder::Borrowed(self)))
    }

    /// Like [`query_typed`](Self::query_typed), but streams the rows.
    pub async fn query_typed_raw(
        &self,
        sql: &str,
        params: impl IntoIterator<Item = (impl BorrowToSql, Type)>,
    ) -> Result<QueryStream<'_>, Error> {
        let call = self.inner.client.query_typed_raw(sql, params);
        let rows = self.run_typed(sql, call).await?;
        Ok(QueryStream::new(rows, Holder::Borrowed(self)))
    }

    /// Like [`execute`](Self::execute), with the parameters from an iterator.
    pub async fn execute_raw<Via>(
        &self,
        statement: &(impl ToStatement<Via> + ?Sized),
        params: impl IntoIterator<Item: BorrowToSql>,
    ) -> Result<u64, Error> {
        let mut rows = self.query_raw(statement, params).await?;
        while let Some(row) = poll_fn(|cx| Pin::new(&mut rows).poll_next(cx)).await {
            row?;
        }
        Ok(rows.rows_affected().unwrap_or(0))
    }

    /// Starts a `COPY .. FROM STDIN`. Nothing is kept unless the sink is finished, which must
    /// happen before the lease is dropped.
    pub async fn copy_in<Via, U: Buf + Send + 'static>(
        &self,
        statement: &(impl ToStatement<Via> + ?Sized),
    ) -> Result<CopyInSink<U>, Error> {
        // Not cached: a stale statement could not be retried, for the reason below.
        let statement = match statement.to_source() {
            Source::Text(sql) => self.prepare(sql).await?,
            Source::Prepared(statement) => statement.clone(),
        };
        let activity = &self.inner.activity;
        activity.doubt();
        let started = activity.track(self.inner.client.copy_in(&statement)).await;
        // The driver then ends a COPY that never began. The server answers that too, and each
        // later answer would go to the wrong call.
        started.inspect_err(|_| activity.give_up())
    }

    /// Starts a `COPY .. TO STDOUT`. The stream borrows the connection; for one that can be
    /// returned or spawned, call [`copy_out_owned`](Lease::copy_out_owned) on the lease.
    pub async fn copy_out<Via>(
        &self,
        statement: &(impl ToStatement<Via> + ?Sized),
    ) -> Result<QueryStream<'_, CopyOutStream>, Error> {
        let data = self.start_copy_out(statement.to_source()).await?;
        Ok(QueryStream::new(data, Holder::Borrowed(self)))
    }

    async fn start_query(
        &self,
        source: Source<'_>,
        params: &[impl BorrowToSql],
    ) -> Result<RowStream, Error> {
        self.run(source, |call| call.query_raw(params)).await
    }

    async fn start_copy_out(&self, source: Source<'_>) -> Result<CopyOutStream, Error> {
        self.run(source, |call| async move {
            call.client.copy_out(&call.statement).await
        })
        .await
    }
}

impl Lease<Connection> {
    /// Like [`Connection::query_raw`], but the stream owns the lease, so it can be an HTTP body.
    /// The connection goes back to the pool when the stream ends, fails or is dropped.
    ///
    /// ```no_run
    /// # use ringpool::postgres::{Connection, QueryStream};
    /// # use ringpool::{BoxError, Pool};
    /// async fn orders(db: &Pool<Connection>, item: &str) -> Result<QueryStream<'static>, BoxError> {
    ///     let conn = db.acquire().await?;
    ///     Ok(conn.query_raw_owned("select * from orders where item = $1", [item]).await?)
    /// }
    /// ```
    pub async fn query_raw_owned<Via>(
        self,
        statement: &(impl ToStatement<Via> + ?Sized),
        params: impl IntoIterator<Item: BorrowToSql>,
    ) -> Result<QueryStream<'static>, Error> {
        let params = Vec::from_iter(params);
        let rows = self.start_query(statement.to_source(), &params).await?;
        Ok(QueryStream::new(rows, Holder::Leased(self)))
    }

    /// Like [`Connection::copy_out`], but the stream owns the lease.
    pub async fn copy_out_owned<Via>(
        self,
        statement: &(impl ToStatement<Via> + ?Sized),
    ) -> Result<QueryStream<'static, CopyOutStream>, Error> {
        let data = self.start_copy_out(statement.to_source()).await?;
        Ok(QueryStream::new(data, Holder::Leased(self)))
    }
}

/// One of the driver's streams, which keeps its connection from the pool until it ends.
///
/// It ends after an error. Dropping it early is like [cancelling](Connection#cancelling) a call.
/// Later calls on the connection are answered only once it has been read or dropped.
#[must_use = "streams do nothing unless polled"]
pub struct QueryStream<'a, S = RowStream> {
    // Dropped first: the clean-up's answer cannot pass rows that nobody reads.
    stream: Pin<Box<S>>,
    /// `None` once the stream has ended.
    holder: Option<Holder<'a>>,
}

enum Holder<'a> {
    Borrowed(&'a Connection),
    Leased(Lease<Connection>),
}

impl Holder<'_> {
    fn connection(&self) -> &Connection {
        match self {
            Self::Borrowed(connection) => connection,
            Self::Leased(lease) => lease,
        }
    }
}

impl<'a, S> QueryStream<'a, S> {
    fn new(stream: S, holder: Holder<'a>) -> Self {
        holder.connection().inner.activity.call_started();
        Self {
            stream: Box::pin(stream),
            holder: Some(holder),
        }
    }
}

impl QueryStream<'_> {
    /// How many rows the statement affected. It is `None` until the stream has ended.
    pub fn rows_affected(&self) -> Option<u64> {
        self.stream.rows_affected()
    }
}

impl<T, S: Stream<Item = Result<T, Error>>> Stream for QueryStream<'_, S> {
    type Item = Result<T, Error>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        if self.holder.is_none() {
            return Poll::Ready(None);
        }
        let item = ready!(self.stream.as_mut().poll_next(cx));
        if !matches!(item, Some(Ok(_)))
            && let Some(holder) = self.holder.take()
        {
            let error = item.as_ref().and_then(|result| result.as_ref().err());
            holder.connection().inner.activity.call_ended(error);
        }
        Poll::Ready(item)
    }
}

impl<T, S: Stream<Item = Result<T, Error>>> FusedStream for QueryStream<'_, S> {
    fn is_terminated(&self) -> bool {
        self.holder.is_none()
    }
}

impl<S> fmt::Debug for QueryStream<'_, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("QueryStream")
            .field("ended", &self.holder.is_none())
            .finish_non_exhaustive()
    }
}
