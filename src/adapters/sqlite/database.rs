//! Opens connections to one database, and prepares it the first time. All of it blocks.

use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;
use rusqlite::{Connection, MAIN_DB};

#[derive(Debug)]
pub(super) enum Database {
    File {
        path: PathBuf,
        /// Switching to WAL fails if two connections try at once, whatever the busy timeout.
        in_wal_mode: Mutex<bool>,
    },
    Memory {
        uri: String,
        /// The database lasts only while a connection is open, and the pool may close all of its.
        anchor: Mutex<Option<Connection>>,
    },
}

#[derive(Debug, thiserror::Error)]
pub(super) enum OpenError {
    #[error("cannot open the SQLite database {0:?}")]
    Sqlite(PathBuf, #[source] rusqlite::Error),
    #[error(
        "{0:?} names no file, so each connection would have a database of its own; \
         use `Connections::memory()` to share one in memory"
    )]
    NotAFile(PathBuf),
}

impl Database {
    pub fn file(path: PathBuf) -> Self {
        let in_wal_mode = Mutex::new(false);
        Self::File { path, in_wal_mode }
    }

    pub fn memory() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self::Memory {
            // A `memdb` whose name starts with a slash is shared within the process.
            uri: format!("file:/ringpool-{}?vfs=memdb", NEXT.fetch_add(1, Relaxed)),
            anchor: Mutex::new(None),
        }
    }

    pub fn open(&self) -> Result<Connection, OpenError> {
        match self {
            Self::File { path, in_wal_mode } => {
                let failed = |error| OpenError::Sqlite(path.clone(), error);
                let connection = Connection::open(path).map_err(failed)?;
                if connection.path() == Some("") {
                    return Err(OpenError::NotAFile(path.clone()));
                }
                let mut in_wal_mode = in_wal_mode.lock();
                if !*in_wal_mode && !connection.is_readonly(MAIN_DB).map_err(failed)? {
                    connection
                        .pragma_update(None, "journal_mode", "wal")
                        .map_err(failed)?;
                    *in_wal_mode = true;
                }
                Ok(connection)
            }
            Self::Memory { uri, anchor } => {
                let open = || Connection::open(uri).map_err(|e| OpenError::Sqlite(uri.into(), e));
                let mut anchor = anchor.lock();
                if anchor.is_none() {
                    *anchor = Some(open()?);
                }
                open()
            }
        }
    }
}
