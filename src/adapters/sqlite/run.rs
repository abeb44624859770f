//! Runs a borrower's blocking work off the async workers.

use std::panic::resume_unwind;

use rusqlite::{Connection, Error, ffi};
use tokio::task::spawn_blocking;

use crate::Lease;

impl Lease<Connection> {
    /// Runs `work` on tokio's blocking threads, rolls back any transaction that it leaves open, and
    /// returns the connection to the pool.
    ///
    /// If the caller gives up, `work` still runs to its end, and keeps the connection until then.
    /// If `work` panics, the connection is replaced and the panic carries on in the caller.
    pub async fn run<R: Send + 'static>(
        mut self,
        work: impl FnOnce(&mut Connection) -> rusqlite::Result<R> + Send + 'static,
    ) -> rusqlite::Result<R> {
        let task = spawn_blocking(move || {
            let result = work(&mut self);
            if !self.is_autocommit() {
                // If this fails the connection counts as broken, and closing it rolls back.
                let _ = self.execute_batch("rollback");
            }
            result
        });
        task.await
            .unwrap_or_else(|error| match error.try_into_panic() {
                Ok(panic) => resume_unwind(panic),
                Err(_) => Err(Error::SqliteFailure(
                    ffi::Error::new(ffi::SQLITE_ABORT),
                    Some("the runtime shut down before the work began".into()),
                )),
            })
    }
}
