//! Starts a supervisor for a pool that has none.

use std::sync::Arc;
use std::{io, thread};

use tokio::runtime::{self, Handle};

use super::Supervisor;
use crate::observe::{Failure, Operation};
use crate::pool::shared::Shared;

#[inline]
pub(in crate::pool) fn ensure_running<T: Send + 'static>(shared: &Arc<Shared<T>>) {
    if shared.exchange.claim_supervision() {
        launch(shared);
    }
}

#[cold]
fn launch<T: Send + 'static>(shared: &Arc<Shared<T>>) {
    if let Ok(runtime) = Handle::try_current() {
        let task = runtime.spawn(Supervisor::new(Arc::clone(shared)).run());
        // A runtime that is shutting down drops a new task at once, which ends the claim.
        if !task.is_finished() || !shared.exchange.claim_supervision() {
            return;
        }
    }
    if let Err(error) = launch_thread(Supervisor::new(Arc::clone(shared))) {
        let cause = format!("no tokio runtime is running, and none could be started: {error}");
        let failure = Failure::new(Operation::Create, cause);
        let _dropped_after_unlocking = shared.control.lock().creation_error.replace(failure);
    }
}

/// The thread ends when the pool has closed.
fn launch_thread<T: Send + 'static>(supervisor: Supervisor<T>) -> io::Result<()> {
    let runtime = runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let thread = thread::Builder::new().name("ringpool".into());
    thread
        .spawn(move || runtime.block_on(supervisor.run()))
        .map(drop)
}
