// The README's example needs SQLite.
#![cfg_attr(any(not(doctest), feature = "sqlite"), doc = include_str!("../README.md"))]
#![forbid(unsafe_code)]
#![cfg_attr(docsrs, feature(doc_cfg))]
#![cfg_attr(
    not(test),
    warn(
        clippy::unwrap_used,
        clippy::expect_used,
        clippy::panic,
        clippy::unreachable
    )
)]

mod adapters;
#[cfg(feature = "admin")]
pub mod admin;
mod budget;
#[cfg(doctest)]
mod doc_pages;
mod keyed;
mod observe;
mod pool;
pub mod queue;
mod registry;
mod scale;
#[cfg(feature = "metrics")]
mod series;
mod sync;
mod unwind;

#[cfg(feature = "amqp")]
pub use adapters::amqp;
#[cfg(any(feature = "bb8", feature = "deadpool", feature = "r2d2"))]
pub use adapters::bridge;
#[cfg(feature = "postgres")]
pub use adapters::postgres;
#[cfg(feature = "redis")]
pub use adapters::redis;
#[cfg(feature = "sqlite")]
pub use adapters::sqlite;
#[cfg(feature = "sqlx")]
pub use adapters::sqlx;
pub use async_trait::async_trait;
pub use budget::{Budget, BudgetRecord, BudgetStatus, BudgetStore};
pub use keyed::{KeyedBuilder, KeyedPool};
pub use observe::{Event, Failure, Operation, Retirement, Status, TargetChange};
#[cfg(feature = "serde")]
pub use pool::Settings;
pub use pool::{AcquireError, BuildError, Builder, Inspection, Lease, Manager, Pool, WarmupError};
pub use registry::{Registry, RegistryError};
pub use scale::{Experiment, Mode, Reason, Scale, ScaleError};

/// Any error that a [`Manager`] or a factory may return.
pub type BoxError = Box<dyn std::error::Error + Send + Sync>;
