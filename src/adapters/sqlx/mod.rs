//! Connections to any database of [`sqlx`](::sqlx) 0.9, which needs Rust 1.94.
//!
//! [`Connections`] is the manager, and the pool lends sqlx's own connections. `&Pool` is an
//! [`Executor`](::sqlx::Executor), and [`Pool::begin`](crate::Pool::begin) starts a
//! [`Transaction`]. No borrower gets another's open transaction or unfinished query.
//!
//! Build the pool with a manager such as `Connections::<PgConnection>::from_url(url)?`. The driver
//! and TLS are features of your own dependency on sqlx. `docs/bridges.md` has an example, and what
//! differs from sqlx's pool.

mod clean;
mod error;
mod executor;
mod manager;
mod reset;
mod transaction;

pub use manager::Connections;
pub use transaction::Transaction;

// The drivers are features of the user's sqlx, so they are known here only by `Database::NAME`.
const POSTGRES: &str = "PostgreSQL";
const MYSQL: &str = "MySQL";
