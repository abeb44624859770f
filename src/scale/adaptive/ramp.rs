//! Lets the size follow demand without a trial, for as long as leases do not get slower.
//!
//! It works in stages, like TCP's slow start. Each stage allows some growth, and then looks at what
//! has become of the lease time.

use std::time::Duration;

use crate::scale::Sample;

/// Leases this much slower than they were point to an overloaded backend.
const INFLATED: f64 = 1.6;
const SWAMPED: f64 = 4.0;
/// A stage covers the time in which this many leases should end,
const STAGE_LEASES: f64 = 16.0;
/// and its samples must have shown this many items in use.
const STAGE_SIGHTINGS: usize = 16;
/// How many leases it takes to estimate their time.
const LATEST_LEASES: u64 = 6;
/// A stage allows doubling, or this many more items if that is more.
const LEAST_GROWTH: usize = 6;
/// Stages last a few leases. With long ones they allow more than doubling, or callers would wait
/// for many seconds.
const LEASE_PER_FACTOR: f64 = 0.2;

#[derive(Debug, Default)]
pub(super) struct Ramp {
    stage: Stage,
    /// The mean lease time in seconds when the backend was not overloaded.
    base: Option<f64>,
    /// The mean time of the last few leases.
    latest: Option<f64>,
    /// Item-seconds and leases since that was found.
    since_latest: (f64, u64),
    is_inflated: bool,
    /// The target when this stage began.
    foothold: usize,
}

#[derive(Debug, Default)]
struct Stage {
    /// Time that is passed over, because leases begun in it have had no time to end.
    skipped: f64,
    seconds: f64,
    item_seconds: f64,
    leases: u64,
    sightings: usize,
    /// Items in use at the first sample.
    first_use: usize,
    had_waiters: bool,
}

impl Ramp {
    /// The mean lease time, once any item has come back.
    pub fn lease_time(&self) -> Option<Duration> {
        Duration::try_from_secs_f64(self.latest?).ok()
    }

    pub fn is_inflated(&self) -> bool {
        self.is_inflated
    }

    /// Whether leases are so much slower than they were that fewer items probably do better.
    pub fn is_swamped(&self) -> bool {
        self.latest
            .zip(self.base)
            .is_some_and(|(latest, base)| latest > base * SWAMPED)
    }

    /// The largest target that needs no trial.
    pub fn allowance(&self) -> usize {
        let Some(base) = self.base.filter(|_| !self.is_inflated) else {
            return 0;
        };
        let multiplied = self.foothold as f64 * (base / LEASE_PER_FACTOR).max(2.0);
        (multiplied as usize).max(self.foothold + LEAST_GROWTH)
    }

    /// Accounts for the time between two samples.
    pub fn record(&mut self, from: &Sample, to: &Sample) {
        let seconds = to.now.saturating_sub(from.now).as_secs_f64();
        let stage = &mut self.stage;
        stage.had_waiters |= to.waiting > 0;
        if stage.skipped < self.base.unwrap_or_default() {
            stage.skipped += seconds;
            return;
        }
        stage.seconds += seconds;
        stage.item_seconds += from.in_use as f64 * seconds;
        stage.leases += to.completions.saturating_sub(from.completions);
        if stage.sightings == 0 {
            stage.first_use = from.in_use;
        }
        stage.sightings += from.in_use;

        // By Little's law. If none has ended, they last at least this long.
        let lease_time = stage.item_seconds / stage.leases.max(1) as f64;
        let mut foothold = to.peak;
        match self.base {
            // The first lease to end was begun before any growth, and took no longer than this.
            None if stage.leases > 0 && lease_time > 0.0 => {
                self.base = Some(lease_time.min(stage.seconds));
                self.latest = self.base;
                // Nothing vouches yet for what has been added since.
                foothold = foothold.min(stage.first_use);
            }
            Some(base) if stage.is_complete(base) => {
                // While callers wait, slower leases may be the pool's own doing, and no new normal.
                let is_suspect = lease_time > base && stage.had_waiters;
                let evidence = (stage.leases as f64 / STAGE_LEASES).min(1.0);
                let weight = evidence * if is_suspect { 0.02 } else { 0.25 };
                self.base = Some(base + weight * (lease_time.min(2.0 * base) - base));
                let (item_seconds, leases) = &mut self.since_latest;
                *item_seconds += stage.item_seconds;
                *leases += stage.leases;
                if *leases >= LATEST_LEASES {
                    self.latest = Some(*item_seconds / *leases as f64);
                    self.since_latest = (0.0, 0);
                }
                self.is_inflated = lease_time > base * INFLATED;
            }
            _ => return,
        }
        self.foothold = foothold;
        self.stage = Stage::default();
    }
}

impl Stage {
    fn is_complete(&self, base: f64) -> bool {
        self.seconds >= base
            && self.item_seconds >= base * STAGE_LEASES
            && self.sightings >= STAGE_SIGHTINGS
    }
}
