//! The state that the handles of one queue share, and its lock.

use std::ops::{Deref, DerefMut, Range};
use std::task::Poll;

use super::buffer::{Buffer, Items};
use super::level::{Level, PushMode};
use super::scheduler::Scheduler;
use crate::queue::consumer::{Source, readiness};
use crate::queue::error::{PopError, PushError};
use crate::queue::wait_list::{WaitList, Waiter, WaiterId};
use crate::sync::{SpinLock, Wakeups};
#[cfg(feature = "metrics")]
use crate::{queue::Stats, series::Publish, series::Series};

pub(super) struct Shared<T> {
    /// No item is dropped and no waker is woken under this lock, and no other lock is taken.
    /// The only user code that runs under it is `Clone`: a waker's, or an item's for a snapshot.
    state: SpinLock<State<T>>,
    /// One for each level, if the queue has a name.
    #[cfg(feature = "metrics")]
    series: Vec<Series<Stats>>,
}

struct State<T> {
    /// Lowest priority first. Handles hold only indices that exist.
    levels: Box<[Level<T>]>,
    /// Consumers of any level. A push wakes one of these and also one of the level's own, because
    /// this one may take another level's item instead.
    consumers: WaitList,
    scheduler: Scheduler,
}

impl<T> Shared<T> {
    pub fn new(levels: Box<[Level<T>]>, scheduler: Scheduler) -> Self {
        Self {
            state: SpinLock::new(State {
                levels,
                consumers: WaitList::new(),
                scheduler,
            }),
            #[cfg(feature = "metrics")]
            series: Vec::new(),
        }
    }

    #[cfg(feature = "metrics")]
    pub fn with_series(mut self, series: Vec<Series<Stats>>) -> Self {
        self.series = series;
        self
    }

    pub fn inspect<R>(&self, read: impl FnOnce(&[Level<T>]) -> R) -> R {
        read(&self.state.lock().levels)
    }

    pub fn with_level<R>(
        &self,
        level: usize,
        action: impl FnOnce(&mut Level<T>, &mut Wakeups) -> R,
    ) -> R {
        self.locked(|state, wakeups| action(&mut state.levels[level], wakeups))
    }

    /// Always inlined, as is `pop`: the usual case is so short that a call would add much to it.
    #[inline(always)]
    pub fn push<I: Items<T>>(
        &self,
        level: usize,
        value: I::Value,
        mode: PushMode,
    ) -> Result<(), PushError<I::Value>> {
        let count = I::count(&value);
        let mut state = self.state.lock();
        let nobody_waits = state.consumers.is_empty();
        let target = &mut state.levels[level];
        if mode != PushMode::Reserved && nobody_waits && target.can_push_fast(count) {
            target.push_fast::<I>(value);
            self.state.count_step();
            return Ok(());
        }
        let evicted = with_wakeups(state, move |state, wakeups| {
            let evicted = state.levels[level].push::<I>(value, mode, wakeups)?;
            state.consumers.wake(count, wakeups);
            Ok(evicted)
        })?;
        drop(evicted);
        Ok(())
    }

    #[inline(always)]
    fn pop(&self, scope: Scope) -> Option<T> {
        let mut state = self.state.lock();
        let level = state.next_level(scope)?;
        let source = &mut state.levels[level];
        if !source.has_producers() {
            return source.pop_fast().inspect(|_| self.state.count_step());
        }
        with_wakeups(state, move |state, wakeups| {
            state.levels[level].take(Buffer::pop, wakeups)
        })
    }

    pub fn clear(&self, scope: Scope) {
        let evicted: Vec<_> = self.locked(|state, wakeups| {
            let range = scope.range(&state.levels);
            let clear = |level: &mut Level<T>| level.take(Buffer::evict_all, wakeups);
            state.levels[range].iter_mut().map(clear).collect()
        });
        drop(evicted);
    }

    pub fn close(&self, scope: Scope) {
        self.locked(|state, wakeups| {
            for level in scope.range(&state.levels) {
                state.levels[level].close(wakeups);
            }
            if state.levels.iter().all(Level::is_closed) {
                state.consumers.wake_all(wakeups);
            }
        });
    }

    fn locked<R>(&self, action: impl FnOnce(&mut State<T>, &mut Wakeups) -> R) -> R {
        with_wakeups(self.state.lock(), action)
    }
}

/// Runs `action`, unlocks, and then delivers the wake-ups.
///
/// Out of line, so that the usual push or pop, which wakes nobody, is small enough to inline.
#[inline(never)]
fn with_wakeups<T, R>(
    guard: impl DerefMut<Target = State<T>>,
    action: impl FnOnce(&mut State<T>, &mut Wakeups) -> R,
) -> R {
    let mut wakeups = Wakeups::default();
    // Declared second, so dropped first.
    let mut state = guard;
    action(&mut state, &mut wakeups)
}

impl<T> State<T> {
    #[inline]
    fn next_level(&mut self, scope: Scope) -> Option<usize> {
        match scope {
            Scope::Level(level) => Some(level),
            Scope::All => self.scheduler.next(&self.levels),
        }
    }

    fn consumers(&mut self, scope: Scope) -> &mut WaitList {
        match scope {
            Scope::Level(level) => self.levels[level].consumers(),
            Scope::All => &mut self.consumers,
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
    fn range<T>(self, levels: &[Level<T>]) -> Range<usize> {
        match self {
            Self::Level(level) => level..level + 1,
            Self::All => 0..levels.len(),
        }
    }
}

/// The consuming end of a queue, over a borrowed or an owned [`Shared`].
pub(super) struct Receiver<P>(pub P, pub Scope);

impl<T, P: Deref<Target = Shared<T>>> Source for Receiver<P> {
    type Item = T;

    #[inline]
    fn take(&self) -> Option<T> {
        let Self(shared, scope) = self;
        shared.pop(*scope)
    }

    fn take_batch(&self, limit: usize) -> Vec<T> {
        let Self(shared, scope) = self;
        shared.locked(|state, wakeups| {
            if let Scope::Level(level) = *scope {
                return state.levels[level].take(|buffer| buffer.pop_batch(limit), wakeups);
            }
            let next = || {
                let level = state.next_level(Scope::All)?;
                state.levels[level].take(Buffer::pop, wakeups)
            };
            std::iter::from_fn(next).take(limit).collect()
        })
    }

    fn poll_ready(&self, id: &mut Option<WaiterId>, waiter: Waiter) -> Poll<Result<(), PopError>> {
        let Self(shared, scope) = self;
        shared.locked(|state, wakeups| {
            let levels = &state.levels[scope.range(&state.levels)];
            let has_items = levels.iter().any(Level::has_items);
            let poll = readiness(has_items, levels.iter().all(Level::is_closed));
            let consumers = state.consumers(*scope);
            consumers.wait_if_pending(poll, id, waiter, wakeups)
        })
    }

    fn cancel(&self, id: WaiterId) {
        let Self(shared, scope) = self;
        shared.locked(|state, wakeups| state.consumers(*scope).cancel(id, wakeups));
    }
}

#[cfg(feature = "metrics")]
impl<T> Publish for Shared<T> {
    fn publish(&self) {
        for (level, series) in self.series.iter().enumerate() {
            series.publish(|| self.inspect(|levels| levels[level].buffer().stats()));
        }
    }
}

#[cfg(feature = "metrics")]
impl<T> Drop for Shared<T> {
    fn drop(&mut self) {
        self.publish();
    }
}
