//! Runs the experiments, and turns their results into a cap on the size.
//!
//! A pool is *open* until an experiment shows that fewer items do as well. It then has a *limit*,
//! which it keeps testing, and loses as soon as more items help all the way to the maximum.

use std::time::Duration;

use super::history::History;
use super::limit::{Limit, round_by_chance};
use super::open::{Backoff, Plan};
use super::trial::{Trial, slot_length};
use super::tuning::*;
use super::usage::{Comparison, Usage};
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
    }

    /// Returns why the cap changed, if it may have.
    pub fn observe(&mut self, sample: &Sample, bounds: Bounds) -> Option<Why> {
        let previous = self.previous.replace(*sample)?;
        self.next_trial = None;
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
        self.backoff.observe(sample);
        if let Some(why) = self.let_go(sample, usage, bounds) {
            return Some(self.abandon(why));
        }
        let Some(trial) = &mut self.trial else {
            return self.begin_trial(sample, bounds);
        };
        trial.record(previous.now, usage);
        let trial = *trial;
        // Leases have become so much quicker that a new trial would end before this one.
        let is_too_long = self.history.recent().is_some_and(|recent| {
            8 * slot_length(recent.lease_time(), sample.wall_time) <= trial.slot
        });
        if is_too_long && !trial.is_low() {
            return Some(self.abandon(Why::ExperimentAbandoned));
        }
        if sample.now < trial.slot_ends() && !(is_too_long && trial.low.leases >= LEAST_LEASES) {
            return None;
        }
        if !trial.is_low() {
            return self.begin_low_slot(trial, sample, bounds);
        }
        let decision = self.decide(trial, sample.now, bounds);
        self.rest();
        let next = self.begin_trial(sample, bounds);
        decision.or(next).or(Some(Why::BetweenExperiments))
    }

    /// Raises or lifts the cap, without waiting for a trial to end, if it may be doing harm.
    fn let_go(&mut self, sample: &Sample, usage: Usage, bounds: Bounds) -> Option<Why> {
        let open_usage = match self.limit {
            Some(limit) => limit.unconfirmed_against(),
            None => self.trial.filter(Trial::is_low).map(|trial| trial.high),
        };
        if let Some(open) = open_usage.filter(|open| is_doing_harm(sample, &usage, open)) {
            self.reopen(&open);
            return Some(Why::ExperimentAbandoned);
        }
        let limit = self.limit.as_mut()?;
        if limit.has_expired(sample.now) {
            self.limit = None;
            return Some(Why::LimitExpired);
        }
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
        let period = match self.limit {
            Some(limit) if !limit.is_reached(sample, &recent) => return None,
            // Extra trials may be alone, which only makes more items look better than they are.
            Some(limit) if limit.is_descending() => Duration::ZERO,
            Some(_) => PERIOD,
            None => self.period_while_open(sample, &recent)?,
        };
        let begun = Trial::begin(sample, recent, period, self.limit.is_none());
        self.next_trial = begun.err();
        let trial = self.trial.insert(begun.ok()?);
        let slowdown = self.history.slowdown(&recent).unwrap_or_default();
        let (low, high) = self
            .limit?
            .sizes_to_try(slowdown, floor(bounds), bounds.max);
        (trial.low_size, trial.high_size) = (Some(low), Some(high));
        Some(Why::TryingMore)
    }

    fn period_while_open(&mut self, sample: &Sample, recent: &Usage) -> Option<Duration> {
        let slot = slot_length(recent.lease_time(), sample.wall_time);
        let plan = Plan::new(
            recent,
            &self.history,
            slot,
            self.backoff.crowding(sample.now + slot),
        )?;
        let (now, is_undecided) = (sample.now, self.comparison.trials > 0);
        let period = self.backoff.period(now, plan, slot, recent, is_undecided);
        self.backoff
            .allows(plan, slot, now + slot)
            .then_some(period)
    }

    fn begin_low_slot(&mut self, mut trial: Trial, sample: &Sample, bounds: Bounds) -> Option<Why> {
        if self.limit.is_none() {
            self.trial = None;
            // A trial on a load that is changing would measure the change.
            if !trial.high.resembles(&trial.before) {
                return None;
            }
            let plan = Plan::new(
                &trial.high,
                &self.history,
                trial.slot,
                self.backoff.crowding(sample.now + trial.slot),
            )
            .filter(|&plan| {
                self.backoff
                    .allows(plan, trial.slot, sample.now + trial.slot)
            })?;
            let size = (trial.high.in_use() * (-plan.depth).exp())
                .round()
                .max(floor(bounds) as f64);
            if size > trial.high.in_use() - 0.5 {
                return None;
            }
            self.backoff.spend(plan, trial.slot, sample.now);
            trial.low_size = Some(size as usize);
        }
        trial.begin_low_slot();
        self.trial = Some(trial);
        Some(Why::TryingFewer)
    }

    /// Adds a finished trial to the experiment, and acts on that if it is now decided.
    fn decide(&mut self, trial: Trial, now: Duration, bounds: Bounds) -> Option<Why> {
        self.comparison.add(trial.low, trial.high);
        let found = self.comparison;
        let mut recent = trial.low;
        if self.limit.is_some_and(|limit| !limit.is_descending()) {
            recent += trial.high;
        }
        self.history
            .restart(Some(recent).filter(|recent| recent.leases > 0.0));

        let do_more_help = match self.limit {
            Some(_) => self.move_limit(&found, now, bounds),
            None => self.consider_limit(&found, &trial, now),
        }?;
        let summary = *self.last_decided.insert(found.summary());
        self.comparison = Comparison::default();
        Some(match do_more_help {
            true => Why::FewerCostThroughput(summary),
            false => Why::MoreDidNotHelp(summary),
        })
    }

    /// Returns whether more items help, once that is clear.
    fn consider_limit(&mut self, found: &Comparison, last: &Trial, now: Duration) -> Option<bool> {
        let odds = found.odds_of_gain_above(GAIN_TO_LIMIT, self.history.noise());
        if odds <= -DECISIVE_TO_LIMIT && last.gain_in_leases_begun() < CLEAR_GAIN {
            self.limit = Some(Limit::new(found, now));
            return Some(false);
        }
        let is_out_of_time = found.low.seconds > LONGEST_LEASE.as_secs_f64() || found.trials >= 4;
        (odds >= DECISIVE || is_out_of_time).then(|| {
            self.reopen(&found.high);
            true
        })
    }

    /// Returns whether more items help, once that is clear.
    fn move_limit(&mut self, found: &Comparison, now: Duration, bounds: Bounds) -> Option<bool> {
        let limit = self.limit.as_mut()?;
        let open = limit.unconfirmed_against();
        let is_confirmed = open.is_none();
        let noise = self.history.noise();
        let (gain, decisive) = match is_confirmed {
            true => (GAIN_TO_GROW + found.bias(noise), DECISIVE),
            false => (GAIN_TO_LIMIT, DECISIVE_TO_LIMIT),
        };
        let odds = found.odds_of_gain_above(gain, noise);
        if odds <= -decisive {
            limit.lower(found, &self.history, floor(bounds) as f64, now);
            self.history.lower_base(&found.low);
            self.backoff.found_crowding(now);
            return Some(false);
        }
        if odds < DECISIVE && (is_confirmed || found.trials < 4) {
            return None;
        }
        let workers = found
            .high
            .has_steady_callers()
            .then(|| found.high.callers());
        let ceiling = 0.95 * workers.unwrap_or(f64::MAX).min(bounds.max as f64);
        limit.raise(found, ceiling.max(floor(bounds) as f64), now);
        self.history.found_room(&found.low);
        // A deep trial can land below the peak. So a pool that failed callers while it was open goes
        // back to that only if it also did more then.
        let was_better_open = |open: Usage| {
            let mut with_open = Comparison::default();
            with_open.add(found.high, open);
            open.failures == 0.0 || with_open.odds_of_gain_above(GAIN_TO_LIMIT, noise) > 0.0
        };
        if found.high.in_use() >= ceiling || open.is_some_and(was_better_open) {
            self.reopen(&found.high);
        }
        Some(true)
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

/// Whether holding back is about to fail callers whom the pool served while it was `open`.
fn is_doing_harm(sample: &Sample, usage: &Usage, open: &Usage) -> bool {
    let is_piling_up =
        open.has_steady_callers() && sample.callers() as f64 > 1.1 * open.callers() + 2.0;
    open.failures == 0.0 && (is_piling_up || sample.is_near_timeout || usage.failures > 0.0)
}

/// The fewest items worth trying.
fn floor(bounds: Bounds) -> usize {
    bounds.min.max(1)
}
