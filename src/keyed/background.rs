//! Starts a keyed pool's background tasks.

use std::thread;

use tokio::runtime::{self, Handle};

/// Runs `task` on the current runtime, or else on a thread of its own.
///
/// The task is dropped unfinished if its runtime ends or no thread can be had, so it must clean up
/// in a destructor.
pub(super) fn spawn(task: impl Future<Output = ()> + Send + 'static) {
    if let Ok(runtime) = Handle::try_current() {
        runtime.spawn(task);
        return;
    }
    let _ = thread::Builder::new().name("ringpool".into()).spawn(|| {
        if let Ok(runtime) = runtime::Builder::new_current_thread().enable_all().build() {
            runtime.block_on(task);
        }
    });
}
