//! The prepared statements of one connection.

use std::ptr;
use std::time::Duration;

use hashlink::LruCache;
use parking_lot::Mutex;
use tokio::time::Instant;
use tokio_postgres::Statement;
use tokio_postgres::types::Type;

/// For how many statements handed to the borrower the text is remembered.
const REMEMBERED_TEXTS: usize = 100;

#[derive(Clone, Copy, Debug)]
pub(super) struct CacheLimits {
    pub capacity: usize,
    pub lifetime: Duration,
}

impl Default for CacheLimits {
    fn default() -> Self {
        Self {
            capacity: 100,
            lifetime: Duration::from_secs(10),
        }
    }
}

pub(super) struct StatementCache {
    /// By their text. The driver closes one on the server when its last clone is dropped.
    entries: Mutex<LruCache<Box<str>, Entry>>,
    /// The texts of statements handed to the borrower. A clone would keep a statement open, so the
    /// key is its `Debug` output, which has its unique name.
    texts: Mutex<LruCache<String, Box<str>>>,
    lifetime: Duration,
}

struct Entry {
    statement: Statement,
    /// The parameter types that the caller asked for, if any.
    types: Box<[Type]>,
    /// The server notices when a statement's columns change, but it keeps the parameter types that
    /// it first inferred, and casts from them in silence. So a statement with parameters expires.
    expires: Option<Instant>,
}

impl StatementCache {
    pub(super) fn new(limits: CacheLimits) -> Self {
        Self {
            entries: Mutex::new(LruCache::new(limits.capacity)),
            texts: Mutex::new(LruCache::new(REMEMBERED_TEXTS)),
            lifetime: limits.lifetime,
        }
    }

    pub(super) fn get(&self, sql: &str, types: &[Type]) -> Option<Statement> {
        let mut entries = self.entries.lock();
        let entry = entries.get(sql)?;
        let is_current = entry.expires.is_none_or(|at| Instant::now() < at);
        (is_current && *entry.types == *types).then(|| entry.statement.clone())
    }

    pub(super) fn insert(&self, sql: &str, types: &[Type], statement: Statement) {
        let has_parameters = !statement.params().is_empty();
        let expires = Instant::now().checked_add(self.lifetime);
        let entry = Entry {
            statement,
            types: types.into(),
            expires: expires.filter(|_| has_parameters),
        };
        self.entries.lock().insert(sql.into(), entry);
    }

    pub(super) fn remove(&self, sql: &str) {
        self.entries.lock().remove(sql);
    }

    pub(super) fn clear(&self) {
        self.entries.lock().clear();
    }

    pub(super) fn len(&self) -> usize {
        self.entries.lock().len()
    }

    /// Forgets the statements with custom types among their columns.
    pub(super) fn remove_custom_columns(&self) {
        let mut entries = self.entries.lock();
        entries.retain(|_, entry| !has_custom_columns(&entry.statement));
    }

    pub(super) fn remember_text(&self, statement: &Statement, sql: &str) {
        let key = format!("{statement:?}");
        self.texts.lock().insert(key, sql.into());
    }

    pub(super) fn text_of(&self, statement: &Statement) -> Option<Box<str>> {
        let remembered = self.texts.lock().get(&format!("{statement:?}")).cloned();
        remembered.or_else(|| {
            let entries = self.entries.lock();
            let mut found = entries
                .iter()
                .filter(|(_, entry)| is_same(&entry.statement, statement));
            found.next().map(|(sql, _)| sql.clone())
        })
    }
}

/// Whether the driver has had to ask the server about a type.
pub(super) fn is_custom(type_: &Type) -> bool {
    Type::from_oid(type_.oid()).is_none()
}

pub(super) fn has_custom_columns(statement: &Statement) -> bool {
    statement
        .columns()
        .iter()
        .any(|column| is_custom(column.type_()))
}

/// Statements cannot be compared, but clones share their lists, and no others do unless empty.
fn is_same(a: &Statement, b: &Statement) -> bool {
    (!a.params().is_empty() && ptr::eq(a.params(), b.params()))
        || (!a.columns().is_empty() && ptr::eq(a.columns(), b.columns()))
}
