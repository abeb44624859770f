//! Sizing policies: state machines from samples to a target, with no clock, lock or runtime.

mod acquire_fault;
mod adaptive;
mod bounds;
mod evidence;
mod policy;
mod reason;
mod sample;
mod sizer;

use std::time::Duration;

pub(crate) use adaptive::RecentMax;
pub(crate) use bounds::{Bounds, CAPACITY_LIMIT};
pub use bounds::{Scale, ScaleError};
pub(crate) use evidence::Evidence;
pub use evidence::Experiment;
use policy::{Policy, Step};
pub use reason::Reason;
use reason::Why;
pub(crate) use sample::Sample;
pub use sizer::Mode;
pub(crate) use sizer::{Change, Sizer};

/// How use is sampled, and how long a surplus must last before it goes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Timer {
    pub samples: u32,
    pub window: Duration,
}

impl Timer {
    pub fn interval(self) -> Duration {
        self.window.checked_div(self.samples).unwrap_or(self.window)
    }
}
