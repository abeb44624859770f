//! The pool's slow-moving state: its target, its health and its totals.

use std::collections::VecDeque;
use std::time::Duration;

use crate::observe::{Failure, TargetChange};
use crate::scale::Sizer;

/// How many changes of target are remembered.
pub(super) const HISTORY: usize = 32;

pub(super) struct Control {
    pub sizer: Sizer,
    pub history: VecDeque<TargetChange>,
    pub creating: usize,
    /// How long a create usually takes, once one has succeeded.
    pub create_time: Option<Duration>,
    pub creation_error: Option<Failure>,
    /// Creates in a row that have failed with a permanent error.
    pub refusals: u64,
    pub backpressure: Option<String>,
    pub last_error: Option<Failure>,
    /// Warm-ups that somebody is waiting for.
    pub warmups: usize,
    pub warm: bool,
    /// The pool is closed, every item is gone and the log is flushed.
    pub finished: bool,
    /// A supervisor went in a panic, as it does on a runtime without timers, and would again.
    pub needs_own_runtime: bool,
    pub totals: Totals,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Totals {
    pub timeouts: u64,
    pub overloads: u64,
    pub created: u64,
    pub destroyed: u64,
    pub create_failures: u64,
    pub check_failures: u64,
}

impl Control {
    pub fn new(sizer: Sizer) -> Self {
        Self {
            sizer,
            history: VecDeque::new(),
            creating: 0,
            create_time: None,
            creation_error: None,
            refusals: 0,
            backpressure: None,
            last_error: None,
            warmups: 0,
            warm: false,
            finished: false,
            needs_own_runtime: false,
            totals: Totals::default(),
        }
    }

    pub fn can_grow(&self) -> bool {
        self.creation_error.is_none() && self.backpressure.is_none()
    }

    /// The size at which a warm-up is done.
    pub fn warm_size(&self) -> usize {
        self.sizer.bounds().initial.min(self.sizer.target())
    }

    pub fn note_created(&mut self, took: Duration) {
        self.totals.created += 1;
        self.refusals = 0;
        // A moving average that one slow create does not upset.
        let usual = self.create_time.unwrap_or(took);
        self.create_time = Some(usual - usual / 4 + took / 4);
    }

    pub fn remember(&mut self, change: TargetChange) {
        self.history.truncate(HISTORY - 1);
        self.history.push_front(change);
    }
}
