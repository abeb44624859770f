//! The sqlx adapter, against private PostgreSQL and MariaDB servers, and SQLite.

#![allow(clippy::duplicate_mod, reason = "each database runs the same cases")]

#[path = "../support/daemon.rs"]
mod daemon;
#[path = "../support/mariadb.rs"]
mod mariadb_server;
#[path = "../support/port.rs"]
mod port;
#[allow(dead_code)]
#[path = "../support/postgres.rs"]
mod postgres_server;

mod mariadb;
mod postgres;
mod sqlite;
