//! The bridges, with managers that others wrote on private servers, and with recording ones.

#[path = "../support/daemon.rs"]
mod daemon;
#[path = "../support/port.rs"]
mod port;
#[allow(dead_code)]
#[path = "../support/postgres.rs"]
mod postgres_server;
#[path = "../support/redis.rs"]
mod redis_server;

mod busy;
mod calls;
mod cases;
mod postgres;
mod recorder;
mod redis;
