//! The pool's errors as sqlx's, and what sqlx's errors mean to the pool.

use std::error::Error as _;
use std::io;

use sqlx::Error;
use sqlx::error::DatabaseError;

use crate::AcquireError;

/// A closed pool gives [`Error::PoolClosed`] and a busy one [`Error::PoolTimedOut`], as sqlx's own
/// does. While connecting fails it gives an [`Error::Io`] that holds the [`AcquireError`], since
/// `PoolTimedOut` could not say why.
impl From<AcquireError> for Error {
    fn from(error: AcquireError) -> Self {
        if error.is_closed() {
            Self::PoolClosed
        } else if error.source().is_some() {
            Self::Io(io::Error::new(io::ErrorKind::TimedOut, error))
        } else {
            Self::PoolTimedOut
        }
    }
}

/// Whether an error from connecting will not pass by waiting.
pub(super) fn is_permanent(error: &Error) -> bool {
    match error {
        Error::Configuration(_) => true,
        Error::Database(error) => is_refused_login(&**error),
        _ => false,
    }
}

fn is_refused_login(error: &dyn DatabaseError) -> bool {
    match error.code().as_deref() {
        // The SQLSTATEs of an unknown user, a wrong password, an unknown database and a forbidden one.
        Some("28000" | "28P01" | "3D000" | "42501") => true,
        // MySQL puts the last two, 1049 and 1044, in one class with "too many connections". Without
        // its driver, the error's number can be had only from the text.
        Some("42000") => matches!(
            error.to_string().split_once(' '),
            Some(("1044" | "1049", _))
        ),
        _ => false,
    }
}
