//! The prepared statements of one connection.

use std::error::Error as _;

use hashlink::LruCache;
use parking_lot::Mutex;
use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, Error, Statement};

/// Statements by their text. The driver closes one on the server when its last clone is dropped.
pub(super) struct StatementCache(Mutex<LruCache<Box<str>, Statement>>);

impl StatementCache {
    pub(super) fn new(capacity: usize) -> Self {
        Self(Mutex::new(LruCache::new(capacity)))
    }

    /// Calls `execute` with `sql` prepared, and once more if the cached statement proves stale.
    pub(super) async fn run<T, F>(
        &self,
        client: &Client,
        sql: &str,
        execute: impl Fn(Statement) -> F,
    ) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Error>>,
    {
        let mut stale = None;
        let mut cached = self.0.lock().get(sql).cloned();
        loop {
            let is_fresh = cached.is_none();
            let statement = match cached.take() {
                Some(statement) => statement,
                // Boxed, or this rare step would set the size of every query's future.
                None => match Box::pin(self.prepare(client, sql)).await {
                    Ok(statement) => statement,
                    // The stale statement aborted a transaction, so it is the cause to report.
                    Err(error) if is_aborted(&error) => return Err(stale.unwrap_or(error)),
                    Err(error) => return Err(error),
                },
            };
            let error = match execute(statement).await {
                Ok(output) => return Ok(output),
                Err(error) => error,
            };
            if may_be_stale(&error) {
                self.0.lock().remove(sql);
                // The driver would prepare it again with the enums and composites that it remembers.
                client.clear_type_cache();
            }
            if is_fresh || !was_refused_as_stale(&error) {
                return Err(error);
            }
            stale = Some(error);
        }
    }

    async fn prepare(&self, client: &Client, sql: &str) -> Result<Statement, Error> {
        let statement = client.prepare(sql).await?;
        self.0.lock().insert(sql.into(), statement.clone());
        Ok(statement)
    }
}

pub(super) fn is_aborted(error: &Error) -> bool {
    error.code() == Some(&SqlState::IN_FAILED_SQL_TRANSACTION)
}

/// Whether preparing again might help. A schema change can outdate the types of parameters too,
/// which shows as an analysis error (class 42), a failed type lookup (XX) or a failed conversion.
fn may_be_stale(error: &Error) -> bool {
    match error.code() {
        Some(state) => matches!(state.code().get(..2), Some("0A" | "26" | "42" | "XX")),
        None => error.source().is_some(),
    }
}

/// Whether the server refused the statement before running any of it, so that a retry is safe.
/// The routine is compared because the codes have other uses and the messages are translated.
fn was_refused_as_stale(error: &Error) -> bool {
    error.as_db_error().is_some_and(|error| {
        let raised_inside_a_function = error.where_().is_some();
        !raised_inside_a_function
            && matches!(
                error.routine(),
                Some("RevalidateCachedQuery" | "FetchPreparedStatement")
            )
    })
}

/// Whether a single statement is plainly a query or DML, and so cannot leave a transaction open.
pub(super) fn is_plain(sql: &str) -> bool {
    const KEYWORDS: [&str; 8] = [
        "select", "insert", "update", "delete", "with", "merge", "values", "table",
    ];
    first_word(sql).is_some_and(|word| KEYWORDS.iter().any(|key| word.eq_ignore_ascii_case(key)))
}

fn first_word(mut sql: &str) -> Option<&str> {
    loop {
        sql = sql.trim_start_matches(|c: char| c.is_ascii_whitespace() || c == '(');
        if let Some(comment) = sql.strip_prefix("--") {
            sql = comment.split_once(['\n', '\r'])?.1;
        } else if let Some(comment) = sql.strip_prefix("/*") {
            let end = comment.find("*/")?;
            // Comments nest. That is rare enough to leave to the server.
            if comment.find("/*").is_some_and(|nested| nested < end) {
                return None;
            }
            sql = comment.get(end + "*/".len()..)?;
        } else {
            return sql.split(|c: char| !c.is_ascii_alphabetic()).next();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::is_plain;

    #[test]
    fn queries_and_dml_are_plain_behind_comments_and_brackets() {
        for sql in [
            "select 1",
            "\n\tUPDATE t SET n = 1",
            "(select 1) union (select 2)",
            "-- name: orders\nWith o as (select 1) table o",
            "/* größe */ /**/insert into t default values /* done */",
        ] {
            assert!(is_plain(sql), "{sql}");
        }
    }

    #[test]
    fn nothing_that_may_open_a_transaction_is_plain() {
        for sql in [
            "",
            "begin",
            "START TRANSACTION",
            "; begin",
            "-- select\nbegin",
            "-- note\rbegin --\nselect",
            "/* select */ begin",
            "/* /* */ select */ begin",
            "/* /*/ select */ */ begin",
            "/* select",
        ] {
            assert!(!is_plain(sql), "{sql}");
        }
    }
}
