//! `DATABASE_URL`, and libpq's variables for what it leaves out.

use std::env::{self, VarError};

use super::{Target, UrlError, syntax};

const VARIABLES: [(&str, &str); 30] = [
    ("PGHOST", "host"),
    ("PGHOSTADDR", "hostaddr"),
    ("PGPORT", "port"),
    ("PGDATABASE", "dbname"),
    ("PGUSER", "user"),
    ("PGPASSWORD", "password"),
    ("PGPASSFILE", "passfile"),
    ("PGSERVICE", "service"),
    ("PGOPTIONS", "options"),
    ("PGAPPNAME", "application_name"),
    ("PGCONNECT_TIMEOUT", "connect_timeout"),
    ("PGCLIENTENCODING", "client_encoding"),
    ("PGTARGETSESSIONATTRS", "target_session_attrs"),
    ("PGLOADBALANCEHOSTS", "load_balance_hosts"),
    ("PGCHANNELBINDING", "channel_binding"),
    ("PGREQUIREAUTH", "require_auth"),
    ("PGREQUIREPEER", "requirepeer"),
    ("PGREQUIRESSL", "requiressl"),
    ("PGGSSENCMODE", "gssencmode"),
    ("PGSSLMODE", "sslmode"),
    ("PGSSLNEGOTIATION", "sslnegotiation"),
    ("PGSSLROOTCERT", "sslrootcert"),
    ("PGSSLCERT", "sslcert"),
    ("PGSSLCERTMODE", "sslcertmode"),
    ("PGSSLKEY", "sslkey"),
    ("PGSSLCRL", "sslcrl"),
    ("PGSSLCRLDIR", "sslcrldir"),
    ("PGSSLSNI", "sslsni"),
    ("PGSSLMINPROTOCOLVERSION", "ssl_min_protocol_version"),
    ("PGSSLMAXPROTOCOLVERSION", "ssl_max_protocol_version"),
];

/// These have no option of their own: they set the session's defaults.
const SETTINGS: [(&str, &str); 2] = [("PGTZ", "timezone"), ("PGDATESTYLE", "datestyle")];

/// Reads the environment and passes it to `finish`, whose errors then name the variable at fault.
pub(in super::super) fn read<T>(
    finish: impl FnOnce(Target) -> Result<T, UrlError>,
) -> Result<T, UrlError> {
    let url = variable("DATABASE_URL")?.unwrap_or_default();
    let mut options = syntax::read(url.trim()).map_err(|error| error.found_in("DATABASE_URL"))?;
    let mut filled = Vec::new();
    for (name, option) in VARIABLES {
        let is_given = options.has(option) || (option == "sslmode" && options.has("ssl"));
        if !is_given && let Some(value) = variable(name)? {
            options.push(option, value);
            filled.push((name, option));
        }
    }
    if !options.has("host") && !options.has("hostaddr") {
        return Err(UrlError::new(
            "it names no host; set DATABASE_URL or PGHOST",
        ));
    }
    for (name, setting) in SETTINGS {
        if let Some(value) = variable(name)? {
            let value = value.replace('\\', r"\\").replace(' ', r"\ ");
            let earlier = options.take("options")?.unwrap_or_default();
            options.push("options", format!("{earlier} -c {setting}={value}"));
        }
    }
    Target::new(options).and_then(finish).map_err(|error| {
        let is_named = |option| error.reason.contains(&format!("option `{option}`"));
        let culprit = filled.iter().find(|(_, option)| is_named(option));
        match culprit {
            Some((name, _)) => error.found_in(name),
            None if url.is_empty() => error,
            None => error.found_in("DATABASE_URL"),
        }
    })
}

/// An empty variable counts as unset.
fn variable(name: &str) -> Result<Option<String>, UrlError> {
    match env::var(name) {
        Ok(value) => Ok(Some(value).filter(|value| !value.is_empty())),
        Err(VarError::NotPresent) => Ok(None),
        Err(VarError::NotUnicode(_)) => Err(UrlError::new(format!("{name} is not valid UTF-8"))),
    }
}
