//! Running a statement: from the cache if it is text, and again if that proves stale.

use std::iter::zip;

use tokio_postgres::types::{BorrowToSql, ToSql, Type};
use tokio_postgres::{Client, Error, Row, RowStream, Statement};

use super::Connection;
use crate::adapters::postgres::errors::{is_aborted, may_be_stale, was_refused_as_stale};
use crate::adapters::postgres::to_statement::Source;

type Params<'a> = [&'a (dyn ToSql + Sync)];

/// A statement that is ready for its parameters.
pub(super) struct Call<'a> {
    pub client: &'a Client,
    pub statement: Statement,
    /// Set where the server parses the text anew anyway. Sent with its types, the text gets its
    /// columns described in the same round trip, so a change to them does no harm.
    text: Option<&'a str>,
}

impl Connection {
    pub(super) async fn run<'a, T, F>(
        &'a self,
        source: Source<'a>,
        execute: impl Fn(Call<'a>) -> F,
    ) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Error>>,
    {
        let inner = &*self.inner;
        inner.activity.call_started();
        let mut cached = match source {
            Source::Text(sql) => {
                self.note(sql);
                inner.statements.get(sql, &[])
            }
            Source::Prepared(statement) => {
                self.note_prepared(statement);
                None
            }
        };
        let mut stale = None;
        let result = loop {
            let may_retry = cached.is_some();
            let statement = match (cached.take(), source) {
                (Some(statement), _) => statement,
                (None, Source::Prepared(statement)) => statement.clone(),
                // Boxed, or this rare step would set the size of every query's future.
                (None, Source::Text(sql)) => match Box::pin(self.prepare_into_cache(sql)).await {
                    Ok(statement) => statement,
                    // The stale statement aborted a transaction, so it is the cause to report.
                    Err(error) if is_aborted(&error) => break Err(stale.unwrap_or(error)),
                    Err(error) => break Err(error),
                },
            };
            let call = Call {
                client: &inner.client,
                statement,
                text: match source {
                    Source::Text(sql) if inner.is_unnamed => Some(sql),
                    _ => None,
                },
            };
            let error = match execute(call).await {
                Ok(output) => break Ok(output),
                Err(error) => error,
            };
            self.forget_if_stale(source, &error);
            if !may_retry || !was_refused_as_stale(&error) {
                break Err(error);
            }
            stale = Some(error);
        };
        inner.activity.call_ended(result.as_ref().err());
        result
    }

    pub(super) fn forget_if_stale(&self, source: Source<'_>, error: &Error) {
        if !may_be_stale(error) {
            return;
        }
        let statements = &self.inner.statements;
        match source {
            Source::Text(sql) => statements.remove(sql),
            Source::Prepared(statement) => {
                if let Some(sql) = statements.text_of(statement) {
                    statements.remove(&sql);
                }
            }
        }
        // The driver would prepare it again with the enums and composites that it remembers.
        self.inner.client.clear_type_cache();
        if self.inner.is_unnamed {
            // Run as text, these would have their types looked up behind rows that nobody reads.
            statements.remove_custom_columns();
        }
    }
}

impl<'a> Call<'a> {
    pub(super) async fn query(self, params: &Params<'_>) -> Result<Vec<Row>, Error> {
        match self.typed(params) {
            None => self.client.query(&self.statement, params).await,
            Some((sql, params)) => Box::pin(self.client.query_typed(sql, &params)).await,
        }
    }

    pub(super) async fn query_one(self, params: &Params<'_>) -> Result<Row, Error> {
        match self.typed(params) {
            None => self.client.query_one(&self.statement, params).await,
            Some((sql, params)) => Box::pin(self.client.query_typed_one(sql, &params)).await,
        }
    }

    pub(super) async fn query_opt(self, params: &Params<'_>) -> Result<Option<Row>, Error> {
        match self.typed(params) {
            None => self.client.query_opt(&self.statement, params).await,
            Some((sql, params)) => Box::pin(self.client.query_typed_opt(sql, &params)).await,
        }
    }

    pub(super) async fn execute(self, params: &Params<'_>) -> Result<u64, Error> {
        match self.typed(params) {
            None => self.client.execute(&self.statement, params).await,
            Some((sql, params)) => Box::pin(self.client.execute_typed(sql, &params)).await,
        }
    }

    pub(super) async fn query_raw(self, params: &[impl BorrowToSql]) -> Result<RowStream, Error> {
        match self.text_for(params.len()) {
            None => self.client.query_raw(&self.statement, borrow(params)).await,
            Some(sql) => {
                let params = zip(borrow(params), self.statement.params().to_vec());
                self.client.query_typed_raw(sql, params).await
            }
        }
    }

    fn typed<'p>(&self, params: &Params<'p>) -> Option<(&'a str, Vec<Typed<'p>>)> {
        let sql = self.text_for(params.len())?;
        Some((sql, with_types(params, &self.statement)))
    }

    /// With the wrong number of parameters, the driver's usual call has the error to give.
    fn text_for(&self, count: usize) -> Option<&'a str> {
        self.text.filter(|_| count == self.statement.params().len())
    }
}

type Typed<'a> = (&'a (dyn ToSql + Sync), Type);

pub(in super::super) fn with_types<'a>(
    params: &Params<'a>,
    statement: &Statement,
) -> Vec<Typed<'a>> {
    zip(params.iter().copied(), statement.params().iter().cloned()).collect()
}

fn borrow<P: BorrowToSql>(params: &[P]) -> impl ExactSizeIterator<Item = &dyn ToSql> {
    params.iter().map(P::borrow_to_sql)
}
