//! Errors that the pool meets in the background, where there is no caller to return them to.

use std::error::Error;
use std::fmt;
use std::sync::Arc;

type Cause = dyn Error + Send + Sync;

/// Background work that failed, as given to [`on_error`](crate::Builder::on_error).
///
/// Its text includes the whole chain of causes, and its `source()` is the manager's own error.
#[derive(Clone)]
pub struct Failure {
    operation: Operation,
    cause: Arc<Cause>,
}

/// A kind of work that a pool does on its items.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Operation {
    /// The factory, or [`Manager::create`](crate::Manager::create).
    Create,
    /// [`Manager::check`](crate::Manager::check).
    Check,
    /// The [`heartbeat`](crate::Builder::heartbeat) closure.
    Heartbeat,
    /// [`Manager::reset`](crate::Manager::reset).
    Reset,
    /// [`Manager::destroy`](crate::Manager::destroy), or the item's destructor.
    Destroy,
}

impl Failure {
    pub(crate) fn new(operation: Operation, cause: impl Into<Box<Cause>>) -> Self {
        let cause = Arc::from(cause.into());
        Self { operation, cause }
    }

    /// What the pool was doing.
    pub fn operation(&self) -> Operation {
        self.operation
    }

    /// The error that the work returned, or one that describes its timeout or panic.
    pub fn cause(&self) -> &(dyn Error + Send + Sync + 'static) {
        &*self.cause
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} failed", self.operation)?;
        // Clients tend to keep the useful part deep in the chain: PostgreSQL's says "db error".
        std::iter::successors(self.source(), |&cause| cause.source())
            .try_for_each(|cause| write!(f, ": {cause}"))
    }
}

/// Makes an error's `Debug` its message, because `Debug` is what `unwrap` and `?` in `main` print.
macro_rules! debug_as_display {
    ($($error:ty),+) => {$(
        impl std::fmt::Debug for $error {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                std::fmt::Display::fmt(self, f)
            }
        }
    )+};
}
pub(crate) use debug_as_display;

debug_as_display!(Failure);

impl Error for Failure {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        Some(self.cause())
    }
}

impl fmt::Display for Operation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Create => "create",
            Self::Check => "check",
            Self::Heartbeat => "heartbeat",
            Self::Reset => "reset",
            Self::Destroy => "destroy",
        })
    }
}
