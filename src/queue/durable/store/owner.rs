//! What handles and deliveries share. When the last of them goes, the directory is free at once.

use std::sync::{Arc, mpsc};

use super::Store;
use super::background::sync_periodically;
use crate::queue::durable::error::Result;
use crate::queue::durable::settings::SyncMode;

pub struct Owner {
    /// Background jobs hold this rather than the owner, so they never keep the directory locked.
    store: Arc<Store>,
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

    pub fn store(&self) -> &Arc<Store> {
        &self.store
    }
}

impl Drop for Owner {
    fn drop(&mut self) {
        self.store.shut_down();
    }
}
