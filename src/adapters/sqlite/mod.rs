//! SQLite connections, through [`rusqlite`] with its bundled SQLite.
//!
//! The pool lends plain [`rusqlite::Connection`]s. SQLite blocks, so from async code use them
//! through [`Lease::run`](crate::Lease::run). No borrower gets another's open transaction or
//! unfinished statement. Temporary tables, attached databases and pragmas do stay with a connection.
//!
//! ```
//! use ringpool::{Pool, sqlite};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), ringpool::BoxError> {
//! let pool = Pool::builder("lite").manager(sqlite::Connections::memory()).build()?;
//!
//! let sql = "create table t (n); insert into t values (1), (2)";
//! pool.acquire().await?.run(move |db| db.execute_batch(sql)).await?;
//!
//! let sum = |db: &mut sqlite::Connection| db.query_row("select sum(n) from t", [], |r| r.get(0));
//! assert_eq!(pool.acquire().await?.run(sum).await, Ok(3));
//! # Ok(()) }
//! ```

mod database;
mod error;
mod location;
mod manager;
mod run;

pub use manager::Connections;
pub use rusqlite;
#[doc(no_inline)]
pub use rusqlite::Connection;
