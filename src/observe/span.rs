//! The `tracing` spans of waits and of background work.

use std::future::poll_fn;
use std::pin::pin;

use tracing::field::Empty;
use tracing::{Level, span};

use super::Operation;
use crate::unwind::contain;

/// A span that records its outcome as it closes. A subscriber that panics loses it, and no more.
pub(crate) struct Span {
    /// `None` if no subscriber wants it. Boxed, to keep an acquire's future small.
    inner: Option<Box<tracing::Span>>,
    outcome: &'static str,
}

impl Span {
    /// A child of the caller's span.
    #[inline]
    pub fn acquire(pool: &str) -> Self {
        Self::new(
            || span!(target: "ringpool", Level::INFO, "ringpool.acquire", pool, outcome = Empty),
        )
    }

    /// Runs `work` in a span without a parent, since the work belongs to no one caller.
    pub async fn trace<R, E>(
        pool: &str,
        operation: Operation,
        work: impl Future<Output = Result<R, E>>,
    ) -> Result<R, E> {
        // `tracing` needs each name and level as a constant.
        macro_rules! root {
            ($level:ident, $name:literal) => {
                span!(target: "ringpool", parent: None, Level::$level, $name, pool, outcome = Empty)
            };
        }
        let mut span = Self::new(|| match operation {
            Operation::Create => root!(INFO, "ringpool.create"),
            Operation::Check => root!(DEBUG, "ringpool.check"),
            Operation::Heartbeat => root!(DEBUG, "ringpool.heartbeat"),
            Operation::Reset => root!(DEBUG, "ringpool.reset"),
            Operation::Destroy => root!(DEBUG, "ringpool.destroy"),
        });
        let mut work = pin!(work);
        let result = poll_fn(|cx| {
            let entered = contain(|| span.inner.as_deref().map(tracing::Span::enter));
            let poll = work.as_mut().poll(cx);
            let _ = contain(|| drop(entered));
            poll
        })
        .await;
        span.set_outcome(if result.is_ok() { "ok" } else { "error" });
        result
    }

    #[inline]
    pub fn set_outcome(&mut self, outcome: &'static str) {
        self.outcome = outcome;
    }

    #[inline]
    fn new(open: impl FnOnce() -> tracing::Span) -> Self {
        let wanted = contain(open).ok().filter(|span| !span.is_disabled());
        Self {
            inner: wanted.map(Box::new),
            outcome: "cancelled",
        }
    }
}

impl Drop for Span {
    #[inline]
    fn drop(&mut self) {
        if let Some(span) = self.inner.take() {
            let _ = contain(|| _ = span.record("outcome", self.outcome));
            let _ = contain(|| drop(span));
        }
    }
}
