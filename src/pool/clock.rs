//! The pool's coarse clock, which the fast path reads in place of the system's.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

/// A reading of a [`Clock`]: microseconds since the pool was built.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Timestamp(u64);

impl Timestamp {
    pub const ZERO: Self = Self(0);
    pub const NEVER: Self = Self(u64::MAX);

    /// Saturates at [`NEVER`](Self::NEVER).
    #[inline]
    pub fn after(self, duration: impl Into<Micros>) -> Self {
        Self(self.0.saturating_add(duration.into().0))
    }

    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0))
    }

    pub fn uptime(self) -> Duration {
        Duration::from_micros(self.0)
    }
}

/// A duration converted ahead of time, so that adding it to a [`Timestamp`] is one instruction.
#[derive(Clone, Copy, Debug)]
pub(super) struct Micros(u64);

impl From<Duration> for Micros {
    fn from(duration: Duration) -> Self {
        Self(duration.as_micros().try_into().unwrap_or(u64::MAX))
    }
}

/// Moves only when it is advanced, and never backward.
pub(super) struct Clock {
    published: AtomicU64,
    /// The instant for which `published` stands.
    read_at: Mutex<Instant>,
}

impl Clock {
    pub fn new() -> Self {
        Self {
            published: AtomicU64::new(0),
            read_at: Mutex::new(Instant::now()),
        }
    }

    /// The time of the latest [`advance`](Self::advance).
    #[inline]
    pub fn now(&self) -> Timestamp {
        Timestamp(self.published.load(Relaxed))
    }

    /// Catches up with tokio's clock.
    pub fn advance(&self) -> Timestamp {
        let mut read_at = self.read_at.lock();
        let passed = Micros::from(read_at.elapsed());
        *read_at += Duration::from_micros(passed.0);
        let now = self.now().after(passed);
        self.published.store(now.0, Relaxed);
        now
    }

    /// Follows the current runtime from here on. Its time may be behind that of the last one, if
    /// that one was paused and advanced.
    pub fn rebase(&self) {
        self.advance();
        *self.read_at.lock() = Instant::now();
    }
}
