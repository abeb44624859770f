//! Putting a session back as the `after_connect` hooks left it.
//!
//! Most hooks only change settings, and those can be read once and set again along with each reset.
//! The server does not list custom settings such as `app.tenant`, so their names are taken from the
//! hooks' SQL. Hooks that do anything else are run again.

use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{Client, Error};

use super::sql::skip_comments;

/// `DISCARD ALL`, except that it keeps prepared statements and their plans.
const RESET: &str = "SET SESSION AUTHORIZATION DEFAULT; RESET ROLE; RESET ALL; CLOSE ALL; \
    UNLISTEN *; SELECT pg_catalog.pg_advisory_unlock_all(); DISCARD TEMP; DISCARD SEQUENCES";

/// Writes the calls that restore the session's settings. The role comes last, because it may lack
/// the right to change the others.
const DESCRIBE_SETTINGS: &str = "\
    SELECT string_agg(format('pg_catalog.set_config(%L, %L, false)', \
                             name, current_setting(name)), ', ' ORDER BY step) \
    FROM (SELECT name, 0 AS step FROM pg_catalog.pg_settings \
            WHERE source = 'session' AND name !~ '^transaction_' \
          UNION SELECT name, 0 FROM unnest($1) AS name WHERE current_setting(name, true) IS NOT NULL \
          UNION VALUES ('session_authorization', 1), ('role', 2)) AS settings";

#[derive(Default)]
pub(super) struct Session {
    /// Set while the hooks first run, for as long as they have only changed settings.
    is_recording: AtomicBool,
    custom_names: Mutex<Vec<String>>,
    /// The reset, followed by what restores the hooks' settings.
    reset_and_restore: OnceLock<String>,
}

impl Session {
    pub(super) fn start_recording(&self) {
        self.is_recording.store(true, Relaxed);
    }

    pub(super) fn note(&self, sql: &str) {
        if !self.is_recording.load(Relaxed) {
            return;
        }
        if only_changes_settings(sql) {
            self.custom_names.lock().extend(dotted_words(sql));
        } else {
            self.abandon_recording();
        }
    }

    pub(super) fn abandon_recording(&self) {
        self.is_recording.store(false, Relaxed);
    }

    /// Reads the settings, if they are all that the hooks changed.
    pub(super) async fn finish_recording(&self, client: &Client) -> Result<(), Error> {
        if self.is_recording.swap(false, Relaxed) {
            let names = std::mem::take(&mut *self.custom_names.lock());
            let params = [(&names as &(dyn ToSql + Sync), Type::TEXT_ARRAY)];
            let row = client.query_typed_one(DESCRIBE_SETTINGS, &params).await?;
            let calls: &str = row.try_get(0)?;
            self.reset_and_restore
                .get_or_init(|| format!("{RESET}; SELECT {calls}"));
        }
        Ok(())
    }

    /// Whether a reset also restores what the hooks did.
    pub(super) fn restores_hooks(&self) -> bool {
        self.reset_and_restore.get().is_some()
    }

    pub(super) async fn reset(&self, client: &Client) -> Result<(), Error> {
        let sql = self.reset_and_restore.get().map_or(RESET, String::as_str);
        if sql.is_ascii() {
            return client.batch_execute(sql).await;
        }
        // The server decodes a whole request before it runs any of it.
        let undo_encoding = client.batch_execute("RESET client_encoding");
        tokio::try_join!(biased; undo_encoding, client.batch_execute(sql))?;
        Ok(())
    }
}

/// It errs towards `false`, as on a semicolon inside a string.
fn only_changes_settings(sql: &str) -> bool {
    let sql = sql.to_ascii_lowercase().replace("pg_catalog.", "");
    let mut statements = sql.split(';').filter(|text| !text.trim().is_empty());
    statements.all(|text| {
        match skip_comments(text).and_then(|text| text.split_once(char::is_whitespace)) {
            Some(("set" | "reset", _)) => true,
            Some(("select", calls)) => only_calls_set_config(calls),
            _ => false,
        }
    })
}

/// Whether each name is written out, and nothing else is called or read.
fn only_calls_set_config(calls: &str) -> bool {
    let is_named = |arguments: &str| {
        let name = arguments.trim_start().strip_prefix('\'');
        name.and_then(|name| name.split_once('\''))
            .is_some_and(|(_, rest)| rest.trim_start().starts_with(','))
    };
    let mut parts = calls.split("set_config(");
    parts.next().is_some_and(|before| before.trim().is_empty())
        && parts.all(|call| is_named(call) && !call.contains('(') && !call.contains("from"))
}

/// Every word that could be the name of a custom setting.
fn dotted_words(sql: &str) -> impl Iterator<Item = String> {
    sql.split(|c: char| c.is_ascii() && !c.is_ascii_alphanumeric() && !"_$.\"".contains(c))
        .filter(|word| word.contains('.'))
        .map(|word| word.replace('"', ""))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn settings_are_recognised_with_their_custom_names() {
        let sql = "-- who\nSET \"App\".user_id = 1; set time zone 'UTC';\n\
                   select pg_catalog.set_config('app.größe', $1, false), set_config('a.b', '', false);";
        assert!(only_changes_settings(sql));
        let words = Vec::from_iter(dotted_words(sql));
        for name in ["App.user_id", "app.größe", "a.b"] {
            assert!(words.iter().any(|word| word == name), "{words:?}");
        }
    }

    #[test]
    fn whatever_may_do_more_is_not_taken_for_settings() {
        for sql in [
            "set a.b = 1; create temp table t ()",
            "-- ; set \n listen news",
            "select set_up()",
            "select set_config($1, 'x', false)",
            "select set_config('app.' || $1, 'x', false)",
            "select set_config('a.b', 'x', false), pg_advisory_lock(1)",
            "select set_config('a.b', v, false) from a_view",
        ] {
            assert!(!only_changes_settings(sql), "{sql}");
        }
    }
}
