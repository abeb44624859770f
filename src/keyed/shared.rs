//! What a keyed pool's handles have in common, and how a key gets its pool.

use std::sync::Arc;

use super::Key;
use super::builder::Config;
#[cfg(feature = "metrics")]
use super::metrics::KeyedMeter;
use super::slot::Caller;
use super::sweeper::Sweeper;
use super::table::{Entry, Table};
use crate::unwind::contain;
use crate::{AcquireError, BoxError, Builder, Pool};

pub(super) type Configure<K, T> = Box<dyn Fn(&K) -> Result<Builder<T>, BoxError> + Send + Sync>;

pub(super) struct Shared<K, T: Send + 'static> {
    pub table: Table<K, T>,
    pub sweeper: Sweeper,
    configure: Configure<K, T>,
    #[cfg(feature = "metrics")]
    meter: KeyedMeter,
}

impl<K: Key, T: Send + 'static> Shared<K, T> {
    pub fn new(config: Config, configure: Configure<K, T>) -> Self {
        let name = Arc::from(config.name);
        let shared = Self {
            #[cfg(feature = "metrics")]
            meter: KeyedMeter::new(&name),
            table: Table::new(name, config.max_keys),
            sweeper: Sweeper::new(config.idle_timeout),
            configure,
        };
        shared.publish_metrics();
        shared
    }

    /// Enters the key's slot, and builds its pool if nobody else has begun to. It does not await, so
    /// a build cannot be cancelled and leave other callers waiting.
    pub fn enter(&self, key: K) -> Result<Caller<K, T>, AcquireError> {
        let entered = self.table.enter(key).map(|entry| match entry {
            Entry::Existing(caller) => caller,
            Entry::New(caller) => {
                let slot = &caller.slot;
                match self.build(&slot.key) {
                    // If the key was removed meanwhile, the pool goes without having been used.
                    Ok(pool) => drop(slot.settle(Ok(pool))),
                    Err(error) => self.table.fail(slot, error),
                }
                slot.wake();
                caller
            }
        });
        self.publish_metrics();
        entered
    }

    fn build(&self, key: &K) -> Result<Pool<T>, AcquireError> {
        let built = contain(|| -> Result<_, BoxError> {
            let builder = (self.configure)(key)?;
            #[cfg(feature = "metrics")]
            let builder = builder.meter(self.meter.member());
            Ok(builder.build()?)
        });
        let built = built.unwrap_or_else(|panic| Err(panic.into()));
        built.map_err(|cause| AcquireError::Build {
            pool: Arc::clone(&self.table.name),
            cause: cause.into(),
        })
    }

    pub fn publish_metrics(&self) {
        #[cfg(feature = "metrics")]
        self.meter.publish(|| self.table.counts());
    }

    /// Also sends the sums over the keys, which otherwise go four times a second.
    pub fn flush_metrics(&self) {
        self.publish_metrics();
        #[cfg(feature = "metrics")]
        self.meter.flush();
    }
}
