//! A pool as JSON.

use std::fmt::Display;
use std::time::UNIX_EPOCH;

use serde::{Serialize, Serializer};

use super::budget_view::BudgetFields;
use crate::keyed::Summary;
use crate::registry::{AnyPool, Kind};
use crate::{BudgetStatus, Experiment, Failure, Mode, Reason, Status, TargetChange};

#[derive(Serialize)]
pub(super) struct PoolView {
    name: String,
    #[serde(flatten, with = "StatusFields")]
    status: Status,
    target_changes: Vec<ChangeView>,
    keyed: Option<KeysView>,
}

impl PoolView {
    pub fn of(pool: &dyn AnyPool) -> Self {
        let (status, changes, keyed) = match pool.kind() {
            Kind::Plain(plain) => (pool.status(), plain.target_changes(), None),
            Kind::Keyed(keyed) => {
                let summary = keyed.summary();
                let keys = KeysView::of(&summary);
                (summary.status, Vec::new(), Some(keys))
            }
        };
        Self {
            name: pool.name().to_owned(),
            status,
            target_changes: changes.iter().map(ChangeView::of).collect(),
            keyed,
        }
    }
}

#[derive(Serialize)]
struct KeysView {
    keys: usize,
    max_keys: usize,
    failing: usize,
    evicted: u64,
    refused: u64,
    build_failures: u64,
    busiest: Vec<KeyView>,
}

#[derive(Serialize)]
struct KeyView {
    name: String,
    size: usize,
    in_use: usize,
    waiting: usize,
}

impl KeysView {
    fn of(summary: &Summary) -> Self {
        let busiest = summary.busiest.iter().map(|(name, status)| KeyView {
            name: name.clone(),
            size: status.size,
            in_use: status.in_use,
            waiting: status.waiting,
        });
        Self {
            keys: summary.counts.keys,
            max_keys: summary.counts.max_keys,
            failing: summary.failing,
            evicted: summary.counts.evicted,
            refused: summary.counts.refused,
            build_failures: summary.counts.build_failures,
            busiest: busiest.collect(),
        }
    }
}

/// The compiler checks each against [`Status`], but does not notice one that is missing here.
#[derive(Serialize)]
#[serde(remote = "Status")]
struct StatusFields {
    size: usize,
    idle: usize,
    in_use: usize,
    in_upkeep: usize,
    set_aside: usize,
    creating: usize,
    waiting: usize,
    target: usize,
    #[serde(serialize_with = "text")]
    reason: Reason,
    #[serde(serialize_with = "text")]
    mode: Mode,
    limit: Option<usize>,
    held_back: usize,
    #[serde(serialize_with = "text_or_null")]
    experiment: Option<Experiment>,
    min_capacity: usize,
    initial_capacity: usize,
    max_capacity: usize,
    acquired: u64,
    timeouts: u64,
    overloads: u64,
    created: u64,
    destroyed: u64,
    create_failures: u64,
    check_failures: u64,
    logs_dropped: u64,
    warm: bool,
    closed: bool,
    #[serde(serialize_with = "text_or_null")]
    creation_error: Option<Failure>,
    backpressure: Option<String>,
    shedding: bool,
    #[serde(serialize_with = "budget_or_null")]
    budget: Option<BudgetStatus>,
    waits_for_budget: bool,
    #[serde(serialize_with = "text_or_null")]
    last_error: Option<Failure>,
}

#[derive(Serialize)]
struct ChangeView {
    from: usize,
    to: usize,
    reason: String,
    at: String,
}

impl ChangeView {
    fn of(change: &TargetChange) -> Self {
        // The formatter panics on an earlier time, which a badly set clock could give.
        let at = change.at.max(UNIX_EPOCH);
        Self {
            from: change.from,
            to: change.to,
            reason: change.reason.to_string(),
            at: humantime::format_rfc3339_millis(at).to_string(),
        }
    }
}

fn budget_or_null<S: Serializer>(budget: &Option<BudgetStatus>, to: S) -> Result<S::Ok, S::Error> {
    budget.as_ref().map(BudgetFields::of).serialize(to)
}

fn text<S: Serializer>(value: &impl Display, to: S) -> Result<S::Ok, S::Error> {
    to.collect_str(value)
}

fn text_or_null<S: Serializer>(value: &Option<impl Display>, to: S) -> Result<S::Ok, S::Error> {
    value.as_ref().map(ToString::to_string).serialize(to)
}
