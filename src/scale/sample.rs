//! What a policy sees of its pool.

use std::time::Duration;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Sample {
    /// Time since the pool was built.
    pub now: Duration,
    /// Time since the Unix epoch, which replicas roughly agree on. It can step either way.
    pub wall_time: Duration,
    /// Items that count toward the target.
    pub size: usize,
    /// Items on loan, or being reset after one.
    pub in_use: usize,
    /// The most in use at once since the previous sample.
    pub peak: usize,
    pub waiting: usize,
    /// Callers who have ever had to wait.
    pub arrivals: u64,
    /// Callers who have ever timed out, stopped waiting or been refused.
    pub failures: u64,
    /// Whether the first waiter's time is nearly up.
    pub is_near_timeout: bool,
    /// Leases that have ever ended.
    pub completions: u64,
    /// How long a create usually takes.
    pub create_time: Duration,
    /// False while creation fails or the backend pushes back.
    pub can_grow: bool,
    pub has_backpressure: bool,
}

impl Sample {
    pub(super) fn since(&self, earlier: &Self) -> Duration {
        self.now.saturating_sub(earlier.now)
    }

    /// Those who hold an item or wait for one.
    pub(super) fn callers(&self) -> usize {
        self.in_use + self.waiting
    }

    /// Waiters for whom no item is being checked or made.
    pub(super) fn unserved(&self, target: usize) -> usize {
        self.callers().saturating_sub(target).min(self.waiting)
    }
}
