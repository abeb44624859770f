//! The few file operations that the log needs, behind traits so that tests can make them fail.

use std::ffi::OsString;
use std::fs::{self, File, TryLockError};
use std::io;
use std::path::Path;

/// Holds a directory's lock until dropped.
pub type DirLock = Box<dyn Send>;

/// Syncs a directory that is already open, so that a shortage of descriptors cannot fail it.
pub type SyncDir = Box<dyn Fn() -> io::Result<()> + Send + Sync>;

pub trait Disk: Send + Sync {
    /// Creates the directory if need be, and locks it. `None` if it is locked already.
    fn lock(&self, dir: &Path) -> io::Result<Option<DirLock>>;
    fn list(&self, dir: &Path) -> io::Result<Vec<OsString>>;
    fn open_dir(&self, dir: &Path) -> io::Result<SyncDir>;
    /// Creates a file, or empties the one that is there.
    fn create(&self, path: &Path) -> io::Result<Box<dyn DiskFile>>;
    fn open(&self, path: &Path) -> io::Result<Box<dyn DiskFile>>;
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    fn remove(&self, path: &Path) -> io::Result<()>;
}

/// Only `sync` is ever called at the same time as another method.
pub trait DiskFile: Send + Sync {
    fn size(&self) -> io::Result<u64>;
    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;
    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;
    fn truncate(&self, size: u64) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
}

/// The real file system.
pub struct Os;

impl Os {
    /// Like `fs::create_dir_all`, but each new directory survives a power cut.
    fn create_dir(&self, dir: &Path) -> io::Result<()> {
        let missing = dir.ancestors().take_while(|path| !path.exists()).count();
        fs::create_dir_all(dir)?;
        let mut parents = dir.ancestors().skip(1).take(missing);
        parents.try_for_each(|parent| self.open_dir(parent)?())
    }
}

fn read_write() -> fs::OpenOptions {
    let mut options = File::options();
    options.read(true).write(true);
    options
}

impl Disk for Os {
    fn lock(&self, dir: &Path) -> io::Result<Option<DirLock>> {
        self.create_dir(dir)?;
        let file = read_write().create(true).open(dir.join("ringpool.lock"))?;
        match file.try_lock() {
            Ok(()) => Ok(Some(Box::new(LockedFile(file)))),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error),
        }
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<OsString>> {
        fs::read_dir(dir)?
            .map(|entry| Ok(entry?.file_name()))
            .collect()
    }

    fn open_dir(&self, dir: &Path) -> io::Result<SyncDir> {
        // Elsewhere std cannot open a directory.
        let dir = cfg!(unix).then(|| File::open(dir)).transpose()?;
        Ok(Box::new(move || dir.iter().try_for_each(File::sync_all)))
    }

    fn create(&self, path: &Path) -> io::Result<Box<dyn DiskFile>> {
        let file = read_write().create(true).truncate(true).open(path)?;
        Ok(Box::new(file))
    }

    fn open(&self, path: &Path) -> io::Result<Box<dyn DiskFile>> {
        Ok(Box::new(read_write().open(path)?))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }
}

impl DiskFile for File {
    fn size(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    #[cfg(unix)]
    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        std::os::unix::fs::FileExt::read_exact_at(self, buffer, offset)
    }

    #[cfg(unix)]
    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        std::os::unix::fs::FileExt::write_all_at(self, bytes, offset)
    }

    #[cfg(not(unix))]
    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        io::Seek::seek(&mut &*self, io::SeekFrom::Start(offset))?;
        io::Read::read_exact(&mut &*self, buffer)
    }

    #[cfg(not(unix))]
    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        io::Seek::seek(&mut &*self, io::SeekFrom::Start(offset))?;
        io::Write::write_all(&mut &*self, bytes)
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.set_len(size)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }
}

struct LockedFile(File);

impl Drop for LockedFile {
    fn drop(&mut self) {
        // Closing is not enough: a child between fork and exec shares the descriptor and its lock.
        if let Err(error) = self.0.unlock() {
            tracing::warn!(%error, "cannot unlock a durable queue's directory");
        }
    }
}
