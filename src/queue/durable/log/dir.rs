//! The queue's directory: its file names, errors that name a path, and the rule that a failed
//! sync is final.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use super::disk::{DirLock, Disk, DiskFile, SyncDir};
use super::format::SEQUENCES;
use crate::queue::durable::error::{Damage, Error, Result};

const SEGMENT_SUFFIX: &str = ".seg";
const DRAFT: &str = "ringpool.draft";

pub struct Dir {
    disk: Box<dyn Disk>,
    sync: SyncDir,
    pub path: PathBuf,
    /// The kernel may drop the pages of a failed sync and report success the next time, so no
    /// later sync can be believed.
    poison: OnceLock<Poison>,
}

impl Dir {
    pub fn lock(disk: Box<dyn Disk>, path: &Path) -> Result<(Self, DirLock)> {
        // Absolute, so that a change of working directory does not move the queue.
        let path = std::path::absolute(path).map_err(Error::io("resolve", path))?;
        let Some(lock) = disk.lock(&path).map_err(Error::io("open", &path))? else {
            return Err(Error::Locked { dir: path });
        };
        let dir = Self {
            sync: disk.open_dir(&path).map_err(Error::io("open", &path))?,
            disk,
            path,
            poison: OnceLock::new(),
        };
        Ok((dir, lock))
    }

    pub fn segment_path(&self, id: u64) -> PathBuf {
        self.path.join(format!("{id:020}{SEGMENT_SUFFIX}"))
    }

    /// The segments' ids, in order. Removes a draft that a crash left.
    pub fn segments(&self) -> Result<Vec<u64>> {
        let names = self.disk.list(&self.path);
        let names = names.map_err(Error::io("list", &self.path))?;
        if names.iter().any(|name| name == DRAFT) {
            self.remove(&self.path.join(DRAFT))?;
        }
        let mut ids: Vec<u64> = names
            .iter()
            .filter_map(|name| name.to_str()?.strip_suffix(SEGMENT_SUFFIX))
            .filter(|stem| stem.len() == 20 && stem.bytes().all(|byte| byte.is_ascii_digit()))
            .filter_map(|stem| stem.parse().ok())
            .filter(|id| SEQUENCES.contains(id))
            .collect();
        ids.sort_unstable();
        Ok(ids)
    }

    pub fn open_segment(&self, id: u64) -> Result<File> {
        let path = self.segment_path(id);
        let raw = self.disk.open(&path).map_err(Error::io("open", &path))?;
        Ok(File { raw, path })
    }

    /// Creates or replaces a file so that a crash leaves either all of it or none.
    pub fn write_atomically<R>(
        &self,
        path: &Path,
        fill: impl FnOnce(&File) -> Result<R>,
    ) -> Result<R> {
        let draft = self.path.join(DRAFT);
        let raw = self.disk.create(&draft);
        let draft = File {
            raw: raw.map_err(Error::io("create", path))?,
            path: draft,
        };
        let renamed = fill(&draft).and_then(|filled| {
            self.sync_file(&draft)?;
            let renamed = self.disk.rename(&draft.path, path);
            renamed.map_err(Error::io("create", path))?;
            Ok(filled)
        });
        match renamed {
            Ok(filled) => self.sync().map(|()| filled),
            Err(error) => {
                // If this fails too, the next draft or the next opening clears it away.
                let _ = self.disk.remove(&draft.path);
                Err(error)
            }
        }
    }

    /// Removes a file for good, so that removals reach the disk in the order they were made.
    pub fn remove(&self, path: &Path) -> Result<()> {
        match self.disk.remove(path) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                Err(Error::io("remove", path)(error))
            }
            _ => self.sync(),
        }
    }

    pub fn sync(&self) -> Result<()> {
        self.poison_on_error((self.sync)().map_err(Error::io("sync", &self.path)))
    }

    pub fn sync_file(&self, file: &File) -> Result<()> {
        self.poison_on_error(file.raw.sync().map_err(Error::io("sync", &file.path)))
    }

    /// Poisons the queue if `outcome` is an I/O error.
    pub fn poison_on_error(&self, outcome: Result<()>) -> Result<()> {
        let Err(Error::Io {
            action,
            path,
            source,
        }) = outcome
        else {
            return outcome;
        };
        // The first cause is the one to keep.
        let _ = self.poison.set(Poison {
            action,
            path,
            source,
        });
        self.check_poison()
    }

    /// Fails once the queue is poisoned.
    #[inline]
    pub fn check_poison(&self) -> Result<()> {
        self.poison
            .get()
            .map_or(Ok(()), |poison| Err(poison.error()))
    }
}

/// The failure that every later call reports.
struct Poison {
    action: &'static str,
    path: PathBuf,
    source: io::Error,
}

impl Poison {
    #[cold]
    fn error(&self) -> Error {
        Error::Poisoned {
            action: self.action,
            path: self.path.clone(),
            // An `io::Error` cannot be cloned.
            source: match self.source.raw_os_error() {
                Some(code) => io::Error::from_raw_os_error(code),
                None => io::Error::new(self.source.kind(), self.source.to_string()),
            },
        }
    }
}

/// An open file that names itself in its errors.
pub struct File {
    raw: Box<dyn DiskFile>,
    pub path: PathBuf,
}

impl File {
    pub fn size(&self) -> Result<u64> {
        self.raw.size().map_err(Error::io("read", &self.path))
    }

    pub fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        let read = self.raw.read(offset, buffer);
        read.map_err(Error::io("read", &self.path))
    }

    #[inline(always)]
    pub fn write(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        let written = self.raw.write(offset, bytes);
        written.map_err(Error::io("write", &self.path))
    }

    pub fn truncate(&self, size: u64) -> Result<()> {
        let truncated = self.raw.truncate(size);
        truncated.map_err(Error::io("truncate", &self.path))
    }

    pub fn corrupt(&self, offset: u64, reason: &'static str) -> Error {
        Error::Corrupt(Damage::new(&self.path, offset, reason))
    }
}
