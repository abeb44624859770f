//! PostgreSQL connections, through [`tokio_postgres`].
//!
//! [`Connections`] is the manager, and the pool lends [`Connection`]s. No borrower gets another's
//! open transaction or running query, and ordinary queries pay no round trip for that.
//! With the feature `postgres-rustls`, `Connections::from_url_rustls` and `Connections::from_env` do
//! TLS as the URL asks for it.
//!
//! ```no_run
//! use ringpool::Pool;
//! use ringpool::postgres::{Connections, NoTls};
//!
//! # async fn run() -> Result<(), ringpool::BoxError> {
//! let db = Pool::builder("db")
//!     .manager(Connections::from_url("postgres://app@localhost/shop", NoTls)?)
//!     .max_capacity(64)
//!     .build_warmup()
//!     .await?;
//!
//! let row = db.acquire().await?.query_one("select $1::int + 1", &[&1]).await?;
//! assert_eq!(row.get::<_, i32>(0), 2);
//! # Ok(()) }
//! ```

mod activity;
mod budget_table;
mod connection;
mod errors;
mod hosts;
mod link;
mod login;
mod manager;
mod pooler;
mod portal;
mod refusal;
mod session;
mod simple;
mod sql;
mod statements;
mod timeouts;
#[cfg(feature = "postgres-rustls")]
mod tls;
mod to_statement;
mod transaction;
mod transaction_builder;
mod url;

pub use budget_table::BudgetTable;
pub use connection::{Connection, QueryStream};
pub use manager::Connections;
pub use portal::Portal;
#[cfg(feature = "postgres-rustls")]
pub use tls::Rustls;
pub use to_statement::ToStatement;
pub use tokio_postgres::{self, NoTls};
pub use transaction::Transaction;
pub use transaction_builder::TransactionBuilder;
pub use url::UrlError;
