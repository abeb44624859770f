//! Reading a connection string without ever repeating its password.

use std::error::Error as _;

use tokio_postgres::Config;

use super::hosts;

/// A connection string was refused. The error never holds any part of the password.
///
/// ```
/// use ringpool::postgres::{Connections, NoTls};
///
/// let error = Connections::from_url("postgres://app:secret@db:port/shop", NoTls).unwrap_err();
/// assert_eq!(
///     error.to_string(),
///     "invalid PostgreSQL connection string: invalid value for option `port`",
/// );
/// ```
#[derive(Debug, thiserror::Error)]
#[error("invalid PostgreSQL connection string: {reason}")]
pub struct UrlError {
    // Text, since the driver's error cannot be kept as a source: it may quote the password.
    reason: String,
}

impl UrlError {
    fn new(reason: impl Into<String>) -> Self {
        Self {
            reason: reason.into(),
        }
    }
}

pub(super) fn parse(text: &str) -> Result<Config, UrlError> {
    let is_url = text.starts_with("postgres://") || text.starts_with("postgresql://");
    if is_url && has_stray_delimiter(text) {
        return Err(UrlError::new(
            "write `@` as %40 and `?` as %3F inside a user name, password or option",
        ));
    }
    let config: Config = text.parse().map_err(|error: tokio_postgres::Error| {
        let cause = error.source().map(ToString::to_string).unwrap_or_default();
        explain(cause, is_url && !text.contains("password="))
    })?;
    if has_misplaced_password(&config) {
        return Err(UrlError::new(
            "`password=` is part of another value; look for an empty value or a wrong separator before it",
        ));
    }
    // The driver finds such a mistake only when it connects, and the pool would keep retrying.
    hosts::mistake(&config).map_or(Ok(config), |mistake| Err(UrlError::new(mistake)))
}

/// The driver splits a URL at its first `@`, wherever that is. At the wrong one, part of the
/// password would become the host or the user, to be looked up and printed.
fn has_stray_delimiter(url: &str) -> bool {
    url.split_once('@')
        .is_some_and(|(before, after)| before.contains('?') || after.contains('@'))
}

/// The other values are printed, by `Debug` and in the server's refusals.
fn has_misplaced_password(config: &Config) -> bool {
    let hosts = format!("{:?}", config.get_hosts());
    let (user, database) = (config.get_user(), config.get_dbname());
    let values = [Some(&*hosts), user, database, config.get_application_name()];
    values
        .into_iter()
        .flatten()
        .any(|value| value.contains("password="))
}

/// Passes on the driver's words only where they cannot be a piece of a badly quoted password.
fn explain(cause: String, may_quote: bool) -> UrlError {
    if may_quote || cause.starts_with("invalid value for option") {
        UrlError::new(cause)
    } else {
        UrlError::new(
            "expected `postgres://user:password@host:port/database?option=value` or \
             `option=value` pairs, with known options and with special characters escaped",
        )
    }
}

#[cfg(test)]
mod tests {
    use super::parse;

    #[test]
    fn urls_and_pairs_are_accepted() {
        for text in [
            "postgres://app:p%40ss@db:6432/shop?sslmode=require",
            "postgresql://app@db:6432/shop?password=p%40ss",
            "host=db port=6432 user=app password=p@ss",
        ] {
            let config = parse(text).unwrap();
            assert_eq!(config.get_password(), Some(&b"p@ss"[..]), "{text}");
            assert_eq!(config.get_ports(), [6432], "{text}");
        }
    }

    #[test]
    fn a_refusal_names_the_cause_and_never_the_password() {
        for (text, cause) in [
            ("", "no host"),
            ("postgres://app:hunter2@/shop", "no host"),
            ("postgres://app:hunter2/shop", "`port`"),
            ("postgres://app:hunter2@db?port=6432", "`port` has 2"),
            (
                "host=a,b hostaddr=127.0.0.1 password=hunter2",
                "`hostaddr` has 1",
            ),
            ("postgres://app:hunter2@db?sslmode=always", "`sslmode`"),
            ("postgres://app:hunter2@db?sslmod=require", "`sslmod`"),
            ("postgres://app:x@hunter2@db/shop", "%40"),
            ("postgres://db/shop?password=hunter2@x", "%40"),
            ("postgres://db/shop?password=x&hunter2=y", "escaped"),
            ("mysql://app:hunter2@db/shop?tls=on", "postgres://"),
            ("host=db password=x hunter2=y", "escaped"),
            ("host=db user= password=hunter2", "empty value"),
            ("host=db;user=app;password=hunter2", "separator"),
            ("postgres://db/shop&password=hunter2", "separator"),
        ] {
            let error = parse(text).unwrap_err();
            assert!(error.to_string().contains(cause), "{text}: {error}");
            assert!(!format!("{error:?}").contains("hunter2"), "{error:?}");
        }
    }
}
