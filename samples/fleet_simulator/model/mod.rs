//! Replicas that share a budget, in one process and on paused time. The budgets and the pools are
//! real, and the store is a map in memory.

mod replica;
mod scenario;
mod store;

pub use replica::{Backend, Replica, time_until};
pub use scenario::{Phase, run};
pub use store::{Link, Store};
