//! Managers for well-known clients. Each uses only the pool's public API, as a user's own would.

#[cfg(feature = "amqp")]
pub mod amqp;
#[cfg(any(feature = "bb8", feature = "deadpool", feature = "r2d2"))]
pub mod bridge;
#[cfg(feature = "postgres")]
pub mod postgres;
#[cfg(feature = "redis")]
pub mod redis;
#[cfg(any(feature = "postgres", feature = "redis"))]
mod single_connection;
#[cfg(feature = "sqlite")]
pub mod sqlite;
#[cfg(feature = "sqlx")]
pub mod sqlx;
