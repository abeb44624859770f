//! Queues to test, and their files.

use std::fs;
use std::path::{Path, PathBuf};

use ringpool::queue::durable::Builder;
use ringpool::queue::{DurableQueue, SyncMode};
use tempfile::TempDir;

pub const HEADER: usize = 72;
/// The stored size of a `u32` below 128.
pub const RECORD: usize = 25;

/// In memory where the system offers that, since some tests sync thousands of times.
pub fn scratch() -> TempDir {
    let dir = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir());
    dir.unwrap()
}

/// Eight items below 128 fill a segment.
pub fn builder(dir: impl AsRef<Path>) -> Builder<u32> {
    DurableQueue::builder(dir)
        .sync_mode(SyncMode::Never)
        .segment_size((HEADER + 8 * RECORD) as u64)
}

pub fn open(dir: impl AsRef<Path>) -> DurableQueue<u32> {
    builder(dir).open().unwrap()
}

pub fn push_all(queue: &DurableQueue<u32>, items: impl IntoIterator<Item = u32>) {
    for item in items {
        queue.try_push(&item).unwrap();
    }
}

/// A closed queue that holds `0..count`.
pub fn filled(count: u32) -> TempDir {
    let dir = scratch();
    push_all(&open(&dir), 0..count);
    dir
}

pub fn drain<T: 'static>(queue: &DurableQueue<T>) -> Vec<T> {
    std::iter::from_fn(|| queue.try_pop().unwrap()).collect()
}

/// The files with this extension, in order of name.
pub fn files(dir: impl AsRef<Path>, extension: &str) -> Vec<PathBuf> {
    let entries = fs::read_dir(dir).unwrap();
    let mut paths: Vec<_> = entries.map(|entry| entry.unwrap().path()).collect();
    paths.retain(|path| path.extension().is_some_and(|found| found == extension));
    paths.sort();
    paths
}

pub fn segments(dir: impl AsRef<Path>) -> Vec<PathBuf> {
    files(dir, "seg")
}

pub fn bytes_on_disk(dir: impl AsRef<Path>) -> u64 {
    let size = |path| fs::metadata(path).unwrap().len();
    segments(dir).into_iter().map(size).sum()
}

pub fn edit(path: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(path).unwrap();
    change(&mut bytes);
    fs::write(path, bytes).unwrap();
}
