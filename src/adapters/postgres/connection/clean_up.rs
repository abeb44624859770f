//! Making a connection fit for the next borrower.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::timeout;

use super::Connection;
use crate::BoxError;
use crate::adapters::postgres::errors::is_aborted;
use crate::adapters::postgres::simple::{rows, value};

/// How long a query known to be abandoned may take to finish before it is cancelled. Most are
/// short, and a cancel costs the connection, since a late one would hit the next borrower.
const ABANDONED_GRACE: Duration = Duration::from_millis(25);
/// The same where nothing is known to be running, and a delay is more likely just a delay.
const DOUBTFUL_GRACE: Duration = Duration::from_millis(500);

/// How many statements the driver has in the session, whether its lookup of types is among them,
/// and the SQL that removes those made with `PREPARE`.
const COUNT_STATEMENTS: &str = "SELECT count(*) FILTER (WHERE NOT from_sql), \
    bool_or(statement LIKE 'SELECT t.typname, t.typtype,%'), \
    string_agg('DEALLOCATE ' || quote_ident(name), ';') FILTER (WHERE from_sql) \
    FROM pg_catalog.pg_prepared_statements";

impl Connection {
    /// Brings the session back to idle and outside a transaction, and undoes the borrower's other
    /// changes if `resets_session`. Without a pooler, it all shares one round trip.
    pub(in super::super) async fn clean_up(&self, resets_session: bool) -> Result<(), BoxError> {
        let inner = &*self.inner;
        let reset = async {
            match resets_session {
                true => Ok::<_, BoxError>(inner.session.reset(&inner.client).await?),
                false => Ok(()),
            }
        };
        let deallocate = if inner.is_unnamed {
            self.roll_back().await?;
            reset.await.map(|()| None)?
        } else {
            tokio::try_join!(biased; self.roll_back(), reset, self.count_statements())?.2
        };
        if let Some(sql) = deallocate.filter(|_| resets_session) {
            inner.client.batch_execute(&sql).await?;
        }
        self.close_abandoned().await?;
        inner.activity.clear();
        Ok(())
    }

    async fn roll_back(&self) -> Result<(), BoxError> {
        let inner = &*self.inner;
        let grace = if inner.activity.is_clean() {
            return Ok(());
        } else if inner.activity.has_unfinished_call() {
            ABANDONED_GRACE
        } else {
            DOUBTFUL_GRACE
        };
        let limit = grace.saturating_add(inner.round_trip.saturating_mul(2));
        // A bare ROLLBACK would put a warning in the server's log whenever nothing was wrong.
        let both = async {
            let client = &inner.client;
            let roll_back = client.batch_execute("ROLLBACK");
            if !inner.is_unnamed {
                return tokio::join!(biased; client.simple_query("BEGIN"), roll_back);
            }
            // Requests to a pooler go one at a time, so the second is sent only if it is needed.
            match client.simple_query("BEGIN; ROLLBACK").await {
                Err(error) if is_aborted(&error) => (Err(error), roll_back.await),
                both => (both, Ok(())),
            }
        };
        let (begun, rolled_back) = timeout(limit, both)
            .await
            .map_err(|_| "the last borrower's query is still running, or the server is silent")?;
        match begun {
            // As after a `COPY` that failed to start.
            Ok(answer) if answer.is_empty() => Err("the server's answers are out of step".into()),
            Err(error) if !is_aborted(&error) => Err(error.into()),
            _ => Ok(rolled_back?),
        }
    }

    /// Notices a borrower's `DISCARD ALL` or `DEALLOCATE`, before the next one's transaction would.
    /// Returns the SQL that removes the borrower's own statements.
    async fn count_statements(&self) -> Result<Option<String>, BoxError> {
        let inner = &*self.inner;
        if inner.is_unnamed || !inner.activity.is_in_doubt() {
            return Ok(None);
        }
        let answer = match inner.client.simple_query(COUNT_STATEMENTS).await {
            Ok(answer) => answer,
            // Not every server that speaks the protocol has the view.
            Err(error) if error.as_db_error().is_some() => return Ok(None),
            Err(error) => return Err(error.into()),
        };
        let row = rows(&answer)
            .next()
            .ok_or("the server counted no statements")?;
        let count: usize = value(row, 0).unwrap_or_default().parse()?;
        let sees_lookup = value(row, 1) == Some("t");
        let has_lookup = inner
            .prepares
            .looked_up_types
            .fetch_or(sees_lookup, Relaxed);

        if count < inner.statements.len() + usize::from(has_lookup) {
            inner.statements.clear();
            // The driver never prepares its lookup of types again. The raw client may have made it.
            if !sees_lookup && (has_lookup || inner.activity.used_raw_client()) {
                inner.activity.give_up();
            }
        }
        Ok(value(row, 2).map(str::to_owned))
    }
}
