//! Opens connections to one database, and prepares it the first time. All of it blocks.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;
use rusqlite::{Connection, MAIN_DB};

use super::error::OpenError;
use super::location;

#[derive(Debug)]
pub(super) enum Database {
    File {
        path: PathBuf,
        /// Switching to WAL fails if two connections try at once, whatever the busy timeout.
        asked_for_wal: Mutex<bool>,
    },
    /// A relative path, given while there was no current directory.
    Unresolved(PathBuf, Arc<io::Error>),
    Memory {
        uri: String,
        /// The database lasts only while a connection is open, and the pool may close all of its.
        anchor: Mutex<Option<Connection>>,
    },
}

impl Database {
    pub fn file(path: PathBuf) -> Self {
        match location::absolute(&path) {
            Ok(path) => Self::File {
                path,
                asked_for_wal: Mutex::new(false),
            },
            Err(error) => Self::Unresolved(path, Arc::new(error)),
        }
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
            Self::File {
                path,
                asked_for_wal,
            } => {
                let failed = |error| OpenError::Sqlite(path.clone(), error);
                let connection = Connection::open(path).map_err(failed)?;
                if connection.path() == Some("") {
                    return Err(OpenError::NotAFile(path.clone()));
                }
                let mut asked_for_wal = asked_for_wal.lock();
                if !*asked_for_wal && !connection.is_readonly(MAIN_DB).map_err(failed)? {
                    ask_for_wal(&connection, path).map_err(failed)?;
                    *asked_for_wal = true;
                }
                Ok(connection)
            }
            Self::Unresolved(path, error) => {
                Err(OpenError::NoDirectory(path.clone(), Arc::clone(error)))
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

/// SQLite refuses by answering with the mode that it keeps. The database works in that mode too.
fn ask_for_wal(connection: &Connection, path: &Path) -> rusqlite::Result<()> {
    let journal_mode: String =
        connection.pragma_update_and_check(None, "journal_mode", "wal", |row| row.get(0))?;
    if journal_mode != "wal" {
        tracing::warn!(
            ?path,
            journal_mode,
            "SQLite refused WAL mode, so readers and a writer will block each other"
        );
    }
    Ok(())
}
