//! The policy's decisions, one at a time.

use std::time::Duration;

use super::{BOUNDS, ms};
use crate::scale::adaptive::backoff::Backoff;
use crate::scale::adaptive::comparison::Comparison;
use crate::scale::adaptive::history::History;
use crate::scale::adaptive::limit::{Limit, Move};
use crate::scale::adaptive::open;
use crate::scale::adaptive::plan::{Crowding, Plan};
use crate::scale::adaptive::trial::{Trial, slot_length};
use crate::scale::adaptive::tuning::*;
use crate::scale::adaptive::usage::Usage;
use crate::scale::{Bounds, Sample};

/// One second in which `in_use` items served `rate` leases, while a steady number waited.
fn second(in_use: usize, waiting: usize, rate: u64) -> Usage {
    let from = Sample {
        in_use,
        waiting,
        ..Sample::default()
    };
    Usage::between(
        &from,
        &Sample {
            now: ms(1000),
            completions: rate,
            ..from
        },
    )
}

/// Like [`second`], but the number of waiters swings, as it does with random arrivals.
fn unsteady(in_use: usize, waiting: [usize; 2], rate: u64) -> Usage {
    let mut usage = second(in_use, waiting[0], rate);
    usage += second(in_use, waiting[1], rate);
    usage
}

/// One trial, from the size and the rate of each slot.
fn trial(low: (usize, u64), high: (usize, u64)) -> Comparison {
    Comparison::of(second(low.0, 9, low.1), second(high.0, 9, high.1))
}

fn decide(
    limit: &mut Limit,
    found: Comparison,
    history: &mut History,
    now: Duration,
) -> Option<Move> {
    limit.decide(&found, history, &mut Backoff::new(ms(0)), BOUNDS, now)
}

/// A trial whose high slot begins at time 0.
fn begin(before: Usage, wall_time: Duration) -> Trial {
    let sample = Sample {
        wall_time,
        ..Sample::default()
    };
    Trial::begin(&sample, before, before.lease_time(), PERIOD, true).unwrap()
}

fn plan(usage: Usage, slot: Duration, crowding: Crowding) -> Option<Plan> {
    Plan::new(&usage, &History::default(), slot, crowding)
}

#[test]
fn clear_trials_decide_at_once_and_unclear_ones_wait() {
    let odds = |low, high, noise| trial(low, high).odds_of_gain_above(GAIN_TO_LIMIT, noise);
    assert!(odds((20, 1000), (30, 1500), 1.0) > DECISIVE);
    assert!(odds((20, 1000), (30, 1000), 1.0) < -DECISIVE);
    assert!(
        odds((20, 10), (30, 10), 1.0).abs() < DECISIVE,
        "too few leases"
    );
    assert!(
        odds((20, 100), (30, 100), 10.0).abs() < DECISIVE,
        "a heavy tail"
    );
    assert_eq!(
        odds((20, 1000), (20, 500), 1.0),
        0.0,
        "the sizes did not differ"
    );
    assert_eq!(odds((0, 0), (0, 0), 1.0), 0.0);
}

#[test]
fn random_arrivals_are_held_back_only_when_the_pool_is_full_and_the_trial_is_short() {
    let (full, not_full) = (unsteady(40, [5, 30], 2000), unsteady(40, [0, 30], 2000));
    assert!(plan(full, SHORTEST_SLOT, Crowding::Unknown).is_some_and(|plan| !plan.is_costly));
    assert_eq!(plan(not_full, SHORTEST_SLOT, Crowding::Unknown), None);
    assert_eq!(plan(full, ms(2000), Crowding::Unknown), None);
    assert!(plan(full, ms(2000), Crowding::LatelyFound).is_some());
}

#[test]
fn a_caller_who_leaves_now_and_then_does_not_pass_for_an_overload() {
    let with_failures = |failures| {
        let mut usage = unsteady(40, [5, 30], 40);
        usage.failures = failures;
        plan(usage, ms(2000), Crowding::Unknown)
    };
    assert_eq!(with_failures(1.0), None);
    assert!(with_failures(20.0).is_some());
}

/// The count of ended leases races with the fast path, and can dip.
#[test]
fn a_stalled_backend_gets_no_trial_when_the_count_of_leases_dips() {
    let from = Sample {
        in_use: 40,
        waiting: 9,
        completions: 7,
        ..Sample::default()
    };
    let to = Sample {
        now: ms(1000),
        completions: 6,
        failures: 9,
        ..from
    };
    let usage = Usage::between(&from, &to);
    assert_eq!(plan(usage, ms(1000), Crowding::Unknown), None);
}

#[test]
fn leases_too_slow_to_learn_from_get_no_trial() {
    assert_eq!(
        plan(second(90, 200, 10), ms(16_000), Crowding::LatelyFound),
        None
    );
}

#[test]
fn trials_that_find_nothing_become_rare() {
    let (mut backoff, usage) = (Backoff::new(ms(0)), second(40, 60, 2000));
    let plan = plan(usage, SHORTEST_SLOT, Crowding::Unknown).unwrap();
    let mut now = Duration::ZERO;
    let periods = Vec::from_iter((0..30).map(|_| {
        let period = backoff.period(now, plan, SHORTEST_SLOT, &usage, false);
        now += period;
        backoff.spend(plan, SHORTEST_SLOT, now);
        backoff.found_nothing(usage);
        period
    }));
    assert!(periods.is_sorted() && periods[0] <= PERIOD, "{periods:?}");
    assert_eq!(periods[29], SHORTEST_SLOT * LONGEST_REST);
}

#[test]
fn replicas_begin_their_low_slots_together_whatever_their_uptime_and_lease_time() {
    for (uptime, wall_millis, rate) in [(3, 10_001, 8000), (777, 10_290, 2000), (50, 10_400, 500)] {
        let mut sample = Sample {
            now: ms(uptime * 1000),
            wall_time: ms(wall_millis),
            ..Sample::default()
        };
        let before = second(40, 9, rate);
        let begin =
            |sample: &Sample| Trial::begin(sample, before, before.lease_time(), PERIOD, false);
        let wait = begin(&sample).unwrap_err() - sample.now;
        (sample.now, sample.wall_time) = (sample.now + wait, sample.wall_time + wait);
        let low_begins = begin(&sample).unwrap().slot_ends() - sample.now + sample.wall_time;
        assert_eq!(low_begins, ms(11_000));
    }
}

#[test]
fn old_leases_that_end_in_a_low_slot_do_not_pass_for_throughput() {
    let gain = |ended_in_low_slot| {
        let mut trial = begin(second(24, 9, 5), ms(8000));
        trial.record(ms(0), second(24, 9, 5));
        trial.begin_low_slot();
        for at in 8..16 {
            trial.record(ms(1000 * at), second(6, 9, ended_in_low_slot));
        }
        trial.gain_in_leases_begun()
    };
    // 18 of the leases that end only make the pool smaller.
    assert!(gain(3) > CLEAR_GAIN && gain(7) < GAIN_TO_LIMIT);
}

#[test]
fn a_slot_outlasts_a_lease() {
    for lease_time in [0.0, 0.001, 0.1, 0.7, 3.0, LONGEST_LEASE.as_secs_f64()] {
        let slot = slot_length(lease_time, ms(5000));
        assert!(slot >= SHORTEST_SLOT && slot.as_secs_f64() > lease_time);
    }
    assert_eq!(slot_length(f64::INFINITY, ms(0)), 2 * LONGEST_LEASE);
}

#[test]
fn a_limit_is_confirmed_by_its_next_decision_and_expires_without_one() {
    let found = trial((20, 1000), (30, 900));
    let mut limit = Limit::new(&found, BOUNDS, ms(0));
    assert!(limit.unconfirmed_against().is_some());
    let moved = decide(&mut limit, found, &mut History::default(), ms(1000));
    assert_eq!(moved, Some(Move::Lowered));
    assert!(limit.unconfirmed_against().is_none() && limit.size() < 20.0);
    assert_eq!(limit.expires_at(), ms(1000) + MEMORY);
}

#[test]
fn a_new_limit_is_no_lower_than_the_minimum_or_than_one() {
    let barely_used = trial((0, 1000), (30, 900));
    let size = |min| Limit::new(&barely_used, Bounds { min, ..BOUNDS }, ms(0)).size();
    assert_eq!([size(0), size(5)], [1.0, 5.0]);
}

#[test]
fn a_low_slot_in_which_no_lease_ended_leaves_a_limit_within_its_bounds() {
    let mut history = History::default();
    history.lower_base(&second(10, 9, 1000));
    let found = trial((20, 1000), (30, 900));
    let mut limit = Limit::new(&found, BOUNDS, ms(0));
    decide(&mut limit, found, &mut history, ms(500));
    let moved = decide(&mut limit, trial((1, 0), (30, 0)), &mut history, ms(1000));
    assert_eq!(moved, Some(Move::Lowered));
    assert!((1.0..20.0).contains(&limit.size()));
}

#[test]
fn a_limit_doubles_when_throughput_collapses_while_callers_wait() {
    let after = |waiting, rate| {
        let mut limit = Limit::new(&trial((10, 1000), (15, 1000)), BOUNDS, ms(0));
        let sample = Sample {
            in_use: 10,
            waiting,
            ..Sample::default()
        };
        limit.relax_on_collapse(second(10, waiting, rate), &sample, BOUNDS.max);
        limit.size()
    };
    assert_eq!(
        [after(5, 100), after(5, 300), after(0, 100)],
        [20.0, 10.0, 10.0]
    );
}

#[test]
fn a_stall_that_begins_in_a_low_slot_still_counts_as_a_collapse() {
    let found = trial((20, 1000), (30, 900));
    let (mut limit, mut history) = (Limit::new(&found, BOUNDS, ms(0)), History::default());
    decide(&mut limit, found, &mut history, ms(500));
    let moved = decide(
        &mut limit,
        trial((8, 0), (14, 1000)),
        &mut history,
        ms(1000),
    );
    assert_eq!(moved, Some(Move::Raised));
    let sample = Sample {
        in_use: 8,
        waiting: 9,
        ..Sample::default()
    };
    assert!(limit.relax_on_collapse(second(8, 9, 0), &sample, BOUNDS.max));
}

#[test]
fn workers_who_never_fill_the_pool_say_nothing_of_an_uncrowded_backend() {
    let is_base_sure = |usage: Usage| {
        let mut history = History::default();
        (0..5).for_each(|_| history.record(usage, 30));
        history.is_base_sure()
    };
    let mut arrivals = second(10, 0, 100);
    arrivals += second(30, 0, 100);
    assert!(is_base_sure(arrivals) && !is_base_sure(second(30, 0, 100)));
}

#[test]
fn a_low_slot_just_before_a_trial_does_not_pass_for_a_change_of_load() {
    let (low, high) = (second(20, 80, 100), second(40, 60, 100));
    let size_after = |last_high_slot| {
        let mut history = History::default();
        history.record(high, 40);
        history.record_high_slot(last_high_slot);
        let mut trial = begin(low, ms(6000));
        trial.record(ms(0), high);
        open::size_to_try(
            &trial,
            &history,
            &mut Backoff::new(ms(0)),
            true,
            1,
            ms(2000),
        )
    };
    assert!(size_after(high).is_some_and(|size| size < 30));
    assert_eq!(size_after(low), None);
}

#[test]
fn a_long_trial_goes_on_while_old_leases_hide_its_result() {
    let should_extend = |low_rate, now| {
        let high = second(40, 9, 8);
        let mut trial = begin(high, ms(8000));
        trial.record(ms(0), high);
        trial.begin_low_slot();
        (8..16).for_each(|at| trial.record(ms(1000 * at), second(20, 29, low_rate)));
        let found = Comparison::of(trial.low, trial.high);
        open::should_extend(
            &found,
            &trial,
            &History::default(),
            &Backoff::new(ms(0)),
            now,
        )
    };
    assert!(should_extend(4, ms(16_000)));
    assert!(!should_extend(16, ms(16_000)), "it has shown crowding");
    assert!(!should_extend(1, ms(16_000)), "its leases are stuck");
    assert!(!should_extend(4, START_UP), "crowding is no longer likely");
}

#[test]
fn costly_trials_fall_on_the_same_moments_for_pools_of_any_age() {
    let (usage, slot) = (second(40, 0, 40), 2 * PERIOD);
    let plan = plan(usage, slot, Crowding::Unlikely).unwrap();
    let now = 2 * slot * COSTLY_REST;
    for first_use in [ms(0), ms(333_000)] {
        let mut backoff = Backoff::new(first_use);
        assert!(plan.is_costly && backoff.allows(plan, slot, now));
        assert!(!backoff.allows(plan, slot, first_use + START_UP));
        assert_eq!(
            backoff.period(now, plan, slot, &usage, false),
            slot * COSTLY_REST
        );
    }
}
