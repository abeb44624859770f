//! The adaptive policy. Demand sets the size, unless measured throughput argues against it.
//!
//! Three rules are tried in turn on each sample:
//!
//! 1. Callers get new items if none is coming back, or in [stages](ramp) while leases stay quick.
//! 2. While the pool is busy, a [search](search) tries other sizes and keeps the better.
//! 3. A size that a whole window did not need is given up.

mod backlog;
mod meter;
mod ramp;
mod recent_max;
mod search;
mod trial;

use std::time::Duration;

use self::backlog::{Backlog, Outlook};
use self::ramp::Ramp;
use self::recent_max::RecentMax;
use self::search::Search;
use super::{Bounds, Sample, Step, Why};

/// Once items have been seen to come back, a shorter silence than this is taken for a hiccup.
const HICCUP: Duration = Duration::from_millis(50);
/// Against evidence that more items harm, a stall must last this many lease times, within bounds.
/// The upper one lets callers be served within the default acquire timeout.
const DOUBTED_STALL_LEASES: u32 = 32;
const DOUBTED_STALL: [Duration; 2] = [Duration::from_millis(250), Duration::from_secs(4)];
/// It is raised this far for a backend that is known to return items so seldom.
const SLOW_BACKEND_STALL: Duration = Duration::from_secs(30);
/// With leases longer than this, such a stall only doubles the size.
const SLOW_LEASE: Duration = Duration::from_millis(125);
/// The load counts as gone after this long without use.
const LULL: Duration = Duration::from_secs(1);
const PACE: Duration = Duration::from_millis(10);
/// Shrinking leaves one spare item for this many used.
const USED_PER_SPARE: usize = 16;

#[derive(Debug)]
pub(super) struct Adaptive {
    previous: Option<Sample>,
    last_used: Duration,
    backlog: Option<Backlog>,
    /// If the target was last raised for a line that stood still, the completions until then.
    stalled_at: Option<u64>,
    ramp: Ramp,
    search: Search,
    /// Items in use and callers waiting.
    demand: RecentMax,
    /// Recent targets. Items up to the largest are kept, so that a trial closes no connection.
    reserve: RecentMax,
}

impl Adaptive {
    pub fn new(window: Duration) -> Self {
        Self {
            previous: None,
            last_used: Duration::ZERO,
            backlog: None,
            stalled_at: None,
            ramp: Ramp::default(),
            search: Search::new(),
            demand: RecentMax::new(window),
            reserve: RecentMax::new(window),
        }
    }

    pub fn restart(&mut self, now: Duration, target: usize) {
        *self = Self::new(self.demand.window());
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
        if let Some(step) = self.measure(sample, target) {
            return Some(step);
        }
        let outlook = self.backlog.as_ref().map(|backlog| backlog.outlook(sample));
        let may_try = outlook != Some(Outlook::Clearing);
        self.follow_demand(sample, outlook, bounds, target)
            .or_else(|| {
                self.search
                    .observe(sample, bounds, target, may_try, self.ramp.is_swamped())
            })
            .or_else(|| self.shed_unused(bounds, target))
    }

    /// Measures, or forgets the measurements if the load has gone.
    fn measure(&mut self, sample: &Sample, target: usize) -> Option<Step> {
        let previous = self.previous.replace(*sample)?;
        let lull = LULL.max(self.ramp.lease_time().unwrap_or_default().saturating_mul(4));
        let is_over = sample.now.saturating_sub(self.last_used) > lull;
        if sample.peak > 0 {
            self.last_used = sample.now;
        }
        if is_over {
            self.ramp = Ramp::default();
            return self.search.interrupt();
        }
        self.ramp.record(&previous, sample);
        self.search.record(&previous, sample, target);
        None
    }

    fn follow_demand(
        &mut self,
        sample: &Sample,
        outlook: Option<Outlook>,
        bounds: Bounds,
        target: usize,
    ) -> Option<Step> {
        let is_sustained = outlook == Some(Outlook::Sustained);
        let has_resumed = self
            .stalled_at
            .take_if(|&mut at| sample.completions > at)
            .is_some();
        if has_resumed && is_sustained && sample.size < target {
            let to = bounds.clamp(sample.size);
            return Some(Step {
                to,
                why: Why::ReturnsResumed,
            });
        }
        let (waiting, everyone) = (sample.waiting, target + sample.unserved(target));
        let is_stalled = target == 0 || self.is_stalled(sample);
        let has_slow_leases = self.ramp.lease_time().is_some_and(|time| time > SLOW_LEASE);
        let (to, why) = match outlook {
            // A slow backend takes minutes to recover from a flood, so each stall only doubles.
            _ if is_stalled && target > 0 && has_slow_leases && self.doubts_growth() => {
                self.backlog = None;
                let doubled = 2 * target.max(sample.in_use);
                (everyone.min(doubled), Why::NoReturns { waiting })
            }
            _ if is_stalled => (everyone, Why::NoReturns { waiting }),
            _ if self.doubts_growth() => return None,
            Some(Outlook::Draining) => (everyone, Why::SlowReturns { waiting }),
            Some(Outlook::Sustained) => (
                everyone.min(self.ramp.allowance()),
                Why::SlowReturns { waiting },
            ),
            _ => return None,
        };
        let to = bounds.clamp(to);
        (to > target && sample.can_grow).then(|| {
            self.stalled_at = is_stalled.then_some(sample.completions);
            self.search = Search::doubting();
            Step { to, why }
        })
    }

    /// Whether there is evidence that more items harm, or a trial is looking for it.
    fn doubts_growth(&self) -> bool {
        self.search.is_holding_back() || self.ramp.is_inflated()
    }

    /// Whether items have stayed out for longer than chance explains.
    fn is_stalled(&self, sample: &Sample) -> bool {
        let usual = self.ramp.lease_time().map(|lease| {
            // Leases may all end together, or one at a time with gaps that vary widely.
            let gap = lease / u32::try_from(sample.in_use.max(1)).unwrap_or(u32::MAX);
            let longest_gap = gap.saturating_mul(12);
            if self.doubts_growth() {
                let [least, most] = DOUBTED_STALL;
                let most = most.max(longest_gap.min(SLOW_BACKEND_STALL));
                return lease
                    .saturating_mul(DOUBTED_STALL_LEASES)
                    .clamp(least, most);
            }
            lease
                .saturating_mul(2)
                .saturating_add(longest_gap)
                .clamp(HICCUP, LULL)
        });
        let limit = Backlog::patience(sample).max(usual.unwrap_or_default());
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
