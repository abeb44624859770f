//! A `BudgetStore` in memory, which also shows how little a store has to do.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use ringpool::{BoxError, BudgetRecord, BudgetStore, async_trait};
use tokio::time::{Instant, sleep};

const ONE_WAY: Duration = Duration::from_millis(1);

/// The records of one budget.
pub struct Store {
    pub records: Mutex<BTreeMap<String, BudgetRecord>>,
    /// An instant, and what the store's clock read then.
    pub clock: Mutex<(Instant, SystemTime)>,
    pub requests: AtomicU64,
    pub full_reads: AtomicU64,
}

impl Store {
    pub fn new() -> Arc<Self> {
        Arc::new(Self {
            records: Mutex::default(),
            clock: Mutex::new((Instant::now(), SystemTime::now())),
            requests: AtomicU64::new(0),
            full_reads: AtomicU64::new(0),
        })
    }

    pub fn record(&self, key: &str, value: &str) -> BudgetRecord {
        let (instant, reading) = *self.clock.lock();
        BudgetRecord::new(key, value, reading + instant.elapsed())
    }
}

/// One replica's connection to the store.
#[derive(Clone)]
pub struct Link {
    store: Arc<Store>,
    is_cut: Arc<AtomicBool>,
}

impl Link {
    pub fn to(store: &Arc<Store>) -> Self {
        Self {
            store: Arc::clone(store),
            is_cut: Arc::default(),
        }
    }

    pub fn set_cut(&self, is_cut: bool) {
        self.is_cut.store(is_cut, Relaxed);
    }

    async fn request<T>(
        &self,
        serve: impl FnOnce(&mut BTreeMap<String, BudgetRecord>) -> T,
    ) -> Result<T, BoxError> {
        sleep(ONE_WAY).await;
        if self.is_cut.load(Relaxed) {
            return Err("connection refused".into());
        }
        self.store.requests.fetch_add(1, Relaxed);
        let reply = serve(&mut self.store.records.lock());
        sleep(ONE_WAY).await;
        Ok(reply)
    }
}

#[async_trait]
impl BudgetStore for Link {
    async fn set_and_get(
        &self,
        _budget: &str,
        key: &str,
        value: &str,
        others: &[&str],
    ) -> Result<Vec<BudgetRecord>, BoxError> {
        self.request(|records| {
            records.insert(key.into(), self.store.record(key, value));
            let keys = others.iter().chain([&key]);
            keys.filter_map(|&key| records.get(key).cloned()).collect()
        })
        .await
    }

    async fn get_all(&self, _budget: &str) -> Result<Vec<BudgetRecord>, BoxError> {
        self.request(|records| {
            self.store.full_reads.fetch_add(1, Relaxed);
            records.values().cloned().collect()
        })
        .await
    }

    async fn compare_and_set(
        &self,
        _budget: &str,
        key: &str,
        expected: Option<&str>,
        value: &str,
        others: &[(String, Option<String>)],
    ) -> Result<bool, BoxError> {
        self.request(|records| {
            if records.get(key).map(|record| &*record.value) != expected {
                return false;
            }
            records.insert(key.into(), self.store.record(key, value));
            for (key, value) in others {
                match value {
                    Some(value) => records.insert(key.clone(), self.store.record(key, value)),
                    None => records.remove(key),
                };
            }
            true
        })
        .await
    }
}
