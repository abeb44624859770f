//! Opens and salvages logs with faults. No intact item may be lost, none invented, repeated or
//! reordered, and the queue must work afterwards.

#![no_main]

mod log;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::{fs, iter};

use libfuzzer_sys::fuzz_target;
use ringpool::queue::durable::{Builder, Error, Raw};
use ringpool::queue::{DurableQueue, SyncMode};

use crate::log::{Expected, Log};

type Item = Vec<u8>;

fuzz_target!(|log: Log| {
    // In memory where the system offers that, because opening syncs.
    let dir = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir());
    let dir = dir.unwrap();
    let expected = log.write(dir.path());
    if let Some(queue) = recover(dir.path(), &expected) {
        check_items(queue, dir.path(), &expected);
    }
});

fn builder(dir: &Path) -> Builder<Item, Raw> {
    let builder = DurableQueue::builder(dir).codec(Raw);
    builder.sync_mode(SyncMode::Never)
}

/// `None` if the directory belongs to another version or codec.
fn recover(dir: &Path, expected: &Expected) -> Option<DurableQueue<Item>> {
    let before = segments(dir);
    match builder(dir).open() {
        Ok(queue) => Some(queue),
        Err(Error::Corrupt(_)) if expected.has_faults => {
            let (queue, damage) = builder(dir).salvage().unwrap();
            assert!(!damage.is_empty(), "salvage hid the damage");
            Some(queue)
        }
        Err(Error::WrongCodec { .. } | Error::UnsupportedVersion { .. })
            if expected.may_be_foreign =>
        {
            assert!(builder(dir).salvage().is_err());
            assert!(segments(dir) == before, "a foreign log was changed");
            None
        }
        Err(error) => panic!("{error:?}"),
    }
}

fn check_items(queue: DurableQueue<Item>, dir: &Path, expected: &Expected) {
    let (count, new) = (queue.len(), b"new".to_vec());
    queue.try_push(&new).unwrap();
    drop(queue);

    // Recovery leaves nothing to salvage.
    let queue = builder(dir).open().unwrap();
    let mut items: Vec<_> = iter::from_fn(|| queue.try_pop().unwrap()).collect();
    assert_eq!(items.pop(), Some(new));
    assert_eq!(items.len(), count);
    assert!(is_subsequence(&items, &expected.allowed), "a wrong item");
    assert!(is_subsequence(&expected.required, &items), "a lost item");
    drop(queue);
    assert!(builder(dir).open().unwrap().is_empty());
}

fn is_subsequence(part: &[Item], whole: &[Item]) -> bool {
    let mut rest = whole.iter();
    part.iter().all(|item| rest.any(|other| other == item))
}

fn segments(dir: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let paths = fs::read_dir(dir).unwrap().map(|file| file.unwrap().path());
    paths
        .filter(|path| path.extension().is_some_and(|it| it == "seg"))
        .map(|path| (path.clone(), fs::read(path).unwrap()))
        .collect()
}
