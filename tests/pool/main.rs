//! The pool, through its public API, against a backend that counts.

mod acquire_fault;
mod backend;
mod backpressure;
mod blocking;
mod busy_checks;
mod check_before_acquire;
mod closing;
mod creation;
mod health;
mod heartbeat;
mod hooks;
mod lifetime;
mod logging;
mod mixes;
mod model;
mod panics;
mod runtimes;
mod settings;
mod shedding;
mod sizing;
mod spans;
mod stress;
mod support;
mod switching;
mod waiting;
mod warmup;
