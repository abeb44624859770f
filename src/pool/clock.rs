//! The pool's coarse clock, which the fast path reads in place of the system's.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

/// A reading of a [`Clock`]: microseconds since the pool was built.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Tick(u64);

impl Tick {
    /// Saturates at a time that never comes.
    #[inline]
    pub(super) fn plus(self, span: Span) -> Self {
        Self(self.0.saturating_add(span.0))
    }

    pub(super) fn after(self, duration: Duration) -> Self {
        self.plus(duration.into())
    }

    pub(super) fn since(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0))
    }

    pub(super) fn uptime(self) -> Duration {
        Duration::from_micros(self.0)
    }
}

/// A duration converted ahead of time, so that adding it to a [`Tick`] is one instruction.
#[derive(Clone, Copy, Debug)]
pub(super) struct Span(u64);

impl From<Duration> for Span {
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
    pub(super) fn new() -> Self {
        Self {
            published: AtomicU64::new(0),
            read_at: Mutex::new(Instant::now()),
        }
    }

    /// The time of the latest [`advance`](Self::advance).
    #[inline]
    pub(super) fn now(&self) -> Tick {
        Tick(self.published.load(Relaxed))
    }

    /// Catches up with tokio's clock.
    pub(super) fn advance(&self) -> Tick {
        let mut read_at = self.read_at.lock();
        let passed = Span::from(read_at.elapsed());
        *read_at += Duration::from_micros(passed.0);
        let now = self.now().plus(passed);
        self.published.store(now.0, Relaxed);
        now
    }

    /// Follows the current runtime from here on. Its time may be behind that of the last one, if
    /// that one was paused and advanced.
    pub(super) fn rebase(&self) {
        self.advance();
        *self.read_at.lock() = Instant::now();
    }
}
