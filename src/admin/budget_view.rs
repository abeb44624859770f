//! A budget as JSON.

use std::cmp::Reverse;

use serde::Serialize;

use crate::keyed::BudgetUse;
use crate::registry::Kind;
use crate::{BudgetStatus, Registry};

/// A budget's own figures.
#[derive(Serialize)]
pub(super) struct BudgetFields {
    name: String,
    total: usize,
    limit: usize,
    in_use: usize,
    demand: usize,
    reserved: usize,
    pools: usize,
    pools_waiting: usize,
    callers_waiting: usize,
    store_error: Option<String>,
}

impl BudgetFields {
    pub fn of(status: &BudgetStatus) -> Self {
        Self {
            name: status.name.to_string(),
            total: status.total,
            limit: status.limit,
            in_use: status.in_use,
            demand: status.demand,
            reserved: status.reserved,
            pools: status.pools,
            pools_waiting: status.pools_waiting,
            callers_waiting: status.callers_waiting,
            store_error: status.store_error.clone(),
        }
    }
}

#[derive(Serialize)]
pub(super) struct BudgetView {
    #[serde(skip)]
    id: u64,
    #[serde(flatten)]
    fields: BudgetFields,
    /// Those with the most waiting callers first, and then the largest.
    members: Vec<Member>,
}

/// A registered pool that draws on the budget. A keyed pool is one member.
#[derive(Serialize)]
struct Member {
    name: String,
    items: usize,
    waiting: usize,
}

impl BudgetView {
    /// Each budget that a registered pool draws on, in order of name.
    pub fn all(registry: &Registry) -> Vec<Self> {
        let mut views = Vec::<Self>::new();
        for pool in registry.all() {
            let uses = match pool.kind() {
                Kind::Plain(_) => Vec::from_iter(BudgetUse::of(&pool.status())),
                Kind::Keyed(keyed) => keyed.summary().budgets,
            };
            for BudgetUse {
                budget,
                items,
                waiting,
            } in uses
            {
                let name = pool.name().to_owned();
                let member = Member {
                    name,
                    items,
                    waiting,
                };
                match views.iter_mut().find(|view| view.id == budget.id) {
                    Some(view) => view.members.push(member),
                    None => views.push(Self {
                        id: budget.id,
                        fields: BudgetFields::of(&budget),
                        members: vec![member],
                    }),
                }
            }
        }
        views.sort_by(|a, b| (&a.fields.name, a.id).cmp(&(&b.fields.name, b.id)));
        for view in &mut views {
            view.members
                .sort_by_key(|member| Reverse((member.waiting, member.items)));
        }
        views
    }
}
