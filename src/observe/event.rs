//! Things that happen to a pool.

use std::fmt;
use std::panic::Location;
use std::time::{Duration, SystemTime};

use crate::scale::Reason;

/// Something that happened to a pool, as given to [`on_event`](crate::Builder::on_event).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Event {
    /// An item was created.
    #[non_exhaustive]
    Created {
        /// How long that took.
        took: Duration,
    },
    /// An item was destroyed.
    #[non_exhaustive]
    Destroyed {
        /// Why it had to go.
        reason: Retirement,
    },
    /// The pool has a new target size.
    TargetChanged(TargetChange),
    /// The pool has reached its initial capacity for the first time.
    Warm,
    /// Creation works again.
    #[non_exhaustive]
    Recovered {
        /// How many creates had failed.
        failures: u64,
    },
    /// The backend asked its clients to hold off.
    #[non_exhaustive]
    BackpressureBegan {
        /// What [`Manager::backpressure`](crate::Manager::backpressure) said.
        reason: String,
    },
    /// The backend takes work again.
    BackpressureEnded,
    /// Acquires have failed since the last such event. An open pool sends at most one a second.
    #[non_exhaustive]
    AcquiresFailed {
        /// How many timed out.
        timeouts: u64,
        /// How many were refused by `max_waiters` or `shed_after`.
        overloads: u64,
    },
    /// A lease has been out for longer than [`leak_warning`](crate::Builder::leak_warning).
    #[non_exhaustive]
    LeakSuspected {
        /// The call that acquired it.
        acquired_at: &'static Location<'static>,
        /// How long it has been out.
        held: Duration,
    },
    /// The pool is closed, and every item is gone.
    Closed,
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Created { took } => write!(f, "created an item in {took:.1?}"),
            Self::Destroyed { reason } => write!(f, "destroyed an item: {reason}"),
            Self::TargetChanged(change) => change.fmt(f),
            Self::Warm => f.write_str("warmed up"),
            Self::Recovered { failures } => {
                write!(f, "creation works again after {failures} failures")
            }
            Self::BackpressureBegan { reason } => {
                write!(f, "the backend asks to hold off: {reason}")
            }
            Self::BackpressureEnded => f.write_str("the backend takes work again"),
            Self::AcquiresFailed {
                timeouts,
                overloads,
            } => write!(
                f,
                "acquires failed: {timeouts} timed out, {overloads} overloaded"
            ),
            Self::LeakSuspected { acquired_at, held } => {
                write!(
                    f,
                    "possible leak: a lease from {acquired_at} has been out for {held:.1?}"
                )
            }
            Self::Closed => f.write_str("closed"),
        }
    }
}

/// A change of a pool's target size.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct TargetChange {
    /// The target before.
    pub from: usize,
    /// The target after.
    pub to: usize,
    /// Why it changed.
    pub reason: Reason,
    /// When it changed.
    pub at: SystemTime,
}

impl fmt::Display for TargetChange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "target {} -> {}: {}", self.from, self.to, self.reason)
    }
}

/// Why an item was destroyed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Retirement {
    /// The pool shrank.
    Surplus,
    /// It reached its lifetime.
    Expired,
    /// It was invalidated, alone or with all the others.
    Invalidated,
    /// Its manager called it broken.
    Broken,
    /// It failed a check, a heartbeat or a reset.
    Unhealthy,
    /// A check, a heartbeat or a reset of it timed out.
    Unresponsive,
    /// Its borrower or its manager panicked while using it.
    Panicked,
    /// The pool closed.
    PoolClosed,
}

impl fmt::Display for Retirement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Surplus => "surplus",
            Self::Expired => "expired",
            Self::Invalidated => "invalidated",
            Self::Broken => "broken",
            Self::Unhealthy => "unhealthy",
            Self::Unresponsive => "unresponsive",
            Self::Panicked => "in use during a panic",
            Self::PoolClosed => "the pool closed",
        })
    }
}
