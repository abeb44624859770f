//! A pool for each key.

mod budget;
mod building;
mod eviction;
mod isolation;
mod removal;
mod threads;

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use ringpool::{AcquireError, Builder, KeyedBuilder, KeyedPool, Lease, Pool};
use tokio::task::JoinHandle;

use crate::backend::{Backend, Item};
use crate::support::Journal;

type Keyed = KeyedPool<String, Item>;

/// A backend for each key, and a record of the keys whose pools were built.
#[derive(Clone)]
struct Tenants {
    backends: Arc<Mutex<HashMap<String, Backend>>>,
    built: Journal<String>,
}

impl Tenants {
    fn new() -> Self {
        crate::support::prepare_process();
        Self {
            backends: Arc::default(),
            built: Journal::new(),
        }
    }

    fn backend(&self, key: &str) -> Backend {
        let mut backends = self.backends.lock();
        let backend = backends.entry(key.to_owned()).or_default();
        backend.clone()
    }

    /// Of a pool with up to two items.
    fn builder(&self, key: &str) -> Builder<Item> {
        self.built.push(key.to_owned());
        let builder = crate::support::repeatable(key).manager(self.backend(key));
        builder.min_capacity(0).max_capacity(2)
    }

    fn keyed(&self, builder: KeyedBuilder<String, Item>) -> Keyed {
        let tenants = self.clone();
        builder.build(move |key| Ok(tenants.builder(key))).unwrap()
    }

    #[track_caller]
    fn assert_each_item_destroyed_once(&self) {
        for backend in self.backends.lock().values() {
            backend.assert_each_item_destroyed_once(0);
        }
    }
}

fn named() -> KeyedBuilder<String, Item> {
    KeyedPool::builder("tenants")
}

async fn use_once(keyed: &Keyed, key: &str) {
    drop(keyed.acquire(key).await.unwrap());
}

/// Every item that the key's pool may have.
async fn hold_all(keyed: &Keyed, key: &str) -> [Lease<Item>; 2] {
    [keyed.acquire(key).await, keyed.acquire(key).await].map(Result::unwrap)
}

fn spawn_acquire(keyed: &Keyed, key: &str) -> JoinHandle<Result<Lease<Item>, AcquireError>> {
    let (keyed, key) = (keyed.clone(), key.to_owned());
    tokio::spawn(async move { keyed.acquire(&key).await })
}

/// Those of `keys` that have a pool.
fn present<'a>(keyed: &Keyed, keys: &[&'a str]) -> Vec<&'a str> {
    let has_pool = |key: &&str| keyed.key_status(*key).is_some();
    keys.iter().copied().filter(has_pool).collect()
}
