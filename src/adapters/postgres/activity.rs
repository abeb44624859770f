//! What a borrower has done with a connection.
//!
//! The driver does not expose the server's transaction status, and asking costs a round trip. So
//! each call is noted here, and the server is asked only when the notes leave room for doubt.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use tokio_postgres::Error;
use tokio_postgres::error::{Severity, SqlState};

/// Relaxed ordering is enough: the notes are read when the connection has changed hands.
///
/// Counts rise before an action and fall only once it has finished, so they hold for a future or
/// a transaction that is dropped, and also for one that is leaked.
#[derive(Debug, Default)]
pub(super) struct Activity {
    unfinished_calls: AtomicUsize,
    open_transactions: AtomicUsize,
    in_doubt: AtomicBool,
    was_used: AtomicBool,
    used_raw_client: AtomicBool,
    is_unusable: AtomicBool,
}

impl Activity {
    /// Runs a call to the server, and notes how it ended.
    pub(super) async fn track<T>(
        &self,
        call: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        self.call_started();
        let result = call.await;
        self.call_ended(result.as_ref().err());
        result
    }

    pub(super) fn call_started(&self) {
        self.was_used.store(true, Relaxed);
        self.unfinished_calls.fetch_add(1, Relaxed);
    }

    pub(super) fn call_ended(&self, error: Option<&Error>) {
        if let Some(error) = error {
            self.note(error);
        }
        self.unfinished_calls.fetch_sub(1, Relaxed);
    }

    fn note(&self, error: &Error) {
        let Some(error) = error.as_db_error() else {
            // The driver gave up by itself, as on a surplus row, so the query may still be running.
            return self.doubt();
        };
        if let Some(Severity::Fatal | Severity::Panic) = error.parsed_severity() {
            // The socket is about to close, and the next borrower might be quicker.
            self.give_up();
        } else if [
            SqlState::READ_ONLY_SQL_TRANSACTION,
            SqlState::INVALID_SQL_STATEMENT_NAME,
        ]
        .contains(error.code())
        {
            self.doubt();
        }
    }

    /// Notes something whose effect on the session is unknown.
    pub(super) fn doubt(&self) {
        self.in_doubt.store(true, Relaxed);
    }

    pub(super) fn raw_client_lent(&self) {
        self.doubt();
        self.used_raw_client.store(true, Relaxed);
    }

    /// Notes that the connection must not be lent again.
    pub(super) fn give_up(&self) {
        self.is_unusable.store(true, Relaxed);
    }

    /// Starts afresh, for the next borrower.
    pub(super) fn clear(&self) {
        self.unfinished_calls.store(0, Relaxed);
        self.open_transactions.store(0, Relaxed);
        self.in_doubt.store(false, Relaxed);
        self.was_used.store(false, Relaxed);
        self.used_raw_client.store(false, Relaxed);
    }

    pub(super) fn transaction_opened(&self) {
        self.open_transactions.fetch_add(1, Relaxed);
    }

    pub(super) fn transaction_closed(&self) {
        self.open_transactions.fetch_sub(1, Relaxed);
    }

    pub(super) fn has_unfinished_call(&self) -> bool {
        self.unfinished_calls.load(Relaxed) > 0
    }

    pub(super) fn is_in_doubt(&self) -> bool {
        self.in_doubt.load(Relaxed)
    }

    pub(super) fn was_used(&self) -> bool {
        self.was_used.load(Relaxed) || self.is_in_doubt()
    }

    pub(super) fn used_raw_client(&self) -> bool {
        self.used_raw_client.load(Relaxed)
    }

    pub(super) fn is_unusable(&self) -> bool {
        self.is_unusable.load(Relaxed)
    }

    /// Whether the session is certainly idle and outside a transaction.
    pub(super) fn is_clean(&self) -> bool {
        !self.has_unfinished_call()
            && self.open_transactions.load(Relaxed) == 0
            && !self.is_in_doubt()
    }
}
