//! Spaces out creates while they fail.

use std::time::Duration;

use crate::pool::clock::Timestamp;

const FIRST_DELAY: Duration = Duration::from_millis(10);
const LONGEST_DELAY: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Backoff {
    /// Failures since the last success.
    failures: u64,
    /// The same, counting creates that ran side by side as one.
    attempts: u32,
    /// From the latest failure to the next attempt.
    delay: Duration,
    retry_at: Timestamp,
}

impl Backoff {
    pub fn fail(&mut self, began: Timestamp, now: Timestamp) {
        self.failures += 1;
        if self.attempts == 0 || began >= self.retry_at {
            let delay = FIRST_DELAY.saturating_mul(2u32.saturating_pow(self.attempts));
            self.delay = jittered(delay.min(LONGEST_DELAY));
            self.attempts = self.attempts.saturating_add(1);
        }
        // Or the last of several creates that ran side by side could be retried with no pause.
        self.retry_at = now.after(self.delay);
    }

    /// Gives the latest failure the longest delay.
    pub fn prolong(&mut self, now: Timestamp) {
        self.delay = jittered(LONGEST_DELAY);
        self.retry_at = now.after(self.delay);
    }

    /// Returns how many failures came before.
    pub fn succeed(&mut self) -> u64 {
        std::mem::take(self).failures
    }

    /// Failed attempts in a row.
    pub fn attempts(&self) -> u32 {
        self.attempts
    }

    /// When the next attempt may begin, if attempts are failing.
    pub fn retry_at(&self) -> Option<Timestamp> {
        (self.failures > 0).then_some(self.retry_at)
    }
}

/// Keeps many processes from retrying in step.
fn jittered(delay: Duration) -> Duration {
    delay.mul_f64(0.5 + fastrand::f64() / 2.0)
}
