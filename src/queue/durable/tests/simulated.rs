//! A disk in memory that knows what was synced, and fails when told to.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use fastrand::Rng;
use parking_lot::Mutex;

use crate::queue::durable::error::Result;
use crate::queue::durable::log::disk::{DirLock, Disk, DiskFile, SyncDir};
use crate::queue::durable::{Builder, DurableQueue};

/// Far smaller than a real one, so that small files span several. The header still fits in one.
const SECTOR: usize = 96;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    Open,
    Create,
    Read,
    Append,
    Overwrite,
    Truncate,
    Sync,
    SyncDir,
    Rename,
    Remove,
}

type Hook = Arc<dyn Fn(Op) -> io::Result<()> + Send + Sync>;

#[derive(Clone, Default)]
pub struct Simulated {
    state: Arc<Mutex<State>>,
    hook: Arc<Mutex<Option<Hook>>>,
}

#[derive(Clone, Default)]
struct State {
    files: Vec<Cached<Vec<u8>>>,
    /// Indices into `files`.
    names: Cached<BTreeMap<PathBuf, usize>>,
    capacity: Option<usize>,
}

#[derive(Clone, Default)]
struct Cached<T> {
    current: T,
    synced: T,
}

impl Simulated {
    pub fn open_queue(&self, builder: Builder<u32>) -> Result<DurableQueue<u32>> {
        builder.open_on(Box::new(self.clone()), None)
    }

    /// Runs `hook` before each operation, which it may delay or fail.
    pub fn before(&self, hook: impl Fn(Op) -> io::Result<()> + Send + Sync + 'static) {
        *self.hook.lock() = Some(Arc::new(hook));
    }

    pub fn fail_once(&self, failing: Op) {
        let error = Mutex::new(Some(io::Error::other("injected")));
        self.before(move |op| error.lock().take_if(|_| op == failing).map_or(Ok(()), Err));
    }

    pub fn set_capacity(&self, bytes: Option<usize>) {
        self.state.lock().capacity = bytes;
    }

    /// What the next process finds if this one dies now.
    pub fn after_kill(&self) -> Self {
        Self::holding(self.state.lock().clone())
    }

    /// What a power cut leaves if only what was synced had reached the disk.
    pub fn after_power_cut(&self) -> Self {
        self.restart(|file| file.synced.clone(), false)
    }

    /// What a power cut leaves if some of the rest had too. Appends land in order.
    pub fn after_partial_writeback(&self, rng: &mut Rng) -> Self {
        let names_landed = rng.bool();
        self.restart(|file| file.partly_written(rng, false), names_landed)
    }

    /// The same on a file system that lets a later sector of an append land before an earlier one.
    pub fn after_unordered_writeback(&self, rng: &mut Rng) -> Self {
        let names_landed = rng.bool();
        self.restart(|file| file.partly_written(rng, true), names_landed)
    }

    fn restart(&self, mut left: impl FnMut(&Cached<Vec<u8>>) -> Vec<u8>, named: bool) -> Self {
        let mut state = self.state.lock().clone();
        for file in &mut state.files {
            file.synced = left(file);
            file.current = file.synced.clone();
        }
        if named {
            state.names.synced = state.names.current.clone();
        }
        state.names.current = state.names.synced.clone();
        Self::holding(state)
    }

    fn holding(state: State) -> Self {
        Self {
            state: Arc::new(Mutex::new(state)),
            hook: Arc::default(),
        }
    }

    fn begin(&self, op: Op) -> io::Result<()> {
        let hook = self.hook.lock().clone();
        hook.map_or(Ok(()), |hook| hook(op))
    }

    fn handle(&self, index: usize) -> Box<dyn DiskFile> {
        let disk = self.clone();
        Box::new(Handle { disk, index })
    }
}

impl Cached<Vec<u8>> {
    fn partly_written(&self, rng: &mut Rng, gaps: bool) -> Vec<u8> {
        let (old, new) = (&self.synced, &self.current);
        if new.len() < old.len() {
            return if rng.bool() { old } else { new }.clone();
        }
        let size = rng.usize(old.len()..=new.len());
        let appended_up_to = rng.usize(old.len()..=size);
        let landed: Vec<bool> = (0..=size / SECTOR).map(|_| rng.bool()).collect();
        let byte = |at: usize| match old.get(at) {
            Some(&old) if !landed[at / SECTOR] => old,
            None if gaps && !landed[at / SECTOR] => 0,
            None if !gaps && at >= appended_up_to => 0,
            _ => new[at],
        };
        (0..size).map(byte).collect()
    }
}

impl State {
    fn free_space(&self) -> usize {
        let indices = self.names.current.values();
        let used: usize = indices.map(|&i| self.files[i].current.len()).sum();
        self.capacity.unwrap_or(usize::MAX).saturating_sub(used)
    }

    fn unlink(&mut self, path: &Path) -> io::Result<usize> {
        Ok(self.names.current.remove(path).ok_or(ErrorKind::NotFound)?)
    }
}

impl Disk for Simulated {
    fn lock(&self, _: &Path) -> io::Result<Option<DirLock>> {
        Ok(Some(Box::new(())))
    }

    fn list(&self, _: &Path) -> io::Result<Vec<OsString>> {
        let state = self.state.lock();
        let paths = state.names.current.keys();
        Ok(paths.map(|path| path.file_name().unwrap().into()).collect())
    }

    fn open_dir(&self, _: &Path) -> io::Result<SyncDir> {
        let disk = self.clone();
        Ok(Box::new(move || {
            disk.begin(Op::SyncDir)?;
            let names = &mut disk.state.lock().names;
            names.synced = names.current.clone();
            Ok(())
        }))
    }

    fn create(&self, path: &Path) -> io::Result<Box<dyn DiskFile>> {
        self.begin(Op::Create)?;
        let mut state = self.state.lock();
        let index = state.files.len();
        state.files.push(Cached::default());
        state.names.current.insert(path.into(), index);
        Ok(self.handle(index))
    }

    fn open(&self, path: &Path) -> io::Result<Box<dyn DiskFile>> {
        self.begin(Op::Open)?;
        let index = self.state.lock().names.current.get(path).copied();
        Ok(self.handle(index.ok_or(ErrorKind::NotFound)?))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.begin(Op::Rename)?;
        let mut state = self.state.lock();
        let index = state.unlink(from)?;
        state.names.current.insert(to.into(), index);
        Ok(())
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.begin(Op::Remove)?;
        self.state.lock().unlink(path).map(drop)
    }
}

struct Handle {
    disk: Simulated,
    index: usize,
}

impl Handle {
    fn with<R>(&self, action: impl FnOnce(&mut Cached<Vec<u8>>) -> R) -> R {
        action(&mut self.disk.state.lock().files[self.index])
    }
}

impl DiskFile for Handle {
    fn size(&self) -> io::Result<u64> {
        Ok(self.with(|file| file.current.len() as u64))
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.disk.begin(Op::Read)?;
        self.with(|file| {
            let mut rest = file.current.get(offset as usize..).unwrap_or_default();
            io::Read::read_exact(&mut rest, buffer)
        })
    }

    /// An append that fails leaves its first part behind, as a real one may.
    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let (offset, size) = (offset as usize, self.size()? as usize);
        let room = self.disk.state.lock().free_space();
        let (length, outcome) = if offset + bytes.len() <= size {
            self.disk.begin(Op::Overwrite)?;
            (bytes.len(), Ok(()))
        } else if let Err(error) = self.disk.begin(Op::Append) {
            (bytes.len() / 2, Err(error))
        } else if bytes.len() > room {
            (room, Err(ErrorKind::StorageFull.into()))
        } else {
            (bytes.len(), Ok(()))
        };
        self.with(|file| {
            file.current.resize(size.max(offset + length), 0);
            file.current[offset..][..length].copy_from_slice(&bytes[..length]);
        });
        outcome
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.disk.begin(Op::Truncate)?;
        self.with(|file| file.current.resize(size as usize, 0));
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        // A sync promises nothing about what is written while it runs.
        let covered = self.with(|file| file.current.clone());
        self.disk.begin(Op::Sync)?;
        self.with(|file| file.synced = covered);
        Ok(())
    }
}
