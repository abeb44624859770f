//! The target: the samples that the sizing policy sees, and the changes that it makes.

use std::mem;
use std::time::{Duration, SystemTime};

use parking_lot::MutexGuard;
use tokio::time::Instant;

use super::{Control, State};
use crate::observe::{Event, TargetChange};
use crate::pool::config::Config;
use crate::pool::store::Store;
use crate::scale::{Change, Sample, Sizer};

/// How many changes of target are remembered.
const HISTORY: usize = 32;

/// What the sizing policy needs of the supervisor's schedule.
pub(in crate::pool) struct Sizing {
    pub sample: Sample,
    /// How soon it wants another sample while every item is in use.
    pub pace: Option<Duration>,
    /// The uptime at which it will change the target of its own accord.
    pub next_step: Option<Duration>,
    /// The uptime until which nothing will change if the pool's use does not. `None` if only
    /// regular rounds can tell.
    pub rests_until: Option<Duration>,
}

impl Control {
    /// Lets `decide` change the target, given the pool's uptime.
    pub fn resize<T, E>(
        &self,
        store: &Store<T>,
        decide: impl FnOnce(&mut Sizer, Duration) -> Result<Option<Change>, E>,
    ) -> Result<Option<Event>, E> {
        let mut state = self.0.lock();
        let change = decide(&mut state.sizer, store.clock.advance().uptime())?;
        Ok(change.map(|change| apply(state, store, change)))
    }

    /// Shows the sizing policy a sample, and applies the target that comes back.
    pub fn sample<T>(&self, store: &Store<T>, config: &Config) -> (Sample, Option<Event>) {
        let wall_time = config.wall_clock.since_epoch();
        let mut state = self.0.lock();
        let now = store.clock.advance().uptime();
        let mut locked = store.lock();
        let counts = locked.counts();
        let in_use = counts.in_use + counts.resetting;
        let peak = locked.take_peak(in_use);
        drop(locked);
        let sample = Sample {
            now,
            wall_time,
            size: counts.active,
            in_use,
            peak,
            waiting: counts.waiting,
            arrivals: counts.arrivals,
            failures: counts.gave_up + state.totals.overloads,
            is_near_timeout: (counts.near_timeout_from).is_some_and(|at| at < Instant::now()),
            completions: counts.completions,
            create_time: state.health.create_time.unwrap_or_default(),
            can_grow: state.can_grow(),
            has_backpressure: state.health.backpressure.is_some(),
        };
        let change = state.observe(&sample);
        (sample, change.map(|change| apply(state, store, change)))
    }

    /// Shows the policy that the `last` sample held for all the time that the supervisor slept.
    /// It would otherwise spread the change that ended the sleep over all of it.
    pub fn repeat_sample<T>(&self, store: &Store<T>, last: Sample) -> Option<Event> {
        let mut state = self.0.lock();
        let now = store.clock.now().uptime();
        let sample = Sample {
            now,
            wall_time: last.wall_time.saturating_add(now.saturating_sub(last.now)),
            peak: last.in_use,
            ..last
        };
        let change = state.observe(&sample)?;
        Some(apply(state, store, change))
    }

    /// Lets no more than `cap` items be active, whatever the target.
    pub fn set_cap<T>(&self, store: &Store<T>, cap: Option<usize>) {
        let mut state = self.0.lock();
        if mem::replace(&mut state.cap, cap) != cap {
            set_store_target(state, store, false);
        }
    }

    pub fn sizing(&self, sample: Sample) -> Sizing {
        let state = self.0.lock();
        let may_rest = state.is_healthy() && state.warmups == 0 && !state.supply.is_recalling;
        Sizing {
            pace: state.sizer.pace(&sample).filter(|_| !state.supply.is_short),
            next_step: state.sizer.next_step(),
            rests_until: state.sizer.rests_until().filter(|_| may_rest),
            sample,
        }
    }

    /// The target, and whether the policy would raise it for callers who keep waiting.
    pub fn growth(&self) -> (usize, bool) {
        let sizer = &self.0.lock().sizer;
        (sizer.target(), sizer.can_raise_target())
    }

    /// How many items to keep alive, active or set aside.
    pub fn keep(&self) -> usize {
        self.0.lock().sizer.keep()
    }

    /// Newest first.
    pub fn target_changes(&self) -> Vec<TargetChange> {
        self.0.lock().history.iter().copied().collect()
    }
}

impl State {
    fn observe(&mut self, sample: &Sample) -> Option<Change> {
        // A target that sank to what little the pool has would pass for a finished warm-up.
        let is_warming = self.warmups > 0 || !self.warm;
        self.sizer.observe(sample, is_warming)
    }

    fn can_grow(&self) -> bool {
        self.is_healthy() && !self.supply.is_short
    }
}

fn apply<T>(mut state: MutexGuard<'_, State>, store: &Store<T>, change: Change) -> Event {
    let hold = change.is_step && state.lock_when_scaling && state.is_healthy();
    let change = TargetChange {
        from: change.from,
        to: change.to,
        reason: change.reason,
        at: SystemTime::now(),
    };
    state.history.truncate(HISTORY - 1);
    state.history.push_front(change);
    // The budget has yet to hear of the new target.
    state.supply.is_exhausted = false;
    set_store_target(state, store, hold);
    Event::TargetChanged(change)
}

/// Under the control's lock, or two changes could reach the store in the wrong order.
fn set_store_target<T>(state: MutexGuard<'_, State>, store: &Store<T>, hold: bool) {
    let target = state.sizer.target().min(state.cap.unwrap_or(usize::MAX));
    let mut locked = store.lock();
    locked.set_target(target, hold);
    let wakeups = locked.unlock();
    drop((state, wakeups));
}
