//! Decides whom [`shed_after`](crate::Builder::shed_after) refuses.
//!
//! This is CoDel: a burst makes callers wait for a while, but only an overload keeps the first
//! waiter overdue. Waiters are told apart by their tickets, so that they need to record nothing.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use crate::scale::Sample;

/// The first waiter must be overdue for two of these in a row before anybody is refused, and one
/// with nobody overdue ends the shedding.
const INTERVAL: Duration = Duration::from_millis(500);
/// A queue that gets fewer arrivals than this for each lease that ends is draining by itself.
const DRAINING: f64 = 0.9;
/// Waits are measured to one part in this many of the limit.
const PRECISION: u32 = 16;

pub(super) struct Shedder {
    limit: Duration,
    /// By each of these times, the callers with lower tickets had arrived.
    arrivals: VecDeque<(Duration, u64)>,
    /// Lower tickets have waited for longer than the limit.
    overdue_below: u64,
    /// The most items that the pool has had since the wait queue was last short.
    largest_size: usize,
    state: State,
}

#[derive(Clone, Copy)]
enum State {
    Idle,
    /// The first waiter has been overdue throughout the interval that began with `since`.
    Watching {
        since: Sample,
        is_first: bool,
    },
    Shedding {
        last_overdue: Duration,
    },
}

/// What the supervisor knows in a round, beside the sample.
pub(super) struct Round {
    /// From the first waiter's ticket to the next to be given out.
    pub tickets: Range<u64>,
    pub target: usize,
    /// Whether the sizing policy would raise the target for callers who keep waiting.
    pub can_raise_target: bool,
}

impl Shedder {
    pub fn new(limit: Duration) -> Self {
        Self {
            limit,
            arrivals: VecDeque::new(),
            overdue_below: 0,
            largest_size: 0,
            state: State::Idle,
        }
    }

    pub fn is_shedding(&self) -> bool {
        matches!(self.state, State::Shedding { .. })
    }

    /// How soon it wants another sample.
    pub fn pace(&self) -> Option<Duration> {
        (self.is_shedding() || !self.arrivals.is_empty()).then(|| self.precision())
    }

    /// Returns the ticket below which waiters are to be refused, if any are.
    pub fn observe(&mut self, sample: &Sample, round: Round) -> Option<u64> {
        self.record_arrivals(sample.now, &round.tickets);
        self.largest_size = match self.state {
            State::Idle => sample.size,
            _ => self.largest_size.max(sample.size),
        };
        // Replacing a broken item is not growth, or a pool that often has to would never shed.
        let is_growing = sample.can_grow && self.largest_size < round.target;
        // With no item in use the backend is down, and a timeout will name the cause.
        let is_overdue = round.tickets.start < self.overdue_below && sample.in_use > 0;
        let can_grow = is_growing || (sample.can_grow && round.can_raise_target);

        let watch = |is_first| State::Watching {
            since: *sample,
            is_first,
        };
        let shed = State::Shedding {
            last_overdue: sample.now,
        };
        self.state = match self.state {
            State::Shedding { .. } if is_overdue && !is_growing => shed,
            State::Shedding { last_overdue } if sample.now < last_overdue + INTERVAL => self.state,
            _ if !is_overdue || can_grow => State::Idle,
            State::Idle | State::Shedding { .. } => watch(true),
            State::Watching { since, .. } if sample.now < since.now + INTERVAL => self.state,
            State::Watching { since, is_first } if is_first || is_draining(&since, sample) => {
                watch(false)
            }
            State::Watching { .. } => shed,
        };
        (self.is_shedding() && is_overdue && !is_growing).then_some(self.overdue_below)
    }

    fn record_arrivals(&mut self, now: Duration, tickets: &Range<u64>) {
        if tickets.is_empty() {
            self.arrivals.clear();
            return;
        }
        let last = self.arrivals.back().map(|&(at, _)| at);
        if last.is_none_or(|at| now >= at + self.precision()) {
            self.arrivals.push_back((now, tickets.end));
        }
        while let Some(&(at, ticket)) = self.arrivals.front()
            && now.saturating_sub(at) >= self.limit
        {
            self.overdue_below = ticket;
            self.arrivals.pop_front();
        }
    }

    fn precision(&self) -> Duration {
        (self.limit / PRECISION).max(Duration::from_micros(500))
    }
}

fn is_draining(since: &Sample, now: &Sample) -> bool {
    let arrived = now.arrivals.saturating_sub(since.arrivals);
    let served = now.completions.saturating_sub(since.completions);
    arrived as f64 <= DRAINING * served as f64
}
