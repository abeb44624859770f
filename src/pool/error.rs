//! The errors that a pool returns to its callers.

use std::error::Error;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io, iter};

use crate::budget::BudgetStatus;
use crate::observe::{Status, debug_as_display};

/// Why a pool could not be built.
#[derive(thiserror::Error)]
#[non_exhaustive]
pub enum BuildError {
    /// A setting breaks a rule.
    #[error("invalid pool setting: `{setting}` is {value}, but {rule}")]
    #[non_exhaustive]
    InvalidSetting {
        /// The builder method, or the key of the settings, that set it.
        setting: &'static str,
        /// What it was set to.
        value: String,
        /// What it must be.
        rule: String,
    },
    /// Nothing says where items come from.
    #[error("the pool has no source of items: call `factory` or `manager`")]
    NoSource,
    /// The background logger's thread could not be started.
    #[error("cannot start the thread for `background_logger`")]
    Logger(#[source] io::Error),
    /// The pool was built, but did not warm up.
    #[error(transparent)]
    Warmup(#[from] WarmupError),
}

/// Why an acquire failed.
#[derive(Clone)]
#[non_exhaustive]
pub enum AcquireError {
    /// No item came in time. While creation is failing, `source()` is the factory's error.
    #[non_exhaustive]
    Timeout {
        /// The pool's name.
        pool: Arc<str>,
        /// How long the caller waited.
        waited: Duration,
        /// The pool when the caller gave up.
        status: Box<Status>,
    },
    /// As many callers as [`max_waiters`](super::Builder::max_waiters) allows were waiting, or
    /// the caller waited for longer than [`shed_after`](super::Builder::shed_after) in an overload.
    #[non_exhaustive]
    Overloaded {
        /// The pool's name.
        pool: Arc<str>,
        /// The limit on waiting callers.
        max_waiters: usize,
        /// The limit on a wait, if that is the one that was reached.
        shed_after: Option<Duration>,
    },
    /// The pool is closed.
    #[non_exhaustive]
    Closed {
        /// The pool's name.
        pool: Arc<str>,
    },
    /// A keyed pool has its [`max_keys`](crate::KeyedBuilder::max_keys), and all are in use.
    #[non_exhaustive]
    TooManyKeys {
        /// The keyed pool's name.
        pool: Arc<str>,
        /// The limit that was reached.
        max_keys: usize,
    },
    /// A [`KeyedPool`](crate::KeyedPool) could not build the pool for the key.
    #[non_exhaustive]
    Build {
        /// The keyed pool's name.
        pool: Arc<str>,
        /// The closure's error or panic, or a [`BuildError`]. It is also the `source()`.
        cause: Arc<dyn Error + Send + Sync>,
    },
}

impl AcquireError {
    /// Whether no item came in time.
    pub fn is_timeout(&self) -> bool {
        matches!(self, Self::Timeout { .. })
    }

    /// Whether the caller was refused because the pool has more callers, or keys, than it can serve.
    pub fn is_overloaded(&self) -> bool {
        matches!(self, Self::Overloaded { .. } | Self::TooManyKeys { .. })
    }

    /// Whether the pool is closed.
    pub fn is_closed(&self) -> bool {
        matches!(self, Self::Closed { .. })
    }
}

impl fmt::Display for AcquireError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Timeout {
                pool,
                waited,
                status,
            } => {
                let Status {
                    size,
                    max_capacity,
                    in_use,
                    idle,
                    waiting,
                    ..
                } = **status;
                let waited = Duration::new(waited.as_secs(), waited.subsec_millis() * 1_000_000);
                write!(
                    f,
                    "pool {pool:?} timed out after {waited:?} waiting for an item (size {size} \
                     of max {max_capacity}, {in_use} in use, {idle} idle, {waiting} waiting)"
                )?;
                write_obstacle(f, status)
            }
            Self::Overloaded {
                pool,
                shed_after: Some(limit),
                ..
            } => {
                write!(
                    f,
                    "pool {pool:?} is overloaded: no item came within `shed_after` ({limit:?})"
                )
            }
            Self::Overloaded {
                pool, max_waiters, ..
            } => {
                write!(
                    f,
                    "pool {pool:?} is overloaded: `max_waiters` ({max_waiters}) are waiting"
                )
            }
            Self::Closed { pool } => write!(f, "pool {pool:?} is closed"),
            Self::TooManyKeys { pool, max_keys } => {
                write!(
                    f,
                    "pool {pool:?} has no room for a new key: `max_keys` ({max_keys}) are in use"
                )
            }
            Self::Build { pool, .. } => {
                write!(f, "pool {pool:?} cannot build a pool for this key")?;
                // A cause is likely to quote the key, which may come from a request.
                iter::successors(self.source(), |&cause| cause.source())
                    .try_for_each(|cause| write!(f, ": {}", escape_controls(&cause.to_string())))
            }
        }
    }
}

impl Error for AcquireError {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        match self {
            Self::Timeout { status, .. } => status.creation_error.as_ref()?.source(),
            Self::Build { cause, .. } => Some(&**cause),
            Self::Overloaded { .. } | Self::Closed { .. } | Self::TooManyKeys { .. } => None,
        }
    }
}

/// Why a pool did not warm up.
#[derive(Clone)]
#[non_exhaustive]
pub enum WarmupError {
    /// The pool did not fill in time. If creation was failing, `source()` is the factory's error.
    #[non_exhaustive]
    Timeout {
        /// The pool's name.
        pool: Arc<str>,
        /// How long it was given.
        waited: Duration,
        /// The pool when the time was up.
        status: Box<Status>,
    },
    /// Three creates in a row failed with an error that the manager calls
    /// [permanent](super::Manager::is_permanent). The last is the `source()`.
    #[non_exhaustive]
    Refused {
        /// The pool's name.
        pool: Arc<str>,
        /// The pool when the warm-up gave up.
        status: Box<Status>,
    },
    /// The pool is closed.
    #[non_exhaustive]
    Closed {
        /// The pool's name.
        pool: Arc<str>,
    },
}

impl fmt::Display for WarmupError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Timeout {
                pool,
                waited,
                status,
            } => {
                let (size, initial) = (status.size, status.initial_capacity);
                write!(
                    f,
                    "pool {pool:?} timed out warming up: {size} of {initial} items after {waited:?}"
                )?;
                write_obstacle(f, status)
            }
            Self::Refused { pool, status } => {
                write!(
                    f,
                    "pool {pool:?} gave up warming up, as retrying will not help"
                )?;
                write_obstacle(f, status)
            }
            Self::Closed { pool } => write!(f, "pool {pool:?} is closed, so cannot warm up"),
        }
    }
}

impl Error for WarmupError {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        match self {
            Self::Timeout { status, .. } | Self::Refused { status, .. } => {
                status.creation_error.as_ref()?.source()
            }
            Self::Closed { .. } => None,
        }
    }
}

debug_as_display!(AcquireError, WarmupError);

impl fmt::Debug for BuildError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Logger(cause) => write!(f, "{self}: {cause}"),
            _ => write!(f, "{self}"),
        }
    }
}

fn escape_controls(text: &str) -> String {
    let escape = |c: char| match c.is_control() {
        true => c.escape_debug().to_string(),
        false => c.to_string(),
    };
    text.chars().map(escape).collect()
}

/// The cause is repeated in the text because many programs log nothing else.
fn write_obstacle(f: &mut fmt::Formatter<'_>, status: &Status) -> fmt::Result {
    if let Some(budget) = status.budget.as_ref().filter(|_| status.waits_for_budget) {
        write_budget(f, budget)?;
    }
    if let Some(reason) = &status.backpressure {
        write!(f, "; the backend asks to hold off: {reason}")?;
    }
    status
        .creation_error
        .as_ref()
        .map_or(Ok(()), |failure| write!(f, "; {failure}"))
}

fn write_budget(f: &mut fmt::Formatter<'_>, budget: &BudgetStatus) -> fmt::Result {
    let (name, in_use, limit) = (&budget.name, budget.in_use, budget.limit);
    write!(
        f,
        "; budget {name:?} has no room: {in_use} of {limit} in use"
    )?;
    if limit < budget.total {
        write!(f, ", as this process's share of {}", budget.total)?;
    }
    (budget.store_error.as_ref()).map_or(Ok(()), |error| write!(f, ": {error}"))
}
