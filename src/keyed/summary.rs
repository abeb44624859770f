//! All of a keyed pool's keys as one status.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::Key;
use super::table::{KeyCounts, Snapshot, Table};
use super::totals::Totals;
use crate::{BudgetStatus, Status};

const BUSIEST_SHOWN: usize = 5;

#[cfg_attr(not(feature = "admin"), allow(dead_code))]
pub(crate) struct Summary {
    pub status: Status,
    pub counts: KeyCounts,
    /// Keys whose creates are failing.
    pub failing: usize,
    /// The names and statuses of the few pools with the most borrowers and waiters, busiest first.
    pub busiest: Vec<(String, Status)>,
    /// Usually one, but keys may differ.
    pub budgets: Vec<BudgetUse>,
}

/// What one or more pools have of a budget.
pub(crate) struct BudgetUse {
    pub budget: BudgetStatus,
    /// Includes those being created.
    pub items: usize,
    /// Callers of the pools that wait for the budget.
    pub waiting: usize,
}

impl BudgetUse {
    pub fn of(status: &Status) -> Option<Self> {
        Some(Self {
            budget: status.budget.clone()?,
            items: status.size + status.creating,
            waiting: if status.waits_for_budget {
                status.waiting
            } else {
                0
            },
        })
    }

    fn add(&mut self, other: &Self) {
        self.items += other.items;
        self.waiting += other.waiting;
    }
}

impl Summary {
    /// Reads each pool's status, with the table unlocked.
    pub(super) fn of<K: Key, T: Send + 'static>(table: &Table<K, T>) -> Self {
        let Snapshot { pools, earlier } = table.snapshot();
        let (mut totals, mut failing, mut busiest) = (earlier, 0, Vec::new());
        let (mut creation_error, mut last_error, mut backpressure) = (None, None, None);
        let mut budgets = BTreeMap::<_, BudgetUse>::new();
        for pool in &pools {
            let status = pool.status();
            totals.add(&Totals::of(&status));
            if let Some(part) = BudgetUse::of(&status) {
                let sum = budgets.entry(part.budget.id);
                sum.and_modify(|sum| sum.add(&part)).or_insert(part);
            }
            if status.closed {
                continue;
            }
            failing += usize::from(status.creation_error.is_some());
            creation_error = creation_error.or_else(|| status.creation_error.clone());
            last_error = last_error.or_else(|| status.last_error.clone());
            backpressure = backpressure.or_else(|| status.backpressure.clone());
            if demand(&status) > 0 {
                let rank = (Reverse(demand(&status)), pool.name());
                let place = busiest.partition_point(|(other, _)| *other < rank);
                busiest.insert(place, (rank, status));
                busiest.truncate(BUSIEST_SHOWN);
            }
        }
        let named = |((_, name), status): ((_, &str), _)| (name.to_owned(), status);
        Self {
            status: Status {
                closed: table.is_closed(),
                creation_error,
                last_error,
                backpressure,
                budget: budgets.values().next().map(|first| first.budget.clone()),
                ..totals.status()
            },
            counts: table.counts(),
            failing,
            busiest: busiest.into_iter().map(named).collect(),
            budgets: budgets.into_values().collect(),
        }
    }
}

fn demand(status: &Status) -> usize {
    status.in_use + status.waiting
}
