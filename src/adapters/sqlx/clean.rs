//! Spares a connection its reset when the adapter saw all that was done with it.
//!
//! The pool lends sqlx's own connection, which has no room for a mark. So the mark is on the return:
//! the pool asks `needs_reset` while the lease is being dropped.

use std::marker::PhantomData;

use sqlx::error::BoxDynError;
use sqlx::{Database, Execute, SqlStr};

tokio::task_local! {
    static RETURNING_CLEAN: ();
}

/// Drops the lease, or its owner, of a connection with no transaction open and no reply unread.
pub(super) fn release(lease: impl Sized) {
    RETURNING_CLEAN.sync_scope((), || drop(lease));
}

/// Whether the connection that is being returned came through [`release`].
pub(super) fn is_being_released() -> bool {
    RETURNING_CLEAN.try_with(|()| ()).is_ok()
}

/// A query that notes, as the driver takes its text, whether it is sure to open no transaction.
pub(super) struct Watched<'a, 'q, E> {
    query: E,
    is_harmless: &'a mut bool,
    lifetime: PhantomData<&'q ()>,
}

impl<'a, E> Watched<'a, '_, E> {
    pub fn new(query: E, is_harmless: &'a mut bool) -> Self {
        Self {
            query,
            is_harmless,
            lifetime: PhantomData,
        }
    }
}

impl<'a, 'q, DB: Database, E: Execute<'q, DB>> Execute<'a, DB> for Watched<'a, 'q, E> {
    fn sql(self) -> SqlStr {
        let sql = self.query.sql();
        *self.is_harmless = is_harmless(sql.as_str());
        sql
    }

    fn statement(&self) -> Option<&DB::Statement> {
        self.query.statement()
    }

    fn take_arguments(&mut self) -> Result<Option<DB::Arguments>, BoxDynError> {
        self.query.take_arguments()
    }

    fn persistent(&self) -> bool {
        self.query.persistent()
    }
}

/// Whether `sql` is one statement of a kind that opens no transaction. When in doubt, as with a
/// leading comment or a semicolon in a string, it is not.
fn is_harmless(sql: &str) -> bool {
    let sql = sql.trim().trim_end_matches(';');
    let keyword = sql.split_ascii_whitespace().next().unwrap_or_default();
    let known = ["select", "insert", "update", "delete", "with"];
    known.iter().any(|it| it.eq_ignore_ascii_case(keyword)) && !sql.contains(';')
}
