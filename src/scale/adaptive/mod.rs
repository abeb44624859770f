//! The adaptive policy. Demand sets the size, unless measured throughput argues against it.
//!
//! Three rules are tried in turn on each sample:
//!
//! 1. Callers whom nothing is known to keep waiting for get items, if theirs are not coming back.
//! 2. While the pool is busy, a [search](search) tries other sizes and keeps the better.
//! 3. A size that a whole window did not need is given up.

mod backlog;
mod meter;
mod recent_max;
mod search;
mod trial;

use std::time::Duration;

use self::backlog::{Backlog, Outlook};
use self::recent_max::RecentMax;
use self::search::Search;
use super::{Bounds, Sample, Step, Why};

/// With leases longer than this, measuring first would keep callers waiting too long.
const QUICK_LEASE: Duration = Duration::from_millis(20);
/// Once throughput has been measured, a silence shorter than this is taken for a hiccup.
const HICCUP: Duration = Duration::from_millis(250);
const PACE: Duration = Duration::from_millis(10);
/// Shrinking leaves one spare item for this many used.
const USED_PER_SPARE: usize = 8;

#[derive(Debug)]
pub(super) struct Adaptive {
    backlog: Option<Backlog>,
    search: Search,
    /// Items in use and callers waiting.
    demand: RecentMax,
    /// Recent targets. Items up to the largest are kept, so that a trial closes no connection.
    reserve: RecentMax,
}

impl Adaptive {
    pub fn new(window: Duration) -> Self {
        Self {
            backlog: None,
            search: Search::new(),
            demand: RecentMax::new(window),
            reserve: RecentMax::new(window),
        }
    }

    pub fn restart(&mut self, now: Duration, target: usize) {
        self.backlog = None;
        self.search = Search::new();
        self.reserve.clear();
        self.demand.clear();
        self.demand.record(now, target);
    }

    pub fn reserve(&self) -> usize {
        self.reserve.get()
    }

    /// How soon another sample is wanted while callers wait.
    pub fn pace(&self, sample: &Sample) -> Duration {
        let age = self.backlog.as_ref().map(|backlog| backlog.age(sample));
        let until_judged = age.and_then(|age| Backlog::patience(sample).checked_sub(age));
        until_judged
            .filter(|left| !left.is_zero())
            .map_or(PACE, |left| left.min(PACE))
    }

    pub fn observe(&mut self, sample: &Sample, bounds: Bounds, target: usize) -> Option<Step> {
        let demand = sample.peak.max(sample.in_use + sample.waiting);
        self.demand.record(sample.now, demand.min(bounds.max));
        self.reserve.record(sample.now, target);
        self.backlog = (sample.waiting > 0 && sample.in_use > 0).then(|| {
            let mut backlog = self.backlog.take().unwrap_or_else(|| Backlog::new(sample));
            backlog.record(sample);
            backlog
        });
        let outlook = self.backlog.as_ref().map(|backlog| backlog.outlook(sample));
        let may_try = outlook != Some(Outlook::Clearing);
        self.serve_waiters(sample, outlook, bounds, target)
            .or_else(|| self.search.observe(sample, bounds, target, may_try))
            .or_else(|| self.shed_unused(bounds, target))
    }

    fn serve_waiters(
        &mut self,
        sample: &Sample,
        outlook: Option<Outlook>,
        bounds: Bounds,
        target: usize,
    ) -> Option<Step> {
        let waiting = sample.waiting;
        let to = bounds.clamp(target + sample.unserved(target));
        if to == target || !sample.can_grow {
            return None;
        }
        let is_slow = match outlook {
            Some(Outlook::Draining) => true,
            Some(Outlook::Sustained(lease)) => {
                self.search.lease_time().unwrap_or(lease) > QUICK_LEASE
            }
            _ => false,
        };
        let why = if target == 0 || self.is_stalled(sample) {
            Why::NoReturns { waiting }
        } else if is_slow && !self.search.is_holding_back() {
            Why::SlowReturns { waiting }
        } else {
            return None;
        };
        self.search = Search::doubting();
        Some(Step { to, why })
    }

    /// Whether items have stayed out for longer than chance explains.
    fn is_stalled(&self, sample: &Sample) -> bool {
        let mut limit = Backlog::patience(sample);
        if let Some(lease) = self.search.lease_time() {
            // Leases may all end together, or one at a time with gaps that vary widely.
            let usual_gap = lease / u32::try_from(sample.in_use.max(1)).unwrap_or(u32::MAX);
            let explained = lease
                .saturating_mul(3)
                .saturating_add(usual_gap.saturating_mul(20));
            limit = limit.max(explained).max(HICCUP);
        }
        self.backlog
            .as_ref()
            .is_some_and(|backlog| backlog.silence(sample) >= limit)
    }

    fn shed_unused(&mut self, bounds: Bounds, target: usize) -> Option<Step> {
        let peak = self.demand.get();
        let to = bounds.clamp(peak + peak / USED_PER_SPARE);
        (to < target).then(|| {
            self.search = Search::new();
            self.reserve.clear();
            Step {
                to,
                why: Why::LowPeakUse { peak },
            }
        })
    }
}
