//! Why there is no new connection, and whether waiting can help.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use rusqlite::ErrorCode::{CannotOpen, DatabaseCorrupt, NotADatabase, PermissionDenied, ReadOnly};

use crate::BoxError;

#[derive(Debug, thiserror::Error)]
pub(super) enum OpenError {
    #[error("cannot open the SQLite database {0:?}")]
    Sqlite(PathBuf, #[source] rusqlite::Error),
    #[error(
        "{0:?} names no file, so each connection would have a database of its own; \
         use `Connections::memory()` to share one in memory"
    )]
    NotAFile(PathBuf),
    #[error("{0:?} is relative, and the current directory cannot be found")]
    NoDirectory(PathBuf, #[source] Arc<io::Error>),
}

/// Judges an error from opening a connection, or from a hook.
pub(super) fn is_permanent(error: &BoxError) -> bool {
    let error = match error.downcast_ref() {
        Some(OpenError::NotAFile(_) | OpenError::NoDirectory(..)) => return true,
        Some(OpenError::Sqlite(_, error)) => Some(error),
        None => error.downcast_ref(),
    };
    error.is_some_and(|error| {
        matches!(
            error.sqlite_error_code(),
            Some(CannotOpen | DatabaseCorrupt | NotADatabase | PermissionDenied | ReadOnly)
        ) || is_syntax_error(error)
    })
}

/// It shares its code with a missing table, which a migration under way may yet create.
fn is_syntax_error(error: &rusqlite::Error) -> bool {
    error.to_string().contains(": syntax error")
}
