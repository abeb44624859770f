//! The state behind `Queue` and `PriorityQueue`. A plain queue is a priority queue of one level.

use std::mem;
use std::ops::{Deref, DerefMut};
use std::task::Poll;

use super::PushError;
use super::buffer::Buffer;
use super::consumer::{Source, Supply};
use super::level::{Level, Load, Terms};
use super::sync::Mutex;
use super::turns::Turns;
use super::wait_list::{Sleeper, Ticket, WaitList, Wakeups};
#[cfg(feature = "metrics")]
use crate::series::{Publish, Series};

pub(super) struct Shared<T> {
    /// No item is dropped and no waker is woken under this lock, and no other lock is taken.
    /// The only user code that runs under it is `Clone`: a waker's, or an item's for a snapshot.
    state: Mutex<State<T>>,
    /// One for each level, if the queue has a name.
    #[cfg(feature = "metrics")]
    pub series: Vec<Series<super::Stats>>,
}

struct State<T> {
    /// Lowest priority first. Handles hold only indices that exist.
    levels: Box<[Level<T>]>,
    /// Consumers of any level. A push wakes these as well as the level's own: with one wake-up
    /// between the two lists, a woken consumer could take another level's item and strand this one.
    consumers: WaitList,
    turns: Turns,
    due: Wakeups,
}

impl<T> Shared<T> {
    pub fn new(levels: Box<[Level<T>]>, turns: Turns) -> Self {
        Self {
            state: Mutex::new(State {
                levels,
                consumers: WaitList::new(),
                turns,
                due: Wakeups::default(),
            }),
            #[cfg(feature = "metrics")]
            series: Vec::new(),
        }
    }

    fn locked<R>(&self, action: impl FnOnce(&mut State<T>) -> R) -> R {
        then_wake(self.state.lock(), action)
    }

    pub fn level<R>(
        &self,
        level: usize,
        action: impl FnOnce(&mut Level<T>, &mut Wakeups) -> R,
    ) -> R {
        self.locked(|state| action(&mut state.levels[level], &mut state.due))
    }

    /// Runs `action` on each level, lowest first, all at one instant.
    pub fn each_level<R>(
        &self,
        mut action: impl FnMut(&mut Level<T>, &mut Wakeups) -> R,
    ) -> Vec<R> {
        self.locked(|State { levels, due, .. }| {
            levels.iter_mut().map(|level| action(level, due)).collect()
        })
    }

    pub fn inspect<R>(&self, read: impl FnOnce(&[Level<T>]) -> R) -> R {
        read(&self.state.lock().levels)
    }

    #[inline]
    pub fn push<L: Load<T>>(
        &self,
        level: usize,
        value: L::Value,
        terms: Terms,
    ) -> Result<(), PushError<L::Value>> {
        let count = L::count(&value);
        let mut state = self.state.lock();
        let nobody_waits = state.consumers.is_empty();
        let target = &mut state.levels[level];
        if terms != Terms::Reserved && nobody_waits && target.only_has_to_store(count) {
            L::store(value, &mut target.buffer);
            return Ok(());
        }
        let evicted = then_wake(state, move |state| {
            let evicted = state.levels[level].push::<L>(value, terms, &mut state.due)?;
            state.consumers.wake(count, &mut state.due);
            Ok(evicted)
        });
        evicted.map(drop)
    }

    #[inline]
    fn pop(&self, scope: Scope) -> Option<T> {
        let mut state = self.state.lock();
        let level = state.next_level(scope)?;
        let source = &mut state.levels[level];
        if !source.has_producers() {
            return source.buffer.pop();
        }
        then_wake(state, move |state| state.pop_from(level))
    }

    pub fn close(&self, scope: Scope) {
        self.locked(|state| {
            let State { levels, due, .. } = state;
            let range = scope.range(levels.len());
            levels[range].iter_mut().for_each(|level| level.close(due));
            if levels.iter().all(Level::is_closed) {
                state.consumers.wake_all(due);
            }
        });
    }
}

/// Runs `action`, unlocks, and wakes whoever it made due.
///
/// Out of line, so that the usual push or pop, which wakes nobody, is small enough to inline.
#[inline(never)]
fn then_wake<T, R>(
    mut state: impl DerefMut<Target = State<T>>,
    action: impl FnOnce(&mut State<T>) -> R,
) -> R {
    let outcome = action(&mut state);
    if state.due.is_pending() {
        let due = mem::take(&mut state.due);
        drop(state);
        due.deliver();
    }
    outcome
}

impl<T> State<T> {
    #[inline]
    fn next_level(&mut self, scope: Scope) -> Option<usize> {
        match scope {
            Scope::Level(level) => Some(level),
            Scope::All => self.turns.next(&self.levels),
        }
    }

    fn pop_from(&mut self, level: usize) -> Option<T> {
        self.levels[level].take(Buffer::pop, &mut self.due)
    }

    fn consumers(&mut self, scope: Scope) -> (&mut WaitList, &mut Wakeups) {
        match scope {
            Scope::Level(level) => (&mut self.levels[level].consumers, &mut self.due),
            Scope::All => (&mut self.consumers, &mut self.due),
        }
    }
}

/// The levels that a handle covers.
#[derive(Clone, Copy)]
pub(super) enum Scope {
    Level(usize),
    All,
}

impl Scope {
    fn range(self, levels: usize) -> std::ops::Range<usize> {
        match self {
            Self::Level(level) => level..level + 1,
            Self::All => 0..levels,
        }
    }
}

/// The consuming end of a queue, over a borrowed or an owned [`Shared`].
pub(super) struct Outlet<P> {
    pub shared: P,
    pub scope: Scope,
}

impl<T, P: Deref<Target = Shared<T>>> Source for Outlet<P> {
    type Item = T;

    #[inline]
    fn take(&self) -> Option<T> {
        self.shared.pop(self.scope)
    }

    fn take_batch(&self, limit: usize) -> Vec<T> {
        self.shared.locked(|state| match self.scope {
            Scope::Level(level) => {
                state.levels[level].take(|buffer| buffer.pop_batch(limit), &mut state.due)
            }
            Scope::All => std::iter::from_fn(|| {
                let level = state.next_level(Scope::All)?;
                state.pop_from(level)
            })
            .take(limit)
            .collect(),
        })
    }

    fn poll_supply(&self, ticket: &mut Option<Ticket>, sleeper: Sleeper<'_>) -> Poll<Supply> {
        self.shared.locked(|state| {
            let levels = &state.levels[self.scope.range(state.levels.len())];
            let supply = Supply::of(
                levels.iter().any(Level::has_items),
                levels.iter().all(Level::is_closed),
            );
            let (consumers, due) = state.consumers(self.scope);
            consumers.stay_while_pending(&supply, ticket, sleeper, due);
            supply
        })
    }

    fn give_up(&self, ticket: Ticket) {
        self.shared.locked(|state| {
            let (consumers, due) = state.consumers(self.scope);
            consumers.give_up(ticket, due);
        });
    }
}

#[cfg(feature = "metrics")]
impl<T> Publish for Shared<T> {
    fn publish(&self) {
        for (level, series) in self.series.iter().enumerate() {
            series.publish(|| self.inspect(|levels| levels[level].buffer.stats()));
        }
    }
}

#[cfg(feature = "metrics")]
impl<T> Drop for Shared<T> {
    fn drop(&mut self) {
        self.publish();
    }
}
