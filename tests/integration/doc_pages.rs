//! Has the Rust examples run as doctests in the pages under `docs/` that need other projects' crates.

#![cfg(doctest)]

#[doc = include_str!("../../docs/bridges.md")]
mod bridges {}
#[doc = include_str!("../../docs/budgets.md")]
mod budgets {}
#[doc = include_str!("../../docs/custom-manager.md")]
mod custom_manager {}
#[doc = include_str!("../../docs/metrics.md")]
mod metrics {}
#[doc = include_str!("../../docs/migrating.md")]
mod migrating {}
#[doc = include_str!("../../docs/operating.md")]
mod operating {}
#[doc = include_str!("../../docs/postgres.md")]
mod postgres {}
#[doc = include_str!("../../docs/postgres-connecting.md")]
mod postgres_connecting {}
#[doc = include_str!("../../docs/postgres-poolers.md")]
mod postgres_poolers {}
#[doc = include_str!("../../docs/rabbitmq.md")]
mod rabbitmq {}
#[doc = include_str!("../../docs/settings.md")]
mod settings {}
#[doc = include_str!("../../docs/sqlite.md")]
mod sqlite {}
