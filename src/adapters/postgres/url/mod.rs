//! Reading a connection string without ever repeating its password.
//!
//! The driver has a reader too, but it refuses many of libpq's options and its errors may quote the
//! password.

mod driver;
#[cfg(feature = "postgres-rustls")]
pub(super) mod env;
mod options;
mod ssl;
mod syntax;
#[cfg(test)]
mod tests;
mod unsupported;

use tokio_postgres::Config;

use self::options::Options;
pub(super) use self::ssl::{Ssl, SslMode};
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
    reason: String,
}

impl UrlError {
    pub(super) fn new(reason: impl Into<String>) -> Self {
        Self {
            reason: reason.into(),
        }
    }

    fn invalid(option: &str) -> Self {
        Self::new(format!("invalid value for option `{option}`"))
    }

    fn unsupported(option: &str, advice: &str) -> Self {
        Self::new(format!("option `{option}` is not supported; {advice}"))
    }

    fn malformed() -> Self {
        Self::new(
            "expected `postgres://user:password@host:port/database?option=value` or \
             `option=value` pairs, with known options and with special characters escaped",
        )
    }

    #[cfg(feature = "postgres-rustls")]
    fn found_in(self, variable: &str) -> Self {
        Self::new(format!("{} (from {variable})", self.reason))
    }
}

/// Where to connect to, and how.
pub(super) struct Target {
    pub config: Config,
    pub ssl: Ssl,
    /// The option `pgbouncer`.
    pub transaction_pooler: Option<bool>,
}

impl Target {
    pub(super) fn parse(text: &str) -> Result<Self, UrlError> {
        Self::new(syntax::read(text)?)
    }

    fn new(mut options: Options) -> Result<Self, UrlError> {
        refuse_misplaced_password(&options)?;
        if options.iter().any(|(_, value)| value.contains(&0)) {
            return Err(UrlError::new("a value holds a zero byte"));
        }

        unsupported::refuse(&mut options)?;
        let ssl = Ssl::take_from(&mut options)?;
        let transaction_pooler = options.take_flag("pgbouncer")?;
        let mut config = driver::configure(&mut options)?;
        config.ssl_mode(ssl.mode.for_driver());

        match options.iter().next() {
            Some((name, _)) if options.may_quote_names => {
                let name = name.escape_debug();
                return Err(UrlError::new(format!("unknown option `{name}`; remove it")));
            }
            Some(_) => return Err(UrlError::malformed()),
            None => {}
        }
        // The driver finds such a mistake only when it connects, and the pool would keep retrying.
        if let Some(mistake) = hosts::mistake(&config) {
            return Err(UrlError::new(mistake));
        }
        Ok(Self {
            config,
            ssl,
            transaction_pooler,
        })
    }
}

/// Other values are printed: by `Debug`, in errors about files, and in the server's refusals.
fn refuse_misplaced_password(options: &Options) -> Result<(), UrlError> {
    let is_misplaced = |(name, value): (&str, &[u8])| {
        !matches!(name, "password" | "options")
            && String::from_utf8_lossy(value).contains("password=")
    };
    if options.iter().any(is_misplaced) {
        return Err(UrlError::new(
            "`password=` is part of another value; \
             look for an empty value or a wrong separator before it",
        ));
    }
    Ok(())
}
