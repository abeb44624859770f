//! The wait line: first come, first served, and anyone can leave in constant time.

use std::mem;
use std::num::NonZero;
use std::task::Waker;

use slab::Slab;
use tokio::time::Instant;

/// Room for this many is kept in a list that has emptied.
pub(super) const KEPT_ROOM: usize = 256;

/// A waiter's claim on its place. It is not `Clone`, so a place is vacated exactly once.
#[must_use = "a place that is never vacated leaks, along with any item handed to it"]
pub(in crate::pool) struct Place(Key);

/// A node's index in the slab. It is small so that a node fits one cache line.
#[derive(Clone, Copy, PartialEq)]
struct Key(NonZero<u32>);

impl Key {
    /// Memory runs out long before four billion callers wait.
    fn new(index: usize) -> Self {
        Self(NonZero::<u32>::MIN.saturating_add(index as u32))
    }

    fn index(self) -> usize {
        self.0.get() as usize - 1
    }
}

/// A position in the order of arrival.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::pool) struct Turn(u64);

/// When a waiter gives up.
#[derive(Clone, Copy)]
pub(in crate::pool) enum Expiry {
    /// Never, or by a timer of its own.
    Unwatched(Option<Instant>),
    /// After the pool's usual timeout, so no sooner than anyone ahead who has this kind.
    InTurn(Instant),
    /// At a time unrelated to its turn.
    OutOfTurn(Instant),
}

/// How a wait ended.
pub(in crate::pool) enum Outcome<G> {
    Granted(G),
    TimedOut,
    Closed,
}

/// A list linked through a slab. A waiter is unlinked when its wait ends, but keeps its node until
/// it has collected the outcome.
pub(super) struct Line<G> {
    nodes: Slab<Node<G>>,
    front: Option<Key>,
    back: Option<Key>,
    len: usize,
    next_turn: Turn,
    /// Linked waiters with [`Expiry::Unwatched`].
    unwatched: usize,
    /// Linked waiters with [`Expiry::OutOfTurn`].
    out_of_turn: usize,
    /// Grants that their waiters have yet to collect.
    uncollected: usize,
    /// Waiters who have ever timed out or left.
    gave_up: u64,
}

#[repr(align(64))]
struct Node<G> {
    /// Not kept up for the front node, which spares each hand-over a cache miss.
    ahead: Option<Key>,
    behind: Option<Key>,
    turn: Turn,
    expiry: Expiry,
    stage: Stage<G>,
}

enum Stage<G> {
    Waiting(Waker),
    Ended(Outcome<G>),
}

impl<G> Line<G> {
    pub fn new() -> Self {
        Self {
            nodes: Slab::new(),
            front: None,
            back: None,
            len: 0,
            next_turn: Turn::default(),
            unwatched: 0,
            out_of_turn: 0,
            uncollected: 0,
            gave_up: 0,
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn uncollected(&self) -> usize {
        self.uncollected
    }

    /// The turn that the next newcomer will get.
    pub fn next_turn(&self) -> Turn {
        self.next_turn
    }

    /// How many have ever joined.
    pub fn arrivals(&self) -> u64 {
        self.next_turn.0
    }

    pub fn gave_up(&self) -> u64 {
        self.gave_up
    }

    pub fn first_deadline(&self) -> Option<Instant> {
        match self.nodes[self.front?.index()].expiry {
            Expiry::Unwatched(due) => due,
            Expiry::InTurn(due) | Expiry::OutOfTurn(due) => Some(due),
        }
    }

    pub fn front_turn(&self) -> Option<Turn> {
        self.front.map(|key| self.nodes[key.index()].turn)
    }

    /// Adds a newcomer at the back, or puts a caller who has had a `turn` back where that was.
    #[inline]
    pub fn join(&mut self, turn: Option<Turn>, expiry: Expiry, waker: Waker) -> (Place, Turn) {
        let (turn, behind) = match turn {
            Some(turn) => (
                turn,
                self.keys().find(|&key| self.nodes[key.index()].turn > turn),
            ),
            None => {
                let following = Turn(self.next_turn.0 + 1);
                (mem::replace(&mut self.next_turn, following), None)
            }
        };
        let ahead = behind.map_or(self.back, |key| self.ahead_of(key));
        let key = Key::new(self.nodes.insert(Node {
            ahead,
            behind,
            turn,
            expiry,
            stage: Stage::Waiting(waker),
        }));
        self.link(ahead, Some(key));
        self.link(Some(key), behind);
        self.len += 1;
        self.unwatched += usize::from(matches!(expiry, Expiry::Unwatched(_)));
        self.out_of_turn += usize::from(matches!(expiry, Expiry::OutOfTurn(_)));
        (Place(key), turn)
    }

    /// Ends the first waiter's wait, or hands `outcome` back if nobody waits.
    #[inline]
    pub fn end_front(&mut self, outcome: Outcome<G>) -> Result<Option<Waker>, Outcome<G>> {
        match self.front {
            Some(key) => Ok(self.end(key, outcome)),
            None => Err(outcome),
        }
    }

    /// The waker of a waiter whose wait has not ended.
    #[inline]
    pub fn waker_mut(&mut self, place: &Place) -> Option<&mut Waker> {
        match &mut self.nodes[place.0.index()].stage {
            Stage::Waiting(waker) => Some(waker),
            Stage::Ended(_) => None,
        }
    }

    /// Gives up a place, for the outcome of its wait or else the waker that it no longer needs.
    #[inline]
    pub fn vacate(&mut self, place: Place) -> Result<Outcome<G>, Waker> {
        if self.waker_mut(&place).is_some() {
            self.unlink(place.0);
            self.gave_up += 1;
        }
        match self.nodes.remove(place.0.index()).stage {
            Stage::Ended(outcome) => {
                self.uncollected -= usize::from(matches!(outcome, Outcome::Granted(_)));
                Ok(outcome)
            }
            Stage::Waiting(waker) => Err(waker),
        }
    }

    /// Times out the waiters who are due, and returns when the next one is.
    pub fn expire(&mut self, now: Instant, woken: &mut impl Extend<Waker>) -> Option<Instant> {
        let mut next_due = None;
        let mut cursor = self.front;
        while let Some(key) = cursor
            && self.unwatched < self.len
        {
            let Node { behind, expiry, .. } = self.nodes[key.index()];
            cursor = behind;
            let (Expiry::InTurn(due) | Expiry::OutOfTurn(due)) = expiry else {
                continue;
            };
            if due <= now {
                self.gave_up += 1;
                woken.extend(self.end(key, Outcome::TimedOut));
                continue;
            }
            next_due = Some(next_due.map_or(due, |sooner| due.min(sooner)));
            if self.out_of_turn == 0 {
                break;
            }
        }
        next_due
    }

    pub fn wakers(&self) -> impl Iterator<Item = Waker> {
        self.nodes.iter().filter_map(|(_, node)| match &node.stage {
            Stage::Waiting(waker) => Some(waker.clone()),
            Stage::Ended(_) => None,
        })
    }

    /// Gives back the memory of a crowd that has gone.
    pub fn trim(&mut self) {
        if self.nodes.is_empty() && self.nodes.capacity() > KEPT_ROOM {
            self.nodes = Slab::new();
        }
    }

    fn keys(&self) -> impl Iterator<Item = Key> {
        std::iter::successors(self.front, |&key| self.nodes[key.index()].behind)
    }

    #[inline]
    fn end(&mut self, key: Key, outcome: Outcome<G>) -> Option<Waker> {
        self.unlink(key);
        self.uncollected += usize::from(matches!(outcome, Outcome::Granted(_)));
        let node = &mut self.nodes[key.index()];
        match mem::replace(&mut node.stage, Stage::Ended(outcome)) {
            Stage::Waiting(waker) => Some(waker),
            Stage::Ended(_) => None,
        }
    }

    #[inline]
    fn unlink(&mut self, key: Key) {
        let node = &self.nodes[key.index()];
        self.unwatched -= usize::from(matches!(node.expiry, Expiry::Unwatched(_)));
        self.out_of_turn -= usize::from(matches!(node.expiry, Expiry::OutOfTurn(_)));
        self.len -= 1;
        self.link(self.ahead_of(key), node.behind);
    }

    #[inline]
    fn ahead_of(&self, key: Key) -> Option<Key> {
        self.nodes[key.index()]
            .ahead
            .filter(|_| self.front != Some(key))
    }

    /// Makes two nodes neighbours; `None` stands for that end of the line.
    #[inline]
    fn link(&mut self, ahead: Option<Key>, behind: Option<Key>) {
        match ahead {
            Some(key) => self.nodes[key.index()].behind = behind,
            None => self.front = behind,
        }
        match behind {
            Some(_) if ahead.is_none() => {}
            Some(key) => self.nodes[key.index()].ahead = ahead,
            None => self.back = ahead,
        }
    }
}
