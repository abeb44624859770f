//! Waiting for a wake-up or for I/O, from a task or from a plain thread.

use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Wake, Waker};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use tokio::runtime::Handle;
use tokio::sync::futures::Notified;

use super::error::{Error, Result};
use super::store::Store;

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
        let waker = Waker::from(Arc::new(Unpark(thread::current())));
        let mut woken = pin!(woken);
        loop {
            let left = self
                .0
                .map(|at| at.saturating_duration_since(Instant::now()));
            if left == Some(Duration::ZERO) {
                return Err(Error::Timeout);
            }
            let mut context = Context::from_waker(&waker);
            if woken.as_mut().poll(&mut context).is_ready() {
                return Ok(());
            }
            left.map_or_else(thread::park, thread::park_timeout);
        }
    }
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

impl Store {
    /// Runs `job` on tokio's blocking pool, or here if there is no runtime to keep free.
    /// Dropping the future does not stop it.
    pub async fn offload<R: Send + 'static>(
        self: &Arc<Self>,
        job: impl FnOnce(&Self) -> Result<R> + Send + 'static,
    ) -> Result<R> {
        let Ok(runtime) = Handle::try_current() else {
            return job(self);
        };
        let store = Arc::clone(self);
        let joined = runtime.spawn_blocking(move || job(&store)).await;
        joined.map_err(|e| Error::io("run a job for", &self.dir.path)(io::Error::other(e)))?
    }

    /// Like [`Self::offload`], without waiting.
    pub fn detach(self: &Arc<Self>, job: fn(&Self)) {
        let store = Arc::clone(self);
        match Handle::try_current() {
            Ok(runtime) => drop(runtime.spawn_blocking(move || job(&store))),
            Err(_) => job(self),
        }
    }
}
