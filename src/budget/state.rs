//! The budget's locked state: who gets the next permit, and who gives one up.
//!
//! Permits go to [requests](Request) in order, the smallest share first, which makes the shares
//! max-min fair. When none is free, one moves in three steps:
//!
//! 1. The budget *recalls* a permit from the pool that would [miss it least](Cost). If that pool has
//!    no idle item, its recall stands and the next pool is asked as well.
//! 2. A pool that has an item to offer *gives up* its permit, if that is still wanted. The permit is
//!    then *promised* to the first request, so that no second item is destroyed for it.
//! 3. When the item is gone, the permit is *granted*.
//!
//! Both queues are ordered sets, so no operation looks at every pool.

use std::collections::{BTreeSet, VecDeque};
use std::task::Waker;
use std::time::Duration;

use slab::Slab;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::Usage;
use super::member::{Cost, Demand, Loss, Member, Recall, Request, Sums, Urgency};
use crate::sync::{MutexGuard, Wakeups};

/// A pool still needs an item for this long after using it, so that a lull moves no permit.
pub(crate) const NEED_LASTS: Duration = Duration::from_secs(2);
/// The same while callers wait for a budget that is mostly idle, as when many pools each have a call
/// now and then. It is over two of a busy pool's ticks, so that such a pool never seems unused.
const NEED_LASTS_IF_WASTEFUL: Duration = Duration::from_millis(250);
/// A pool that has not answered a recall in this time may be on a runtime that is not running.
const ANSWER_WITHIN: Duration = Duration::from_millis(50);

/// A member's index in the slab.
pub(super) type Key = usize;

pub(super) struct State {
    total: usize,
    /// No permit is granted while this many are held.
    limit: usize,
    grow_until: Option<Instant>,
    /// Changed only through [`Locked::update`], which keeps the sums and the sets in step.
    members: Slab<Member>,
    sums: Sums,
    requests: BTreeSet<(Request, Key)>,
    recallable: BTreeSet<(Cost, Key)>,
    recently_used: BTreeSet<(Instant, Key)>,
    /// A member is here once for each permit that it has been promised.
    promises: VecDeque<Key>,
    last_recall: Option<Instant>,
    last_ticket: u64,
}

/// A minimum that does not fit beside those of the other pools.
#[derive(Debug)]
pub(crate) struct OverBudget {
    pub total: usize,
    pub reserved: usize,
}

/// Where a pool stands after its report.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Supply {
    /// How many of the items that it offered it must destroy.
    pub given_up: usize,
    /// Whether it is to offer the next item that is returned.
    pub is_recalled: bool,
    /// Whether it would create more, but for the budget.
    pub is_short: bool,
    /// Whether it is waiting for other pools to give up permits.
    pub is_recalling: bool,
    /// Whether it has all that it can get without waiting for other pools' leases to end.
    pub is_exhausted: bool,
    /// Whether it is below a minimum that the limit has room for.
    pub is_owed_minimum: bool,
    /// How many turns a pool without an item must wait for one.
    pub turns_queued: usize,
}

/// Whose call it is.
#[derive(Clone, Copy, PartialEq)]
enum Origin {
    /// A member that is about to collect its grants, so need not be woken for them.
    Report(Key),
    Driver,
    /// It may be on a runtime that is shutting down, so it starts no supervisor.
    Destructor,
}

impl State {
    pub fn new(total: usize, limit: usize) -> Self {
        Self {
            total,
            limit,
            grow_until: None,
            members: Slab::new(),
            sums: Sums::default(),
            requests: BTreeSet::new(),
            recallable: BTreeSet::new(),
            recently_used: BTreeSet::new(),
            promises: VecDeque::new(),
            last_recall: None,
            last_ticket: 0,
        }
    }

    /// The request to serve next. A pool below its minimum queues with the starving ones, since
    /// there may always be one of those. It stays behind them only if the minimums take every permit.
    fn first_request(&self) -> Option<(Request, Key)> {
        let first = *self.requests.first()?;
        if first.0.urgency != Urgency::Starving || self.sums.minimum >= self.limit {
            return Some(first);
        }
        let start = Request {
            urgency: Urgency::BelowMinimum,
            share: 0,
            ticket: 0,
        };
        let next = self.requests.range((start, 0)..).next().copied();
        let is_ahead = |(request, _): &(Request, Key)| {
            request.urgency == Urgency::BelowMinimum && request.ticket < first.0.ticket
        };
        next.filter(is_ahead).or(Some(first))
    }
}

/// The budget while its lock is held. Dropping it unlocks, and then wakes.
pub(super) struct Locked<'a> {
    state: MutexGuard<'a, State>,
    /// Declared after the guard, so dropped after it.
    wakeups: Wakeups<'a>,
    now: Instant,
    /// Whom to notify if the usage is no longer this.
    watcher: Option<(&'a Notify, Usage)>,
}

impl Drop for Locked<'_> {
    fn drop(&mut self) {
        if let Some((changed, before)) = self.watcher
            && before != self.usage()
        {
            self.wakeups.notify(changed);
        }
    }
}

/// What the budget's handle and its driver do.
impl<'a> Locked<'a> {
    pub fn new(state: MutexGuard<'a, State>, changed: Option<&'a Notify>) -> Self {
        let mut locked = Self::as_it_is(state);
        locked.watcher = changed.map(|changed| (changed, locked.usage()));
        locked.catch_up();
        locked
    }

    /// For reading, without what the passing of time would change.
    pub fn as_it_is(state: MutexGuard<'a, State>) -> Self {
        Self {
            state,
            wakeups: Wakeups::default(),
            now: Instant::now(),
            watcher: None,
        }
    }

    pub fn total(&self) -> usize {
        self.state.total
    }

    pub fn sums(&self) -> Sums {
        self.state.sums
    }

    pub fn usage(&self) -> Usage {
        let sums = &self.state.sums;
        Usage {
            held: sums.held,
            limit: self.state.limit,
            demand: sums.demand,
            target: sums.target,
            minimum: sums.minimum,
            pools: sums.pools,
        }
    }

    pub fn set_limit(&mut self, limit: usize, grow_until: Option<Instant>) {
        (self.state.limit, self.state.grow_until) = (limit, grow_until);
        self.catch_up();
        self.rebalance(Origin::Driver);
        // The driver is told what it has just done.
        self.watcher = None;
    }
}

/// What pools do.
impl Locked<'_> {
    pub fn join(&mut self, minimum: usize) -> Result<Key, OverBudget> {
        self.check_minimum(minimum, 0)?;
        let member = Member {
            minimum,
            ..Member::default()
        };
        self.state.sums.add(&member);
        Ok(self.state.members.insert(member))
    }

    /// Wakes nobody, so that it can be called under the pool's own lock.
    pub fn set_minimum(&mut self, key: Key, minimum: usize) -> Result<(), OverBudget> {
        self.check_minimum(minimum, self.state.members[key].minimum)?;
        self.update(key, |member| member.minimum = minimum);
        Ok(())
    }

    pub fn supervisor_started(&mut self, key: Key, waker: Waker) {
        let member = &mut self.state.members[key];
        member.is_supervised = true;
        if let Some(outdated) = member.waker.replace(waker) {
            self.wakeups.discard(outdated);
        }
    }

    /// Withdraws the pool's request, and stops counting on the destroys that it had begun.
    pub fn supervisor_stopped(&mut self, key: Key) {
        self.set_demand(key, Demand::default());
        self.update(key, |member| {
            (member.is_supervised, member.recall) = (false, None);
        });
        self.rebalance(Origin::Destructor);
    }

    /// How many items the pool should offer, if it has been asked for any.
    pub fn recalled(&self, key: Key) -> Option<usize> {
        self.state.members[key].recall?;
        Some(self.wanted_from(key))
    }

    /// `offered` answers a recall, with the number of items that the pool could destroy now.
    /// Returns how many permits the pool has collected.
    pub fn report(&mut self, key: Key, demand: Demand, offered: Option<usize>) -> (usize, Supply) {
        self.set_demand(key, demand);
        let given_up = offered.map_or(0, |offered| self.answer_recall(key, offered));
        self.rebalance(Origin::Report(key));
        let collected = self.state.members[key].granted;
        self.update(key, |member| {
            member.demand.creates -= collected;
            member.granted = 0;
        });

        let (state, member) = (&*self.state, &self.state.members[key]);
        let is_recalling = member.urgency().is_some_and(|it| it != Urgency::Spare);
        let may_find_idle_item = state.sums.recalls_sent > 0 && state.sums.starving == 0;
        let is_more_coming = member.promised > 0 || (is_recalling && may_find_idle_item);
        let supply = Supply {
            given_up,
            is_recalled: member.recall == Some(Recall::Standing),
            is_short: member.is_short(),
            is_recalling: is_recalling || member.promised > 0,
            is_exhausted: demand.creates > 0 && collected == 0 && !is_more_coming,
            is_owed_minimum: member.held < member.minimum && state.sums.minimum <= state.limit,
            turns_queued: state.sums.starving.div_ceil(state.limit.max(1)),
        };
        (collected, supply)
    }

    /// Gives up one permit, if it has been recalled and is still wanted.
    pub fn give_up_one(&mut self, key: Key) -> bool {
        let given_up = self.recalled(key).is_some() && self.answer_recall(key, 1) > 0;
        self.rebalance(Origin::Driver);
        given_up
    }

    pub fn release(&mut self, key: Key) {
        self.update(key, |member| {
            member.held -= 1;
            // It does not matter which of the pool's permits comes back first.
            member.returning = member.returning.saturating_sub(1);
        });
        self.rebalance(Origin::Destructor);
    }

    /// Stops counting a pool that has closed.
    pub fn leave(&mut self, key: Key) {
        self.update(key, |member| member.has_left = true);
    }

    /// Forgets a pool that has neither a permit nor a supervisor.
    pub fn remove(&mut self, key: Key) {
        self.set_demand(key, Demand::default());
        self.update(key, |member| member.used_at = None);
        let member = self.state.members.remove(key);
        debug_assert_eq!(member.held, 0);
        self.state.sums.subtract(&member);
        if let Some(waker) = member.waker {
            self.wakeups.discard(waker);
        }
        self.rebalance(Origin::Destructor);
    }
}

/// The rules that all of the above follow.
impl Locked<'_> {
    fn check_minimum(&self, minimum: usize, replaced: usize) -> Result<(), OverBudget> {
        let (total, reserved) = (self.state.total, self.state.sums.minimum - replaced);
        match minimum <= total - reserved {
            true => Ok(()),
            false => Err(OverBudget { total, reserved }),
        }
    }

    /// Applies what the passing of time has changed, so that no pool has to wake for it.
    fn catch_up(&mut self) {
        let (state, now) = (&mut *self.state, self.now);
        if state.grow_until.take_if(|until| now >= *until).is_some() {
            state.limit = state.limit.min(state.sums.held);
        }
        let need_lasts = match state.sums.callers_waiting > 0 && state.sums.busy < state.limit / 2 {
            true => NEED_LASTS_IF_WASTEFUL,
            false => NEED_LASTS,
        };
        while let Some(&(used_at, key)) = self.state.recently_used.first()
            && now.saturating_duration_since(used_at) >= need_lasts
        {
            self.update(key, |member| {
                (member.used_at, member.demand.need) = (None, member.demand.callers);
            });
        }
    }

    fn set_demand(&mut self, key: Key, mut demand: Demand) {
        let (state, member) = (&*self.state, &self.state.members[key]);
        // A need that has lapsed here stays so, though the pool remembers its peak for longer.
        if !demand.was_used && member.used_at.is_none() {
            demand.need = demand.need.min(demand.callers);
        }
        // With more pools in use than permits, an item that is kept for the next caller only takes
        // a permit from a pool that has callers now.
        if state.recently_used.len() > state.limit {
            let has_waiters = demand.waiting > 0;
            demand.need = if has_waiters { demand.callers } else { 0 };
        }
        // Its backend may be down, so it must not tie up all the free permits in creates that hang.
        if !demand.has_items {
            let creating = member.held - member.granted;
            let free = state.limit.saturating_sub(state.sums.held - member.held);
            let most = (free / 2).max(member.minimum).max(1);
            let creating = creating.saturating_sub(demand.destroying);
            demand.creates = demand.creates.min(most.saturating_sub(creating));
        }
        let (now, ticket) = (self.now, self.next_ticket());
        self.update(key, |member| {
            member.demand = demand;
            if demand.was_used {
                (member.used_at, member.use_ticket) = (Some(now), ticket);
            }
            let unwanted = member.granted.saturating_sub(demand.creates);
            member.granted -= unwanted;
            member.held -= unwanted;
            // An item that was given up can go some other way, as when it is detached.
            member.returning = member.returning.min(demand.destroying);
            member.returning = member.returning.min(member.held - member.granted);
        });
        let member = &self.state.members[key];
        for _ in demand.creates..member.granted + member.promised {
            let promises = &self.state.promises;
            if let Some(last) = promises.iter().rposition(|&promised| promised == key) {
                self.withdraw_promise(last);
            }
        }
    }

    /// Returns how many of the `offered` permits are given up.
    fn answer_recall(&mut self, key: Key, offered: usize) -> usize {
        let mut given_up = 0;
        // Permits that have come free since the recall may have made it needless.
        self.promise_free_permits();
        let has_no_more = offered < self.wanted_from(key);
        while given_up < offered && self.must_give_up(key) && !self.has_idler_pool(key) {
            self.update(key, |member| member.returning += 1);
            self.promise_free_permits();
            given_up += 1;
        }
        let stands = has_no_more && given_up == offered && self.must_give_up(key);
        self.update(key, |member| {
            member.recall = stands.then_some(Recall::Standing);
        });
        given_up
    }

    /// About how many permits the member would give up if it offered them all, and at least one.
    /// Leases that end together can then all be offered, rather than one from each batch.
    fn wanted_from(&self, key: Key) -> usize {
        let (state, member) = (&*self.state, &self.state.members[key]);
        let for_request = state.first_request().map_or(0, |(request, asking)| {
            let asking = &state.members[asking];
            let to_even_out = member.share().saturating_sub(request.share) / 2;
            let unneeded = member.share().saturating_sub(member.demand.need);
            match request.urgency {
                Urgency::Starving => state.sums.starving,
                Urgency::BelowMinimum => asking.minimum - request.share,
                Urgency::BelowNeed => to_even_out.max(unneeded).min(asking.demand.creates),
                Urgency::Spare => 0,
            }
        });
        (state.sums.shares.saturating_sub(state.limit) + for_request).max(1)
    }

    /// Whether the limit, or the first request, has a better claim to one of the member's permits.
    /// No rule lets a permit move straight back, except from one starving pool to the next.
    fn must_give_up(&self, key: Key) -> bool {
        let (state, member) = (&*self.state, &self.state.members[key]);
        let Some(Cost { loss, .. }) = member.cost() else {
            return false;
        };
        let (share, is_unneeded) = (member.share(), loss == Loss::Unneeded);
        let is_above_minimum = share > member.minimum;
        let minimums_overflow = state.sums.minimum > state.limit;
        if state.sums.shares > state.limit {
            return is_above_minimum || minimums_overflow;
        }
        let Some((request, _)) = state.first_request() else {
            return false;
        };
        // If the minimums take every permit, a pool that has none borrows one from them.
        let minimums_take_all = state.sums.minimum >= state.limit;
        let evens_out = share > request.share + 1;
        match request.urgency {
            Urgency::Starving => is_above_minimum || minimums_take_all,
            Urgency::BelowMinimum if !minimums_take_all => is_above_minimum,
            Urgency::BelowMinimum => {
                is_unneeded || (is_above_minimum && share > 1) || (minimums_overflow && evens_out)
            }
            Urgency::BelowNeed => is_unneeded || (is_above_minimum && evens_out),
            Urgency::Spare => false,
        }
    }

    /// Whether another pool should be asked first, now that this one has reported its latest use.
    /// Each pool is spared like this at most once for a request.
    fn has_idler_pool(&self, key: Key) -> bool {
        let state = &*self.state;
        let (Some(&(other, _)), Some((request, _))) =
            (state.recallable.first(), state.first_request())
        else {
            return false;
        };
        other.loss == Loss::Unneeded
            && other.use_ticket < request.ticket
            && Some(other) < state.members[key].cost()
    }

    fn rebalance(&mut self, origin: Origin) {
        while self.state.sums.shares > self.state.limit
            && let Some(last) = self.state.promises.len().checked_sub(1)
        {
            self.withdraw_promise(last);
        }
        self.promise_free_permits();
        self.grant_promises(origin);
        self.recall(origin);
    }

    /// Promises the permits that are free, or will be when the destroys under way have ended.
    fn promise_free_permits(&mut self) {
        while self.state.sums.shares < self.state.limit
            && let Some((_, key)) = self.state.first_request()
        {
            let ticket = self.next_ticket();
            self.update(key, |member| {
                member.promised += 1;
                member.request_ticket = ticket;
            });
            self.state.promises.push_back(key);
        }
    }

    fn withdraw_promise(&mut self, index: usize) {
        if let Some(key) = self.state.promises.remove(index) {
            self.update(key, |member| member.promised -= 1);
        }
    }

    /// The only place where the number of permits held goes up.
    fn grant_promises(&mut self, origin: Origin) {
        while self.state.sums.held < self.state.limit
            && let Some(key) = self.state.promises.pop_front()
        {
            self.update(key, |member| {
                member.promised -= 1;
                member.granted += 1;
                member.held += 1;
            });
            if self.state.members[key].granted == 1 && origin != Origin::Report(key) {
                self.wake(key);
            }
        }
    }

    /// Keeps a recall on its way for each permit that is wanted at once, while there is a pool to ask.
    fn recall(&mut self, origin: Origin) {
        let state = &*self.state;
        let excess = state.sums.shares.saturating_sub(state.limit);
        let mut at_once = (state.sums.starving + excess).max(1);
        let is_late = |sent| self.now.saturating_duration_since(sent) >= ANSWER_WITHIN;
        if state.last_recall.is_some_and(is_late) {
            at_once = at_once.max(state.sums.recalls_sent + 1);
        }
        while self.state.sums.recalls_sent < at_once
            && let Some(&(_, key)) = self.state.recallable.first()
            && self.must_give_up(key)
        {
            if !self.state.members[key].is_supervised {
                // It is asked when its new supervisor has reported.
                if origin != Origin::Destructor {
                    self.wake(key);
                }
                return;
            }
            self.update(key, |member| member.recall = Some(Recall::Sent));
            self.state.last_recall = Some(self.now);
            self.wake(key);
        }
    }

    fn wake(&mut self, key: Key) {
        self.wakeups.extend(self.state.members[key].waker.clone());
    }

    fn next_ticket(&mut self) -> u64 {
        self.state.last_ticket += 1;
        self.state.last_ticket
    }

    fn update(&mut self, key: Key, change: impl FnOnce(&mut Member)) {
        let ticket = self.next_ticket();
        let state = &mut *self.state;
        let member = &mut state.members[key];
        let (request, cost, used_at) = (member.request(), member.cost_to_recall(), member.used_at);
        state.sums.subtract(member);
        change(member);
        if member.urgency() != request.map(|request| request.urgency) {
            member.request_ticket = ticket;
        }
        state.sums.add(member);
        reorder(&mut state.requests, key, request, member.request());
        reorder(&mut state.recallable, key, cost, member.cost_to_recall());
        reorder(&mut state.recently_used, key, used_at, member.used_at);
    }
}

fn reorder<R: Ord>(set: &mut BTreeSet<(R, Key)>, key: Key, from: Option<R>, to: Option<R>) {
    if from != to {
        if let Some(from) = from {
            set.remove(&(from, key));
        }
        set.extend(to.map(|to| (to, key)));
    }
}
