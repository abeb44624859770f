//! What building, pushing and popping can fail with.

use std::collections::TryReserveError;
use std::fmt;

use thiserror::Error;

/// A refused push. It holds the item, or the whole batch, and never prints it.
///
/// ```
/// use ringpool::queue::{LockFreeQueue, PushError};
///
/// let queue = LockFreeQueue::bounded(0);
/// assert_eq!(queue.try_push("mine"), Err(PushError::Full("mine")));
/// ```
#[derive(Clone, Copy, PartialEq, Eq, Error)]
#[non_exhaustive]
pub enum PushError<T> {
    /// There is no room, and the call was one that does not wait.
    #[error("the queue is full")]
    Full(T),
    /// No room came free in time.
    #[error("timed out waiting for room in the queue")]
    Timeout(T),
    /// The queue takes no more items.
    #[error("the queue is closed")]
    Closed(T),
    /// The batch would not fit even if the queue were empty.
    #[error("the batch is larger than the queue's max_capacity of {max_capacity}")]
    #[non_exhaustive]
    TooLarge {
        /// The batch.
        item: T,
        /// The most that the queue can hold.
        max_capacity: usize,
    },
    /// The priority queue has no such level.
    #[error("there is no level {level}: the queue's levels are 0 to {highest}")]
    #[non_exhaustive]
    NoSuchLevel {
        /// The item or the batch.
        item: T,
        /// The level that was asked for.
        level: usize,
        /// The queue's highest level.
        highest: usize,
    },
}

impl<T> PushError<T> {
    /// Takes back what was pushed.
    ///
    /// ```
    /// assert_eq!(ringpool::queue::PushError::Closed(7).into_inner(), 7);
    /// ```
    pub fn into_inner(self) -> T {
        match self {
            Self::Full(item)
            | Self::Timeout(item)
            | Self::Closed(item)
            | Self::TooLarge { item, .. }
            | Self::NoSuchLevel { item, .. } => item,
        }
    }

    /// Whether the same push could succeed later.
    ///
    /// ```
    /// use ringpool::queue::PushError;
    ///
    /// assert!(PushError::Full(7).is_retriable());
    /// assert!(!PushError::Closed(7).is_retriable());
    /// ```
    pub fn is_retriable(&self) -> bool {
        matches!(self, Self::Full(_) | Self::Timeout(_))
    }
}

impl<T> fmt::Debug for PushError<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "PushError({self})")
    }
}

/// Why a pop with a timeout came back with nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Error)]
#[non_exhaustive]
pub enum PopError {
    /// No item arrived in time.
    #[error("timed out waiting for an item")]
    Timeout,
    /// The queue is closed and empty, so no item ever will.
    #[error("the queue is closed and empty")]
    Closed,
}

/// A setting that a queue cannot be built with. The text names it, its value and the rule.
///
/// ```
/// use ringpool::queue::Queue;
///
/// let error = Queue::<u8>::builder().max_capacity(0).build().unwrap_err();
/// assert_eq!(error.to_string(), "max_capacity is 0, but must be at least 1");
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Error)]
#[error("{setting} is {value}, but must {rule}")]
pub struct BuildError {
    setting: &'static str,
    value: String,
    rule: String,
    source: Option<TryReserveError>,
}

impl BuildError {
    pub(super) fn unless(
        holds: bool,
        setting: &'static str,
        value: impl fmt::Debug,
        rule: impl fmt::Display,
    ) -> Result<(), Self> {
        if holds {
            return Ok(());
        }
        Err(Self {
            setting,
            value: format!("{value:?}"),
            rule: rule.to_string(),
            source: None,
        })
    }

    pub(super) fn no_memory(
        setting: &'static str,
        capacity: usize,
        source: TryReserveError,
    ) -> Self {
        Self {
            setting,
            value: capacity.to_string(),
            rule: "fit in memory".to_owned(),
            source: Some(source),
        }
    }
}
