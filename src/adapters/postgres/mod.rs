//! PostgreSQL connections, through [`tokio_postgres`].
//!
//! [`Connections`] is the manager, and the pool lends [`Connection`]s. No borrower gets another's
//! open transaction or running query, and ordinary queries pay no round trip for that.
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
mod connection;
mod hosts;
mod link;
mod manager;
mod statements;
mod timeouts;
mod transaction;
mod url;

pub use connection::Connection;
pub use manager::Connections;
pub use tokio_postgres::{self, NoTls};
pub use transaction::Transaction;
pub use url::UrlError;
