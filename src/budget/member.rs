//! What a budget knows of one pool, and where that puts the pool in the budget's queues.

use std::cmp::Reverse;
use std::task::Waker;

use tokio::time::Instant;

/// What a pool reports in each of its rounds.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Demand {
    /// The creates that it would start now.
    pub creates: usize,
    /// The items that its callers could use now.
    pub callers: usize,
    /// The items that they could have used at their recent peak.
    pub need: usize,
    /// The items that it would keep if there were no budget.
    pub target: usize,
    /// Callers waiting for an item.
    pub waiting: usize,
    /// Its destroys that are queued or under way.
    pub destroying: usize,
    /// Whether it has had a caller since its last report.
    pub was_used: bool,
    pub has_items: bool,
    /// Whether it takes permits that are free, beyond its need.
    pub takes_spares: bool,
    /// Whether its latest create failed.
    pub is_failing: bool,
}

#[derive(Default)]
pub(super) struct Member {
    pub minimum: usize,
    pub demand: Demand,
    /// Its permits, including those that are `granted` or `returning`.
    pub held: usize,
    /// Permits that it has yet to collect.
    pub granted: usize,
    /// Permits that it has given up, whose items are being destroyed.
    pub returning: usize,
    /// Permits that it will be granted when others have returned them.
    pub promised: usize,
    pub recall: Option<Recall>,
    /// When it was last used, and the ticket that it got then. `None` once that is no longer recent.
    pub used_at: Option<Instant>,
    pub use_ticket: u64,
    /// The ticket that it got when its request began or was last served.
    pub request_ticket: u64,
    /// Wakes its supervisor, or starts another.
    pub waker: Option<Waker>,
    pub is_supervised: bool,
    pub has_left: bool,
}

/// The budget has asked the pool for a permit.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Recall {
    /// The pool has yet to look for an idle item.
    Sent,
    /// It had none, and will offer the next that is returned.
    Standing,
}

/// A pool's wish for one more permit. The least is served first, except that the first two
/// urgencies share one order of arrival.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Request {
    pub urgency: Urgency,
    pub share: usize,
    pub ticket: u64,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Urgency {
    /// It has callers and no item.
    Starving,
    BelowMinimum,
    BelowNeed,
    /// It takes a permit that is free, but none from another pool.
    Spare,
}

/// What it would cost a pool to give up a permit. The least is asked first, and of equals the one
/// that was used longest ago.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Cost {
    pub loss: Loss,
    pub use_ticket: u64,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Loss {
    Unneeded,
    /// The largest share comes first.
    Needed(Reverse<usize>),
    Minimum(Reverse<usize>),
}

/// Totals over all the members.
#[derive(Clone, Copy, Default)]
pub(super) struct Sums {
    pub held: usize,
    pub shares: usize,
    /// The permits that have a caller.
    pub busy: usize,
    pub minimum: usize,
    pub demand: usize,
    pub target: usize,
    pub pools: usize,
    pub pools_waiting: usize,
    pub callers_waiting: usize,
    pub starving: usize,
    pub recalls_sent: usize,
}

impl Member {
    /// What it will hold when the permits that are changing hands have done so.
    pub fn share(&self) -> usize {
        self.held - self.returning + self.promised
    }

    pub fn request(&self) -> Option<Request> {
        let (demand, share) = (&self.demand, self.share());
        if demand.creates <= self.granted + self.promised {
            return None;
        }
        let urgency = if share >= demand.need.max(self.minimum) {
            demand.takes_spares.then_some(Urgency::Spare)?
        } else if demand.waiting > 0 && share == 0 {
            Urgency::Starving
        } else if demand.waiting == 0 && demand.is_failing {
            // A retry that nobody waits for is not worth another pool's item.
            Urgency::Spare
        } else if share < self.minimum {
            Urgency::BelowMinimum
        } else {
            Urgency::BelowNeed
        };
        Some(Request {
            urgency,
            share,
            ticket: self.request_ticket,
        })
    }

    pub fn urgency(&self) -> Option<Urgency> {
        self.request().map(|request| request.urgency)
    }

    /// Whether it would create an item now, but for the budget.
    pub fn is_short(&self) -> bool {
        self.promised > 0 || self.request().is_some()
    }

    /// `None` if it has nothing to give up.
    pub fn cost(&self) -> Option<Cost> {
        let share = self.share();
        let loss = if share <= self.minimum {
            Loss::Minimum(Reverse(share))
        } else if share <= self.demand.need {
            Loss::Needed(Reverse(share))
        } else {
            Loss::Unneeded
        };
        let use_ticket = self.use_ticket;
        (self.held > self.returning).then_some(Cost { loss, use_ticket })
    }

    /// Its place among the pools that have not been asked for a permit yet.
    pub fn cost_to_recall(&self) -> Option<Cost> {
        self.cost().filter(|_| self.recall.is_none())
    }
}

impl Sums {
    pub fn add(&mut self, member: &Member) {
        self.for_each(member, |sum, part| *sum += part);
    }

    pub fn subtract(&mut self, member: &Member) {
        self.for_each(member, |sum, part| *sum -= part);
    }

    fn for_each(&mut self, member: &Member, apply: impl Fn(&mut usize, usize)) {
        let (demand, is_short) = (&member.demand, usize::from(member.is_short()));
        let needed = member.minimum.max(demand.need).max(demand.callers);
        let is_starving = member.urgency() == Some(Urgency::Starving);
        let is_asked = member.recall == Some(Recall::Sent);
        apply(&mut self.held, member.held);
        apply(&mut self.shares, member.share());
        apply(&mut self.busy, member.share().min(demand.callers));
        apply(&mut self.minimum, member.minimum);
        apply(&mut self.demand, needed);
        apply(&mut self.target, demand.target.max(needed));
        apply(&mut self.pools, (!member.has_left).into());
        apply(&mut self.pools_waiting, is_short);
        apply(&mut self.callers_waiting, is_short * demand.waiting);
        apply(&mut self.starving, is_starving.into());
        apply(&mut self.recalls_sent, is_asked.into());
    }
}
