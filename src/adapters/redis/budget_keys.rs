//! A shared budget's records, as the fields of a hash.

use std::time::{Duration, SystemTime};
use std::{fmt, iter};

use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, Client, FromRedisValue, Pipeline};

use crate::adapters::single_connection::SingleConnection;
use crate::{BoxError, BudgetRecord, BudgetStore, async_trait};

const SCRIPT: &str = include_str!("budget.lua");
/// The field in which the script notes the server's run id. It is not a record.
const SERVER_FIELD: &str = "#server";
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

/// Keeps a [shared budget](crate::Budget::shared) in Redis, as the hash `ringpool:budget:<name>`.
///
/// It opens one connection and keeps it. The server needs no persistence, but must allow `EVAL`.
/// The client must lead to the primary: it does not follow Redis Cluster's redirections.
///
/// ```
/// use ringpool::Budget;
/// use ringpool::redis::BudgetKeys;
///
/// let client = redis::Client::open("redis://localhost")?;
/// let budget = Budget::shared("orders", 100, BudgetKeys::new(client));
/// assert_eq!(budget.status().total, 100);
/// # Ok::<(), ringpool::BoxError>(())
/// ```
pub struct BudgetKeys {
    client: Client,
    connection: SingleConnection<MultiplexedConnection>,
}

impl BudgetKeys {
    /// Connects with `client`, when it is first used.
    pub fn new(client: Client) -> Self {
        Self {
            client,
            connection: SingleConnection::new(),
        }
    }

    /// Any error closes the connection, since the server may have become a replica.
    async fn query<T: FromRedisValue>(&self, request: &Pipeline) -> Result<T, BoxError> {
        let mut in_use = self.connection.take(|| open(self.client.clone())).await?;
        let (reply,) = request.query_async(&mut in_use.connection).await?;
        in_use.keep();
        Ok(reply)
    }
}

async fn open(client: Client) -> Result<MultiplexedConnection, BoxError> {
    // The budget limits each call's time itself.
    let config = AsyncConnectionConfig::new()
        .set_connection_timeout(Some(CONNECT_TIMEOUT))
        .set_response_timeout(None);
    let connecting = client.get_multiplexed_async_connection_with_config(&config);
    Ok(connecting.await?)
}

fn hash_of(budget: &str) -> String {
    format!("ringpool:budget:{budget}")
}

fn script(budget: &str, call: &str) -> Pipeline {
    let mut request = redis::pipe();
    request.cmd("EVAL").arg((SCRIPT, 1, hash_of(budget), call));
    request
}

/// Tells the script an empty value from none.
fn optional(value: Option<&str>) -> String {
    value.map_or_else(String::new, |value| format!("={value}"))
}

/// A field with no time is all value, as it is to the script.
fn to_record(key: &str, field: &str) -> BudgetRecord {
    let is_number = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    let parts = field.split_once(' ').filter(|(time, _)| is_number(time));
    let (time, value) = parts.unwrap_or(("0", field));
    let since_epoch = Duration::from_millis(time.parse().unwrap_or(0));
    let written_at = SystemTime::UNIX_EPOCH.checked_add(since_epoch);
    BudgetRecord::new(key, value, written_at.unwrap_or(SystemTime::UNIX_EPOCH))
}

#[async_trait]
impl BudgetStore for BudgetKeys {
    async fn set_and_get(
        &self,
        budget: &str,
        key: &str,
        value: &str,
        others: &[&str],
    ) -> Result<Vec<BudgetRecord>, BoxError> {
        let mut request = script(budget, "set_and_get");
        let fields: Vec<Option<String>> = self.query(request.arg((value, key, others))).await?;
        let keys = iter::once(&key).chain(others);
        let records = (keys.zip(fields)).filter_map(|(key, field)| Some(to_record(key, &field?)));
        Ok(records.collect())
    }

    async fn get_all(&self, budget: &str) -> Result<Vec<BudgetRecord>, BoxError> {
        // The script only forgets what is out of date. Passing a large hash through Lua is slow.
        let mut request = script(budget, "get_all");
        request.ignore().cmd("HGETALL").arg(hash_of(budget));
        let fields: Vec<(String, String)> = self.query(&request).await?;
        let records = fields.iter().filter(|(key, _)| key != SERVER_FIELD);
        Ok(records.map(|(key, field)| to_record(key, field)).collect())
    }

    async fn compare_and_set(
        &self,
        budget: &str,
        key: &str,
        expected: Option<&str>,
        value: &str,
        others: &[(String, Option<String>)],
    ) -> Result<bool, BoxError> {
        let mut request = script(budget, "compare_and_set");
        request.arg((key, optional(expected), key, optional(Some(value))));
        for (key, value) in others {
            request.arg((key, optional(value.as_deref())));
        }
        self.query(&request).await
    }
}

impl fmt::Debug for BudgetKeys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BudgetKeys")
            .field("server", self.client.get_connection_info().addr())
            .finish_non_exhaustive()
    }
}
