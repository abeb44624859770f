//! Starts a supervisor for a pool that has none.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::time::Duration;
use std::{io, thread};

use tokio::runtime::{self, Handle, Runtime};
use tokio::time::Instant;

use super::Supervisor;
use crate::observe::{Failure, Operation};
use crate::pool::shared::Shared;

const RETRY_PAUSE: Duration = Duration::from_millis(10);

#[inline]
pub(in crate::pool) fn ensure_running<T: Send + 'static>(shared: &Arc<Shared<T>>) {
    if shared.store.claim_supervisor() {
        launch(shared);
    }
}

#[cold]
fn launch<T: Send + 'static>(shared: &Arc<Shared<T>>) {
    let needs_own_runtime = shared.needs_own_runtime.load(Relaxed);
    if !needs_own_runtime && let Ok(runtime) = Handle::try_current() {
        let task = runtime.spawn(Supervisor::new(Arc::clone(shared)).run());
        // A runtime that is shutting down drops a new task at once, which ends the claim.
        if !task.is_finished() || !shared.store.claim_supervisor() {
            return;
        }
    }
    if let Err(error) = launch_thread(Supervisor::new(Arc::clone(shared))) {
        expire_waiters_unsupervised(shared, &error);
    }
}

/// With no supervisor, each waiter is woken and tries to launch one again. This paces them, and
/// times them out with the cause.
fn expire_waiters_unsupervised<T: Send + 'static>(shared: &Shared<T>, error: &io::Error) {
    let cause = format!("the pool needs a tokio runtime, and none could be started: {error}");
    let failure = Failure::new(Operation::Create, cause);
    shared.control.set_creation_error(failure);
    thread::sleep(RETRY_PAUSE);
    shared.store.lock().end_round(Instant::now(), None, true);
}

/// The thread ends when the pool has closed.
fn launch_thread<T: Send + 'static>(supervisor: Supervisor<T>) -> io::Result<()> {
    // The thread comes first: were it refused, dropping the runtime would panic in async code.
    let (sender, receiver) = mpsc::channel::<(Runtime, Supervisor<T>)>();
    thread::Builder::new()
        .name("ringpool".into())
        .spawn(move || {
            if let Ok((runtime, supervisor)) = receiver.recv() {
                runtime.block_on(supervisor.run());
            }
        })?;
    let runtime = runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    // It cannot fail, since the thread waits for it.
    let _ = sender.send((runtime, supervisor));
    Ok(())
}
