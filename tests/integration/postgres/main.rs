//! The PostgreSQL adapter, against private servers.

#[path = "../support/certificate.rs"]
mod certificate;
#[path = "../support/port.rs"]
mod port;
#[path = "../support/proxy.rs"]
mod proxy;
#[path = "../support/postgres.rs"]
mod server;

mod connecting;
mod database;
mod faults;
mod handover;
mod impatience;
mod load;
mod read_only;
mod statements;
mod transactions;
