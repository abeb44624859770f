//! Keeps the store's I/O off the async workers.

use std::io;
use std::sync::Arc;

use tokio::runtime::Handle;

use super::error::{Error, Result};
use super::store::Store;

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
