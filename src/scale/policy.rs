//! What every sizing policy offers: samples in, a target out.

use std::fmt::Debug;
use std::time::Duration;

use super::{Bounds, Evidence, Sample, Why};

pub(super) trait Policy: Debug + Send {
    /// Proposes a target. One that equals the present `target` changes nothing.
    fn observe(&mut self, sample: &Sample, bounds: Bounds, target: usize) -> Option<Step>;

    /// Forgets what it has measured, and gives `target` a full window.
    fn restart(&mut self, now: Duration, target: usize);

    /// How soon it wants another sample while callers wait, if it may grow for them.
    fn pace(&self, sample: &Sample, bounds: Bounds, target: usize) -> Option<Duration>;

    /// When it wants another sample, whether or not callers wait.
    fn next_step(&self) -> Option<Duration> {
        None
    }

    /// When it may next shrink a pool whose use stays as it is. `None` if it needs regular samples
    /// to tell.
    fn next_shrink(&self) -> Option<Duration> {
        None
    }

    /// How many items to keep alive, if that is more than the target.
    fn keep(&self) -> usize {
        0
    }

    fn evidence(&self) -> Evidence {
        Evidence::default()
    }
}

/// A policy's proposal for the target.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Step {
    pub to: usize,
    pub why: Why,
}
