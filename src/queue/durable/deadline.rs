//! One time limit over several waits, for a task or for a plain thread.

use std::pin::pin;
use std::task::Context;
use std::time::{Duration, Instant};

use tokio::sync::futures::Notified;

use super::error::{Error, Result};
use crate::queue::wait::{FOREVER, on_thread};

/// When a task stops waiting. On tokio's clock, so that tests can pause it.
pub(super) struct TaskDeadline(Option<tokio::time::Instant>);

impl TaskDeadline {
    pub fn after(timeout: Duration) -> Self {
        Self(tokio::time::Instant::now().checked_add(timeout))
    }

    pub async fn wait(&self, woken: Notified<'_>) -> Result<()> {
        let Some(deadline) = self.0 else {
            woken.await;
            return Ok(());
        };
        // Checked first, or a stream of wake-ups won by others would put the timeout off.
        if tokio::time::Instant::now() >= deadline {
            return Err(Error::Timeout);
        }
        let woken = tokio::time::timeout_at(deadline, woken).await;
        woken.map_err(|_| Error::Timeout)
    }
}

/// When a thread stops waiting.
pub(super) struct ThreadDeadline(Option<Instant>);

impl ThreadDeadline {
    pub fn after(timeout: Duration) -> Self {
        Self(Instant::now().checked_add(timeout))
    }

    pub fn wait(&self, woken: Notified<'_>) -> Result<()> {
        let now = Instant::now();
        let left = self
            .0
            .map_or(FOREVER, |at| at.saturating_duration_since(now));
        if left.is_zero() {
            return Err(Error::Timeout);
        }
        let mut woken = pin!(woken);
        on_thread(left, |waker| {
            woken.as_mut().poll(&mut Context::from_waker(waker))
        })
        .ok_or(Error::Timeout)
    }
}
