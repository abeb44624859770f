//! What a policy sees of its pool.

use std::time::Duration;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Sample {
    /// Time since the pool was built.
    pub now: Duration,
    /// Items that count toward the target.
    pub size: usize,
    /// Items on loan, or being reset after one.
    pub in_use: usize,
    /// The most in use at once since the previous sample.
    pub peak: usize,
    pub waiting: usize,
    /// Callers who have ever had to wait.
    pub arrivals: u64,
    /// Leases that have ever ended.
    pub completions: u64,
    /// How long a create usually takes.
    pub create_time: Duration,
    /// False while creation fails or the backend pushes back.
    pub can_grow: bool,
}

impl Sample {
    /// Waiters for whom no item is being checked or made.
    pub(super) fn unserved(&self, target: usize) -> usize {
        (self.in_use + self.waiting)
            .saturating_sub(target)
            .min(self.waiting)
    }
}
