//! The pool's slow-moving state, behind one lock. Each file has the methods for one part of it.

mod creates;
mod health;
mod status;
mod target;
mod warmup;

use std::collections::VecDeque;

use parking_lot::Mutex;

pub(super) use self::creates::{CREATES_PER_ROUND, Wanted};
use self::health::{Health, Totals};
pub(super) use self::target::Sizing;
pub(super) use self::warmup::WarmupEnd;
use super::config::Config;
use crate::budget::Supply;
use crate::observe::TargetChange;
use crate::scale::Sizer;

/// Only this folder takes the lock, and it does so before the store's. No user code runs under it, so
/// events are returned, and wakers and errors are dropped after the unlock.
pub(super) struct Control(Mutex<State>);

struct State {
    sizer: Sizer,
    lock_when_scaling: bool,
    can_be_locked_out: bool,
    history: VecDeque<TargetChange>,
    health: Health,
    totals: Totals,
    creating: usize,
    /// What the budget said in the latest round, if there is a budget.
    supply: Supply,
    /// Holds the store below the target while the pool offers its budget an item.
    cap: Option<usize>,
    /// Warm-ups that somebody is waiting for.
    warmups: usize,
    warm: bool,
    /// The pool is closed, every item is gone and the log is flushed.
    finished: bool,
}

impl Control {
    pub fn new(sizer: Sizer, config: &Config) -> Self {
        Self(Mutex::new(State {
            sizer,
            lock_when_scaling: config.lock_when_scaling,
            can_be_locked_out: config.can_be_locked_out,
            history: VecDeque::new(),
            health: Health::default(),
            totals: Totals::default(),
            creating: 0,
            supply: Supply::default(),
            cap: None,
            warmups: 0,
            warm: false,
            finished: false,
        }))
    }

    /// Forgets the creates of a supervisor that has gone, and records whether it closed the pool.
    pub fn supervisor_stopped(&self, finished: bool) {
        let mut state = self.0.lock();
        (state.creating, state.finished) = (0, finished);
        state.health.shedding = false;
        state.supply = Supply::default();
    }

    pub fn is_finished(&self) -> bool {
        self.0.lock().finished
    }
}
