//! What a server's error says about the transaction or the prepared statement.

use std::error::Error as _;

use tokio_postgres::Error;
use tokio_postgres::error::SqlState;

use super::pooler::REFUSES_CHANGED_COLUMNS;

/// The first two characters of the server's code.
pub(super) fn class(error: &Error) -> Option<&str> {
    error.code()?.code().get(..2)
}

pub(super) fn is_aborted(error: &Error) -> bool {
    error.code() == Some(&SqlState::IN_FAILED_SQL_TRANSACTION)
}

/// Whether preparing again might help. A schema change can outdate the types of parameters too,
/// which shows as an analysis error (class 42), a failed type lookup (XX) or a failed conversion.
pub(super) fn may_be_stale(error: &Error) -> bool {
    match class(error) {
        Some(class) => matches!(class, "0A" | "26" | "42" | "XX") || was_refused_as_stale(error),
        None => error.source().is_some(),
    }
}

/// Whether the server refused the statement before running any of it, so that a retry is safe.
/// The routine is compared because the codes have other uses and the messages are translated.
pub(super) fn was_refused_as_stale(error: &Error) -> bool {
    error.as_db_error().is_some_and(|error| {
        let raised_inside_a_function = error.where_().is_some();
        !raised_inside_a_function
            && matches!(
                error.routine(),
                Some("RevalidateCachedQuery" | "FetchPreparedStatement" | REFUSES_CHANGED_COLUMNS)
            )
    })
}
