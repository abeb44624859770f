//! Reports a keyed pool to the `metrics` recorder as one pool, however many keys it has.
//!
//! Each key's pool keeps its part of one sum up to date, so a quiet key costs nothing.

use std::mem;
use std::sync::Arc;

use metrics::Label;
use parking_lot::Mutex;

use super::table::KeyCounts;
use super::totals::Totals;
use crate::Status;
use crate::observe::Meter;
use crate::series::{self, Definitions, Metric, Publish, Series};

#[rustfmt::skip]
static KEYS: Definitions<KeyCounts> = Definitions {
    gauges: &[
        Metric::new("ringpool_pool_keys", "Keys that have a pool", |s| s.keys),
        Metric::new("ringpool_pool_max_keys", "The most keys that may have a pool", |s| s.max_keys),
    ],
    counters: &[
        Metric::new("ringpool_pool_keys_evicted_total", "Keys dropped for being unused", |s| s.evicted),
        Metric::new("ringpool_pool_keys_refused_total", "Acquires refused at the limit on keys", |s| s.refused),
        Metric::new("ringpool_pool_key_build_failures_total", "Keys whose pool could not be built", |s| s.build_failures),
    ],
    histograms: &[],
    ratios: &[],
};

pub(super) struct KeyedMeter {
    keys: Series<KeyCounts>,
    sum: Arc<Sum>,
}

struct Sum {
    meter: Meter,
    totals: Mutex<Totals>,
    /// Held from reading the totals to sending them, so that older ones never follow newer.
    publishing: Mutex<()>,
}

/// One pool's part of the sum.
struct Part {
    sum: Arc<Sum>,
    /// Locked before the sum's totals.
    added: Mutex<Totals>,
}

impl KeyedMeter {
    pub fn new(name: &Arc<str>) -> Self {
        let keys = Series::new(&KEYS, vec![Label::new("pool", Arc::clone(name))]);
        keys.keep_alive();
        let sum = Arc::new(Sum {
            meter: Meter::new(Arc::clone(name)),
            totals: Mutex::default(),
            publishing: Mutex::default(),
        });
        series::watch(Arc::<Sum>::downgrade(&sum));
        Self { keys, sum }
    }

    /// The meter for one key's pool.
    pub fn member(&self) -> Meter {
        let part = Part {
            sum: Arc::clone(&self.sum),
            added: Mutex::default(),
        };
        let report = move |status: &Status| part.set(Totals::of(status));
        self.sum.meter.member(report)
    }

    pub fn publish(&self, counts: impl FnOnce() -> KeyCounts) {
        self.keys.publish(counts);
    }

    pub fn flush(&self) {
        self.sum.publish();
    }
}

impl Publish for Sum {
    fn publish(&self) {
        let _publishing = self.publishing.lock();
        let totals = *self.totals.lock();
        self.meter.publish(&totals.status());
    }
}

impl Part {
    fn set(&self, new: Totals) {
        let mut added = self.added.lock();
        let old = mem::replace(&mut *added, new);
        self.sum.totals.lock().replace(&old, &new);
    }
}

impl Drop for Part {
    fn drop(&mut self) {
        let counters = self.added.get_mut().counters();
        self.set(counters);
    }
}
