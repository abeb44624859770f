//! Locks, wake-ups, yields and deadlines that the pool and the queues share.
//!
//! Code that loom checks takes its primitives from here, and gets loom's under `cfg(ringpool_loom)`.

mod coop;
mod deadline;
#[cfg_attr(all(test, ringpool_loom), path = "loom.rs")]
mod primitives;
#[cfg(not(all(test, ringpool_loom)))]
mod spin_lock;
mod wakeups;

pub(crate) use coop::{consume_budget, poll_budget};
pub(crate) use deadline::{FOREVER, block_within, deadline, within};
pub(crate) use primitives::*;
pub(crate) use wakeups::Wakeups;
