//! What handles and deliveries share. When the last of them goes, the directory is free at once.

use std::sync::{Arc, mpsc};

use super::background::sync_periodically;
use super::builder::SyncMode;
use super::error::Result;
use super::store::Store;

pub(super) struct Owner {
    /// Background jobs hold this rather than the owner, so that they never keep the lock.
    pub store: Arc<Store>,
    /// Dropping it ends the thread that syncs periodically.
    _stop: Option<mpsc::Sender<()>>,
}

impl Owner {
    pub fn new(store: Store) -> Result<Self> {
        let store = Arc::new(store);
        let stop = match store.settings.sync_mode {
            SyncMode::Periodic(period) => Some(sync_periodically(&store, period)?),
            SyncMode::Never | SyncMode::EveryWrite => None,
        };
        Ok(Self { store, _stop: stop })
    }
}

impl Drop for Owner {
    fn drop(&mut self) {
        self.store.release();
    }
}
