//! What handles and deliveries share. When the last of them goes, the directory is free at once.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Weak};
use std::thread;
use std::time::{Duration, Instant};

use super::builder::SyncMode;
use super::error::{Error, Result};
use super::store::Store;

pub(super) struct Owner {
    /// Background jobs hold this rather than the owner, so that they never keep the lock.
    pub store: Arc<Store>,
    /// Dropping it ends the thread that syncs periodically.
    _stop: mpsc::Sender<()>,
}

impl Owner {
    pub fn new(store: Store) -> Result<Self> {
        let store = Arc::new(store);
        let (stop, stopped) = mpsc::channel();
        if let SyncMode::Periodic(period) = store.settings.sync_mode {
            let weak = Arc::downgrade(&store);
            thread::Builder::new()
                .name("ringpool-sync".into())
                .spawn(move || sync_periodically(&weak, period, &stopped))
                .map_err(Error::io("start a thread to sync", &store.dir.path))?;
        }
        Ok(Self { store, _stop: stop })
    }
}

impl Drop for Owner {
    fn drop(&mut self) {
        self.store.release();
    }
}

fn sync_periodically(store: &Weak<Store>, period: Duration, stopped: &mpsc::Receiver<()>) {
    let mut pause = period;
    while stopped.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
        let started = Instant::now();
        match store.upgrade().map(|store| store.sync()) {
            Some(Ok(())) => {}
            None | Some(Err(Error::Closed)) => return,
            Some(Err(error)) => {
                tracing::error!(?error, "a periodic sync failed");
                if matches!(error, Error::Poisoned { .. }) {
                    return;
                }
            }
        }
        pause = period.saturating_sub(started.elapsed());
    }
}
