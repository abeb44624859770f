//! The PostgreSQL adapter, against private servers.

#[path = "../support/certificate.rs"]
mod certificate;
#[path = "../support/pgbouncer.rs"]
mod pgbouncer;
#[path = "../support/port.rs"]
mod port;
#[path = "../support/proxy.rs"]
mod proxy;
#[path = "../support/postgres.rs"]
mod server;

mod budget;
mod calls;
mod client_hello;
mod connecting;
mod database;
mod environment;
mod faults;
mod handover;
mod impatience;
mod load;
mod pooler;
mod process;
mod read_only;
mod refusals;
mod session;
mod statements;
mod streams;
mod tls;
mod transactions;
mod wiretap;
