//! The store's work on other threads: I/O for async callers, the writes that follow async pops,
//! and periodic syncs.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};
use std::{io, thread};

use tokio::runtime::Handle;

use super::Store;
use crate::queue::durable::error::{Error, Result};
use crate::unwind::contain;

const FIRST_PAUSE: Duration = Duration::from_millis(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

/// Runs `job` on tokio's blocking pool, or here if there is no runtime to keep free.
/// Dropping the future does not stop it.
pub async fn offload<R: Send + 'static>(
    store: &Arc<Store>,
    job: impl FnOnce(&Store) -> Result<R> + Send + 'static,
) -> Result<R> {
    let Ok(runtime) = Handle::try_current() else {
        return job(store);
    };
    let shared = Arc::clone(store);
    let joined = runtime.spawn_blocking(move || job(&shared)).await;
    joined.map_err(|e| Error::io("run a job for", store.path())(io::Error::other(e)))?
}

/// Starts a job that runs [`Store::flush_pops`].
///
/// Later pops count on this job and start none, and producers may be waiting for the room that it
/// frees. So if it fails or its runtime drops it, a thread takes over.
pub(super) fn start_flushing_pops(store: &Arc<Store>) {
    let job = FlushPops {
        store: Arc::clone(store),
        finished: false,
    };
    let Ok(runtime) = Handle::try_current() else {
        return job.run();
    };
    // Tokio panics if it cannot start a thread, and leaves the job in its queue.
    if contain(|| runtime.spawn_blocking(|| job.run())).is_err() {
        start_retrying(store);
    }
}

struct FlushPops {
    store: Arc<Store>,
    finished: bool,
}

impl FlushPops {
    fn run(mut self) {
        let outcome = self.store.flush_pops();
        self.finished = !is_worth_retrying(&outcome);
        if let Some(error) = outcome.err().filter(|e| !matches!(e, Error::Closed)) {
            tracing::error!(?error, "cannot record a pop");
        }
    }
}

impl Drop for FlushPops {
    fn drop(&mut self) {
        if !self.finished {
            start_retrying(&self.store);
        }
    }
}

/// Starts a thread that tries to flush the pops until it succeeds, unless one is about to try.
fn start_retrying(store: &Arc<Store>) {
    if store.retry_is_due.swap(true, SeqCst) {
        return;
    }
    let shared = Arc::clone(store);
    let thread = thread::Builder::new().name("ringpool-retry".into());
    if thread.spawn(move || retry(&shared)).is_err() {
        store.retry_is_due.store(false, SeqCst);
        // A push marks the pops as done before it looks for room.
        store.room.notify_waiters();
    }
}

fn retry(store: &Store) {
    let mut pause = FIRST_PAUSE;
    loop {
        thread::sleep(pause);
        store.retry_is_due.store(false, SeqCst);
        if !is_worth_retrying(&store.flush_pops()) || store.retry_is_due.swap(true, SeqCst) {
            return;
        }
        pause = LONGEST_PAUSE.min(pause * 2);
        if pause == LONGEST_PAUSE {
            // The failure lasts. Waiting producers try too, and so get the error.
            store.room.notify_waiters();
        }
    }
}

/// Starts a thread that syncs every `period`, until the returned sender is dropped.
pub(super) fn sync_periodically(store: &Arc<Store>, period: Duration) -> Result<mpsc::Sender<()>> {
    let (stop, stopped) = mpsc::channel();
    let weak = Arc::downgrade(store);
    let run = move || {
        let mut pause = period;
        while stopped.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
            let started = Instant::now();
            // A log subscriber that panics must not end the syncs.
            if let Ok(false) = contain(|| sync_once(&weak)) {
                return;
            }
            pause = period.saturating_sub(started.elapsed());
        }
    };
    let thread = thread::Builder::new().name("ringpool-sync".into());
    let started = thread.spawn(run).map(|_| stop);
    started.map_err(Error::io("start a thread to sync", store.path()))
}

/// Returns whether a later sync could succeed.
fn sync_once(store: &Weak<Store>) -> bool {
    match store.upgrade().map(|store| store.sync()) {
        Some(Ok(())) => true,
        None | Some(Err(Error::Closed)) => false,
        Some(Err(error)) => {
            tracing::error!(?error, "a periodic sync failed");
            !matches!(error, Error::Poisoned { .. })
        }
    }
}

fn is_worth_retrying(outcome: &Result<()>) -> bool {
    !matches!(
        outcome,
        Ok(()) | Err(Error::Closed | Error::Poisoned { .. })
    )
}
