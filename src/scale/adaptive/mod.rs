//! The adaptive policy: a plain growing pool, until experiments show that fewer items do as well.
//!
//! The target is the smaller of two sizes. [`demand`] grows for callers who wait, and shrinks when
//! they have gone. The [`limiter`] has a cap only during a [`trial`], or once trials have found a
//! [`limit`]. Slow leases alone never set one: they are as often a heavier mix of requests, a lock
//! or a call to something else.

mod backoff;
mod comparison;
mod demand;
mod history;
mod limit;
mod limiter;
mod open;
mod plan;
mod recent_max;
#[cfg(test)]
mod tests;
mod trial;
mod tuning;
mod usage;

use std::time::Duration;

use self::demand::Demand;
use self::limiter::Limiter;
pub(crate) use self::recent_max::RecentMax;
use self::tuning::LEASES_BEFORE_LIMITER;
use super::{Bounds, Evidence, Policy, Sample, Step};

#[derive(Debug)]
pub(super) struct Adaptive {
    demand: Demand,
    first_use: Option<Duration>,
    /// It is large, so a pool that has hardly been used has none.
    limiter: Option<Box<Limiter>>,
    recent_targets: RecentMax,
}

impl Adaptive {
    pub fn new(window: Duration) -> Self {
        Self {
            demand: Demand::new(window),
            first_use: None,
            limiter: None,
            recent_targets: RecentMax::new(window),
        }
    }
}

impl Policy for Adaptive {
    fn observe(&mut self, sample: &Sample, bounds: Bounds, target: usize) -> Option<Step> {
        let from_demand = self.demand.observe(sample, bounds, target);
        if sample.callers() > 0 || sample.completions > 0 {
            let first_use = *self.first_use.get_or_insert(sample.now);
            if sample.callers() > 1 || sample.completions > LEASES_BEFORE_LIMITER {
                (self.limiter).get_or_insert_with(|| Box::new(Limiter::new(first_use)));
            }
        }
        let from_limiter = (self.limiter.as_mut()).and_then(|it| it.observe(sample, bounds));
        let wanted = self.demand.size();
        let cap = self.limiter.as_ref().and_then(|limiter| limiter.cap());
        let to = cap.map_or(wanted, |cap| cap.min(wanted));
        self.recent_targets.record(sample.now, to.max(target));
        let why = from_limiter
            .filter(|_| to.min(target) < wanted)
            .or(from_demand)?;
        Some(Step { to, why })
    }

    fn restart(&mut self, now: Duration, target: usize) {
        let window = self.recent_targets.window();
        (self.demand, self.recent_targets) = (Demand::new(window), RecentMax::new(window));
        self.demand.hold(now, target);
        if let Some(limiter) = &mut self.limiter {
            limiter.restart();
        }
    }

    fn pace(&self, sample: &Sample, _bounds: Bounds, _target: usize) -> Option<Duration> {
        Some(self.demand.pace(sample))
    }

    fn next_step(&self) -> Option<Duration> {
        self.limiter.as_ref()?.next_step()
    }

    fn next_shrink(&self) -> Option<Duration> {
        let targets_fall = self.recent_targets.falls_at();
        Some(self.demand.next_shrink().min(targets_fall))
    }

    fn keep(&self) -> usize {
        // With room for a limit to wander, so that no experiment closes an item.
        (2 * self.recent_targets.get()).min(self.demand.size())
    }

    fn evidence(&self) -> Evidence {
        let limiter = self.limiter.as_deref();
        limiter.map(Limiter::evidence).unwrap_or_default()
    }
}
