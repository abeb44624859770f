//! Reports a budget to the `metrics` recorder.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use metrics::Label;

use super::state::Locked;
use super::{BudgetStatus, Inner};
use crate::series::{self, Definitions, Metric, Publish, Series};

type Gauge = Metric<fn(&BudgetStatus) -> usize>;

#[rustfmt::skip]
static DEFINITIONS: Definitions<BudgetStatus> = Definitions {
    gauges: &[
        Gauge::new("ringpool_budget_total", "The most items that may exist", |s| s.total),
        Gauge::new("ringpool_budget_limit", "How many of them this process may have now", |s| s.limit),
        Gauge::new("ringpool_budget_in_use", "Items that exist, or are being created or destroyed", |s| s.in_use),
        Gauge::new("ringpool_budget_demand", "Items needed for minimums and recent callers", |s| s.demand),
        Gauge::new("ringpool_budget_pools", "Pools that are open or still closing", |s| s.pools),
        Gauge::new("ringpool_budget_pools_waiting", "Pools that would create an item but for the budget", |s| s.pools_waiting),
        Gauge::new("ringpool_budget_callers_waiting", "Callers waiting in those pools", |s| s.callers_waiting),
        Gauge::new("ringpool_budget_store_failing", "1 while a shared budget cannot renew its share", |s| s.store_error.is_some().into()),
    ],
    counters: &[],
    histograms: &[],
    ratios: &[],
};

pub(super) fn series(name: &Arc<str>) -> Series<BudgetStatus> {
    Series::new(&DEFINITIONS, vec![Label::new("budget", Arc::clone(name))])
}

/// Publishes the budget now, and then in the background for as long as it lives.
pub(super) fn watch(budget: &Arc<Inner>) {
    budget.publish();
    series::watch(Arc::<Inner>::downgrade(budget));
}

/// Whether tokio's clock differs from the system's on this thread.
pub(super) fn is_clock_paused() -> bool {
    let (before, now) = (Instant::now(), tokio::time::Instant::now().into_std());
    !(before..=Instant::now()).contains(&now)
}

impl Publish for Inner {
    fn publish(&self) {
        (self.series).publish(|| match self.has_met_paused_clock.load(Relaxed) {
            true => self.status_under(|inner| Locked::as_it_is(inner.state.lock())),
            false => self.status(),
        });
    }
}
