//! Runs the trials, and turns their results into a cap on the size.
//!
//! A pool is *open* until an experiment shows that fewer items do as well. It then has a *limit*,
//! which it keeps testing, and loses when more items help all the way to the maximum. [`open`] and
//! [`Limit`] make the decisions in each state.

use std::mem;
use std::time::Duration;

use super::backoff::Backoff;
use super::comparison::Comparison;
use super::history::History;
use super::limit::{Limit, Move, round_by_chance};
use super::open;
use super::trial::{Trial, slot_length};
use super::tuning::*;
use super::usage::Usage;
use crate::scale::{Bounds, Evidence, Experiment, Sample, Why};

#[derive(Debug, Default)]
pub(super) struct Limiter {
    previous: Option<Sample>,
    history: History,
    backoff: Backoff,
    limit: Option<Limit>,
    /// The limit as a whole number, between trials.
    rounded_limit: Option<usize>,
    trial: Option<Trial>,
    /// When the next trial can begin, if one is wanted.
    next_trial: Option<Duration>,
    /// The trials of the experiment under way.
    comparison: Comparison,
    last_decided: Option<Experiment>,
}

impl Limiter {
    pub fn new(first_use: Duration) -> Self {
        Self {
            backoff: Backoff::new(first_use),
            ..Self::default()
        }
    }

    /// Forgets all but how often trials may be made, so that no restart allows more of them.
    pub fn restart(&mut self) {
        *self = Self {
            backoff: mem::take(&mut self.backoff),
            ..Self::default()
        };
    }

    /// The most items that may be lent now.
    pub fn cap(&self) -> Option<usize> {
        self.trial
            .and_then(|trial| trial.size())
            .or(self.rounded_limit)
    }

    pub fn evidence(&self) -> Evidence {
        Evidence {
            limit: self.limit.map(|limit| limit.size().round() as usize),
            is_limit_confirmed: self
                .limit
                .is_some_and(|limit| limit.unconfirmed_against().is_none()),
            experiment: self.last_decided,
            is_holding_back: self.cap().is_some(),
        }
    }

    pub fn next_step(&self) -> Option<Duration> {
        self.trial
            .map(|trial| trial.slot_ends())
            .or(self.next_trial)
            .or(self.limit.map(|limit| limit.expires_at()))
    }

    /// Returns why the cap changed, if it may have.
    pub fn observe(&mut self, sample: &Sample, bounds: Bounds) -> Option<Why> {
        let previous = self.previous.replace(*sample)?;
        self.next_trial = None;
        if (self.limit.take_if(|limit| sample.now >= limit.expires_at())).is_some() {
            return Some(self.abandon(Why::LimitExpired));
        }
        if sample.has_backpressure || previous.has_backpressure {
            // Throughput under backpressure says nothing about the size.
            self.history.restart(None);
            return self
                .trial
                .is_some()
                .then(|| self.abandon(Why::ExperimentAbandoned));
        }
        let usage = Usage::between(&previous, sample);
        self.history.record(usage, sample.in_use);
        if let Some(trial) = &mut self.trial {
            trial.record(previous.now, usage);
        }
        let rescued = self.rescue_worker(sample, bounds);
        if let Some(why) = self.let_go(sample, usage, rescued.is_some(), bounds) {
            return Some(self.abandon(why));
        }
        match self.trial {
            Some(trial) => self.advance(trial, sample, bounds),
            None => self.begin_trial(sample, bounds),
        }
        .or(rescued)
    }

    /// Lends one more item to a worker who is about to time out under a limit, if the maximum has
    /// one for each. A plain pool would have served it.
    fn rescue_worker(&mut self, sample: &Sample, bounds: Bounds) -> Option<Why> {
        let are_workers = self.history.recent()?.has_steady_callers();
        if !(sample.is_near_timeout && are_workers && sample.callers() <= bounds.max) {
            return None;
        }
        let size = self.cap()?.max(sample.in_use + 1);
        let limit = self.limit.as_mut()?;
        if let Some(trial) = &mut self.trial {
            trial.resize(size);
        }
        if !self.trial.is_some_and(|trial| trial.is_low()) {
            limit.raise_to(sample.in_use + 1);
            self.rounded_limit = Some(round_by_chance(limit.size()));
        }
        Some(Why::NearTimeout)
    }

    /// Raises or lifts the cap, without waiting for a trial to end, if it may be doing harm.
    fn let_go(
        &mut self,
        sample: &Sample,
        usage: Usage,
        is_rescued: bool,
        bounds: Bounds,
    ) -> Option<Why> {
        let open_usage = match self.limit {
            Some(limit) => limit.unconfirmed_against(),
            None => self
                .trial
                .filter(|it| it.size().is_some())
                .map(|it| it.high),
        };
        let is_near_timeout = sample.is_near_timeout && !is_rescued;
        let has_begun_to_fail = |open: &Usage| open.failures == 0.0 && usage.failures > 0.0;
        if let Some(open) = open_usage
            && !open.is_failing()
            && (is_near_timeout || has_begun_to_fail(&open) || have_workers_changed(sample, &open))
        {
            self.reopen(&open);
            return Some(Why::ExperimentAbandoned);
        }
        let limit = self.limit.as_mut()?;
        if !limit.relax_on_collapse(usage, sample, bounds.max) {
            return None;
        }
        // A limit that holds nobody back would never be tested again.
        if limit.size() >= sample.callers().min(bounds.max) as f64 {
            self.limit = None;
        }
        Some(Why::ThroughputFell)
    }

    fn begin_trial(&mut self, sample: &Sample, bounds: Bounds) -> Option<Why> {
        let recent = self.history.recent()?;
        let is_busy = sample.in_use > 1 && (recent.is_saturated() || recent.has_steady_callers());
        let period = match self.limit {
            Some(limit) if !limit.is_reached(sample, &recent) => return None,
            // Extra trials may be alone, which only makes more items look better than they are.
            Some(limit) if limit.is_descending() => Duration::ZERO,
            None if !is_busy => return None,
            _ => PERIOD,
        };
        let lease_time = self.history.average().lease_time();
        let begun = Trial::begin(sample, recent, lease_time, period, self.limit.is_none());
        self.next_trial = begun.err();
        let trial = self.trial.insert(begun.ok()?);
        let slowdown = self.history.slowdown(&recent).unwrap_or_default();
        let (low, high) = self
            .limit?
            .sizes_to_try(slowdown, bounds.floor(), bounds.max);
        (trial.low_size, trial.high_size) = (Some(low), Some(high));
        Some(Why::TryingMore)
    }

    /// Takes the trial to its next slot, or ends it, if the time has come.
    fn advance(&mut self, mut trial: Trial, sample: &Sample, bounds: Bounds) -> Option<Why> {
        // Leases have become so much quicker that a new trial would end before this one.
        let is_too_long = self.history.recent().is_some_and(|recent| {
            8 * slot_length(recent.lease_time(), sample.wall_time) <= trial.slot
        });
        if is_too_long {
            self.history.restart_average();
            if !trial.is_low() {
                return Some(self.abandon(Why::ExperimentAbandoned));
            }
        }
        if sample.now < trial.slot_ends() && !(is_too_long && trial.low.leases >= LEAST_LEASES) {
            return None;
        }
        let (history, backoff, now) = (&mut self.history, &mut self.backoff, sample.now);
        if !trial.is_low() {
            if self.limit.is_none() {
                let (is_undecided, floor) = (self.comparison.trials > 0, bounds.floor());
                trial.low_size =
                    open::size_to_try(&trial, history, backoff, is_undecided, floor, now);
            }
            history.record_high_slot(trial.high);
            trial.begin_low_slot();
            self.trial = trial.low_size.and(Some(trial));
            return trial.low_size.and(Some(Why::TryingFewer));
        }
        let found = self.comparison.with(trial.low, trial.high);
        if self.limit.is_none() && open::should_extend(&found, &trial, history, backoff, now) {
            self.trial.insert(trial).extend();
            return None;
        }
        let decision = self.decide(found, &trial, now, bounds);
        self.rest();
        let next = self.begin_trial(sample, bounds);
        decision.or(next).or(Some(Why::BetweenExperiments))
    }

    /// Acts on what has been `found`, with the `last` trial, if that decides the experiment.
    fn decide(
        &mut self,
        found: Comparison,
        last: &Trial,
        now: Duration,
        bounds: Bounds,
    ) -> Option<Why> {
        self.comparison = found;
        let mut recent = last.low;
        if self.limit.is_some_and(|limit| !limit.is_descending()) {
            recent += last.high;
        }
        self.history
            .restart(Some(recent).filter(|recent| recent.leases > 0.0));

        let crowding = self.backoff.crowding(now);
        let moved = match &mut self.limit {
            Some(limit) => {
                limit.decide(&found, &mut self.history, &mut self.backoff, bounds, now)?
            }
            None if open::do_more_help(&found, last, &self.history, crowding)? => Move::Lifted,
            None => {
                self.limit = Some(Limit::new(&found, bounds, now));
                Move::Lowered
            }
        };
        if moved == Move::Lifted {
            self.reopen(&found.high);
        }
        let summary = *self.last_decided.insert(found.summary());
        self.comparison = Comparison::default();
        Some(match moved {
            Move::Lowered => Why::MoreDidNotHelp(summary),
            Move::Raised | Move::Lifted => Why::FewerCostThroughput(summary),
        })
    }

    fn reopen(&mut self, usage: &Usage) {
        self.limit = None;
        self.backoff.found_nothing(*usage);
    }

    /// Ends the experiment under way without a decision.
    fn abandon(&mut self, why: Why) -> Why {
        self.comparison = Comparison::default();
        self.rest();
        why
    }

    /// Goes back to the limit, if there is one, until the next trial.
    fn rest(&mut self) {
        self.trial = None;
        self.rounded_limit = self.limit.map(|limit| round_by_chance(limit.size()));
    }
}

/// Whether those who passed for workers in a loop while the pool was `open` are piling up or leaving.
fn have_workers_changed(sample: &Sample, open: &Usage) -> bool {
    let change = (sample.callers() as f64 - open.callers()).abs();
    open.has_steady_callers() && change > 0.1 * open.callers() + 2.0
}
