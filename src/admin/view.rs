//! A pool as JSON.

use std::fmt::Display;
use std::time::UNIX_EPOCH;

use serde::{Serialize, Serializer};

use crate::registry::AnyPool;
use crate::{Experiment, Failure, Mode, Reason, Status, TargetChange};

#[derive(Serialize)]
pub(super) struct PoolView {
    name: String,
    #[serde(flatten, with = "StatusFields")]
    status: Status,
    target_changes: Vec<ChangeView>,
}

impl PoolView {
    pub fn of(pool: &dyn AnyPool) -> Self {
        Self {
            name: pool.name().to_owned(),
            status: pool.status(),
            target_changes: pool.target_changes().iter().map(ChangeView::of).collect(),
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

fn text<S: Serializer>(value: &impl Display, to: S) -> Result<S::Ok, S::Error> {
    to.collect_str(value)
}

fn text_or_null<S: Serializer>(value: &Option<impl Display>, to: S) -> Result<S::Ok, S::Error> {
    value.as_ref().map(ToString::to_string).serialize(to)
}
