//! Telling apart the reasons for a failed login.
//!
//! The driver keeps the kind of its errors private, and PgBouncer gives all of its own one code, so
//! some are known only by their text.

use std::error::Error as _;
use std::io;

use tokio_postgres::Error;
use tokio_postgres::error::{Severity, SqlState};

use super::errors::class;

const TLS_ERROR: &str = "error performing TLS handshake";
const NO_TLS: &str = "server does not support TLS";

/// Whether the same login will be refused again, however long the pool waits.
pub(super) fn is_permanent(error: &Error) -> bool {
    let Some(refusal) = error.as_db_error() else {
        return match &*error.to_string() {
            "authentication error" | "invalid configuration" => true,
            TLS_ERROR => !is_network_fault(error),
            _ => false,
        };
    };
    let by_pgbouncer = [
        "no such",
        "not allowed",
        "unsupported startup",
        "SSL required",
    ];
    // Bad credentials, no such database, no right to connect, or a bad setting in `options`. The
    // severity tells a login from a hook's query.
    let by_server = matches!(class(error), Some("28" | "3D" | "42" | "22"));
    is_wrong_password(error)
        || pgbouncer_says(error, &by_pgbouncer)
        || (by_server && refusal.parsed_severity() == Some(Severity::Fatal))
}

pub(super) fn is_wrong_password(error: &Error) -> bool {
    error.code() == Some(&SqlState::INVALID_PASSWORD)
        || pgbouncer_says(error, &["authentication failed"])
}

/// Whether the login might succeed with TLS if it had none, or without if it had.
pub(super) fn may_depend_on_tls(error: &Error) -> bool {
    error.code() == Some(&SqlState::INVALID_AUTHORIZATION_SPECIFICATION)
        || pgbouncer_says(error, &["SSL required", "login rejected"])
        || error.to_string() == TLS_ERROR
        // In TLS 1.3, a refusal of the client's certificate comes after the handshake.
        || io_kind(error) == Some(io::ErrorKind::InvalidData)
}

pub(super) fn server_lacks_tls(error: &Error) -> bool {
    error
        .source()
        .is_some_and(|cause| cause.to_string() == NO_TLS)
}

fn pgbouncer_says(error: &Error, phrases: &[&str]) -> bool {
    error.as_db_error().is_some_and(|error| {
        *error.code() == SqlState::PROTOCOL_VIOLATION
            && phrases
                .iter()
                .any(|phrase| error.message().contains(phrase))
    })
}

/// rustls reports a refusal as invalid data, and a bad host name as invalid input.
fn is_network_fault(error: &Error) -> bool {
    use io::ErrorKind::{InvalidData, InvalidInput};
    match io_kind(error) {
        Some(kind) => !matches!(kind, InvalidData | InvalidInput),
        // Another connector's error may be either.
        None => {
            let cause = error.source();
            !server_lacks_tls(error)
                && !cause.is_some_and(|cause| cause.is::<tokio_postgres::tls::NoTlsError>())
        }
    }
}

fn io_kind(error: &Error) -> Option<io::ErrorKind> {
    Some(error.source()?.downcast_ref::<io::Error>()?.kind())
}
