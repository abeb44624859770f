//! A shared budget's records, as rows.
//!
//! Each call is one unnamed statement. So it is atomic, passes a transaction pooler, and holds no
//! lock while it waits for a client that may have stopped.

use std::fmt;
use std::sync::Arc;

use tokio_postgres::error::SqlState;
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{Error, Row};

use super::{Connection, Connections};
use crate::adapters::single_connection::SingleConnection;
use crate::{BoxError, BudgetRecord, BudgetStore, Manager, async_trait};

/// Unlogged, so that a crash or a failover leaves it empty rather than out of date.
const CREATE_TABLE: &str = "
    CREATE UNLOGGED TABLE IF NOT EXISTS ringpool_budgets (
        budget text,
        key text,
        value text NOT NULL,
        written_at timestamptz NOT NULL,
        PRIMARY KEY (budget, key)
    )";

const SET_AND_GET: &str = "
    WITH written AS (
        INSERT INTO ringpool_budgets VALUES ($1, $2, $3, clock_timestamp())
        ON CONFLICT (budget, key)
        DO UPDATE SET value = excluded.value, written_at = excluded.written_at
        RETURNING key, value, written_at
    )
    SELECT * FROM written
    UNION ALL
    SELECT key, value, written_at FROM ringpool_budgets WHERE budget = $1 AND key = ANY ($4)";

const GET_ALL: &str = "SELECT key, value, written_at FROM ringpool_budgets WHERE budget = $1";

const COMPARE_AND_SET: &str = "
    WITH inserted AS (
        INSERT INTO ringpool_budgets SELECT $1, $2, $4, clock_timestamp() WHERE $3 IS NULL
        ON CONFLICT DO NOTHING
        RETURNING key
    ), updated AS (
        UPDATE ringpool_budgets SET value = $4, written_at = clock_timestamp()
        WHERE budget = $1 AND key = $2 AND value = $3
        RETURNING key
    ), matched AS (
        SELECT * FROM inserted UNION ALL SELECT * FROM updated
    ), others AS (
        SELECT other.* FROM matched, unnest($5, $6) AS other (key, value)
    ), removed AS (
        DELETE FROM ringpool_budgets
        WHERE budget = $1 AND key IN (SELECT key FROM others WHERE value IS NULL)
    ), written AS (
        INSERT INTO ringpool_budgets
        SELECT $1, key, value, clock_timestamp() FROM others WHERE value IS NOT NULL
        ON CONFLICT (budget, key)
        DO UPDATE SET value = excluded.value, written_at = excluded.written_at
    )
    SELECT * FROM matched";

/// How often a statement is run again after a failure that is known to have changed nothing.
const RETRIES: usize = 3;

type Params<'a> = [(&'a (dyn ToSql + Sync), Type)];

/// Keeps a [shared budget](crate::Budget::shared) in the table `ringpool_budgets`, which it creates
/// if that is missing.
///
/// It opens one connection and keeps it, so it goes on working when the server has no more to give.
/// That connection is not counted in the budget. It works through a transaction pooler.
///
/// ```
/// use ringpool::Budget;
/// use ringpool::postgres::{BudgetTable, Connections, NoTls};
///
/// let connections = Connections::from_url("postgres://app@localhost/shop", NoTls)?;
/// let budget = Budget::shared("orders", 100, BudgetTable::new(connections));
/// assert_eq!(budget.status().total, 100);
/// # Ok::<(), ringpool::BoxError>(())
/// ```
pub struct BudgetTable {
    manager: Arc<dyn Manager<Item = Connection>>,
    connection: SingleConnection<Connection>,
}

impl BudgetTable {
    /// Connects as `connections` says, when it is first used, and only to a server that accepts
    /// writes.
    pub fn new<T>(connections: Connections<T>) -> Self
    where
        Connections<T>: Manager<Item = Connection>,
    {
        Self {
            manager: Arc::new(connections.require_writable()),
            connection: SingleConnection::new(),
        }
    }

    async fn query(&self, sql: &str, params: &Params<'_>) -> Result<Vec<Row>, BoxError> {
        let open = || {
            let manager = Arc::clone(&self.manager);
            async move { manager.create().await }
        };
        let mut in_use = self.connection.take(open).await?;
        let rows = query_with_retries(&in_use.connection, sql, params).await;
        if rows.is_ok() || self.manager.check(&mut in_use.connection).await.is_ok() {
            in_use.keep();
        }
        rows
    }
}

async fn query_with_retries(
    connection: &Connection,
    sql: &str,
    params: &Params<'_>,
) -> Result<Vec<Row>, BoxError> {
    for _ in 0..RETRIES {
        match connection.query_typed(sql, params).await {
            Err(error) if is(&error, &[SqlState::UNDEFINED_TABLE]) => {
                create_table(connection).await?;
            }
            // Only where the default isolation level has been raised.
            Err(error) if is(&error, &[SqlState::T_R_SERIALIZATION_FAILURE]) => {}
            outcome => return Ok(outcome?),
        }
    }
    Ok(connection.query_typed(sql, params).await?)
}

#[derive(Debug, thiserror::Error)]
#[error("the table `ringpool_budgets` is missing, and could not be created")]
struct CreateTableError(#[source] Error);

async fn create_table(connection: &Connection) -> Result<(), CreateTableError> {
    // `IF NOT EXISTS` does not cover a table that another process is creating at the same time.
    let lost_race = [
        SqlState::UNIQUE_VIOLATION,
        SqlState::DUPLICATE_TABLE,
        SqlState::DUPLICATE_OBJECT,
    ];
    match connection.batch_execute(CREATE_TABLE).await {
        Err(error) if !is(&error, &lost_race) => Err(CreateTableError(error)),
        _ => Ok(()),
    }
}

fn is(error: &Error, codes: &[SqlState]) -> bool {
    error.code().is_some_and(|code| codes.contains(code))
}

fn to_records(rows: &[Row]) -> Result<Vec<BudgetRecord>, BoxError> {
    let to_record = |row: &Row| {
        let (key, value): (&str, &str) = (row.try_get(0)?, row.try_get(1)?);
        Ok(BudgetRecord::new(key, value, row.try_get(2)?))
    };
    rows.iter().map(to_record).collect()
}

#[async_trait]
impl BudgetStore for BudgetTable {
    async fn set_and_get(
        &self,
        budget: &str,
        key: &str,
        value: &str,
        others: &[&str],
    ) -> Result<Vec<BudgetRecord>, BoxError> {
        let params: &Params<'_> = &[
            (&budget, Type::TEXT),
            (&key, Type::TEXT),
            (&value, Type::TEXT),
            (&others, Type::TEXT_ARRAY),
        ];
        to_records(&self.query(SET_AND_GET, params).await?)
    }

    async fn get_all(&self, budget: &str) -> Result<Vec<BudgetRecord>, BoxError> {
        to_records(&self.query(GET_ALL, &[(&budget, Type::TEXT)]).await?)
    }

    async fn compare_and_set(
        &self,
        budget: &str,
        key: &str,
        expected: Option<&str>,
        value: &str,
        others: &[(String, Option<String>)],
    ) -> Result<bool, BoxError> {
        let (keys, values): (Vec<_>, Vec<_>) =
            others.iter().map(|(key, value)| (key, value)).unzip();
        let params: &Params<'_> = &[
            (&budget, Type::TEXT),
            (&key, Type::TEXT),
            (&expected, Type::TEXT),
            (&value, Type::TEXT),
            (&keys, Type::TEXT_ARRAY),
            (&values, Type::TEXT_ARRAY),
        ];
        Ok(!self.query(COMPARE_AND_SET, params).await?.is_empty())
    }
}

impl fmt::Debug for BudgetTable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BudgetTable").finish_non_exhaustive()
    }
}
