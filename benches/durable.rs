//! The durable queue beside elasticq, queue-file and a bare file, with 100-byte items.
//!
//! `cargo bench -p ringpool-benches --features durable --bench durable [no_sync | every_write | open]`
//!
//! A disk's speed drifts from second to second, so the contenders take short turns, and each
//! figure is the median over the turns. Files go under `target/tmp`; `open` needs 1.3 GB there.

use std::fs::{self, File};
use std::hint::black_box;
use std::io::Write;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};
use std::{env, iter, thread};

use elasticq::{PersistentCircularBuffer, PersistentConfig};
use parking_lot::Mutex;
use queue_file::QueueFile;
use ringpool::queue::{DurableQueue, SyncMode};
use tempfile::TempDir;

const ITEM: [u8; 100] = [7; 100];
/// Tells a child process which directory to open.
const OPEN_DIR: &str = "RINGPOOL_BENCH_OPEN_DIR";

/// Every contender is handed an owned item, and hands one back.
trait Contender: Sync {
    fn put(&self, item: Vec<u8>);
    fn take(&self) -> Vec<u8>;
}

impl Contender for DurableQueue<Vec<u8>> {
    fn put(&self, item: Vec<u8>) {
        self.try_push(&item).unwrap();
    }

    fn take(&self) -> Vec<u8> {
        self.try_pop().unwrap().unwrap()
    }
}

impl Contender for PersistentCircularBuffer<Vec<u8>> {
    fn put(&self, item: Vec<u8>) {
        self.push(item).unwrap();
    }

    fn take(&self) -> Vec<u8> {
        self.pop().unwrap()
    }
}

impl Contender for Mutex<QueueFile> {
    fn put(&self, item: Vec<u8>) {
        self.lock().add(&item).unwrap();
    }

    fn take(&self) -> Vec<u8> {
        let mut queue = self.lock();
        let item = queue.peek().unwrap().unwrap();
        queue.remove().unwrap();
        item
    }
}

fn scratch() -> TempDir {
    tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}

fn ringpool(dir: &Path, mode: SyncMode) -> DurableQueue<Vec<u8>> {
    DurableQueue::builder(dir).sync_mode(mode).open().unwrap()
}

fn contenders(dir: &Path, sync: bool) -> [(&'static str, Box<dyn Contender>); 3] {
    let (ours, theirs) = match sync {
        true => (SyncMode::EveryWrite, elasticq::SyncMode::EveryWrite),
        false => (SyncMode::Never, elasticq::SyncMode::NoSync),
    };
    let config = PersistentConfig::new(dir.join("elasticq")).with_sync_mode(theirs);
    let elasticq = PersistentCircularBuffer::<Vec<u8>>::new(config).unwrap();
    // Roomy, because it syncs whenever it grows or shrinks.
    let mut queue_file = QueueFile::with_capacity(dir.join("queue-file"), 1 << 20).unwrap();
    queue_file.set_sync_writes(sync);
    queue_file.set_overwrite_on_remove(false);
    [
        ("ringpool", Box::new(ringpool(&dir.join("ringpool"), ours))),
        ("elasticq", Box::new(elasticq)),
        ("queue-file", Box::new(Mutex::new(queue_file))),
    ]
}

/// A name, and one turn's work.
type Entrant<'a> = (&'static str, Box<dyn Fn() + 'a>);

/// Prints each entrant's time for one of a turn's `items`, and its ratio to the first entrant's.
fn race(title: &str, turns: usize, items: usize, entrants: &[Entrant]) {
    let mut times = vec![Vec::new(); entrants.len()];
    for turn in 0..turns {
        // Who goes first rotates.
        for index in (0..entrants.len()).map(|i| (i + turn) % entrants.len()) {
            let started = Instant::now();
            entrants[index].1();
            times[index].push(started.elapsed().as_secs_f64() * 1e6 / items as f64);
        }
    }
    println!("{title}");
    for ((name, _), own) in entrants.iter().zip(&times) {
        let ratio = median(own.iter().zip(&times[0]).map(|(own, first)| own / first));
        let micros = median(own.iter().copied());
        println!("  {name:<22}{micros:>9.2} µs an item {ratio:>6.2} x ringpool's time");
    }
}

fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

fn no_sync() {
    // Each turn is long enough to include the queue's share of starting and removing segments.
    const ITEMS: usize = 150_000;
    for backlog in [1, 1000] {
        let dir = scratch();
        let entrants = contenders(dir.path(), false).map(|(name, queue)| -> Entrant {
            let turn = move || {
                for _ in 0..ITEMS / backlog {
                    (0..backlog).for_each(|_| queue.put(ITEM.to_vec()));
                    (0..backlog).for_each(|_| drop(black_box(queue.take())));
                }
            };
            (name, Box::new(turn))
        });
        let title = format!("no sync: push {backlog}, then pop {backlog}");
        race(&title, 5, ITEMS, &entrants);
    }
}

fn every_write() {
    for (writers, items, turns) in [(1, 40, 61), (8, 320, 11)] {
        let dir = scratch();
        let on_all_writers = |name, put: Box<dyn Fn() + Sync>| -> Entrant {
            let write = move || (0..items / writers).for_each(|_| put());
            let turn = move || {
                thread::scope(|scope| {
                    (1..writers).for_each(|_| drop(scope.spawn(&write)));
                    write();
                });
            };
            (name, Box::new(turn))
        };
        let queues = contenders(dir.path(), true)
            .map(|(name, queue)| on_all_writers(name, Box::new(move || queue.put(ITEM.to_vec()))));
        let file = Mutex::new(File::create(dir.path().join("bare")).unwrap());
        let write_and_sync = move || {
            let mut file = file.lock();
            file.write_all(&ITEM).unwrap();
            file.sync_all().unwrap();
        };
        let bare = on_all_writers("bare write and fsync", Box::new(write_and_sync));
        let entrants = Vec::from_iter(queues.into_iter().chain([bare]));
        let title = format!("every write synced: {writers} pushing");
        race(&title, turns, items, &entrants);
    }
}

/// Opens ever longer backlogs, each in a fresh process so that its peak memory is its own.
fn open() {
    println!("opening, with the files in the page cache");
    let (dir, batch) = (scratch(), vec![ITEM.to_vec(); 1000]);
    for backlog in [0, 1_000_000, 10_000_000] {
        let queue = ringpool(dir.path(), SyncMode::Never);
        let batches = (backlog - queue.len()) / batch.len();
        iter::repeat_n(&batch, batches).for_each(|batch| queue.try_push_batch(batch).unwrap());
        queue.sync().unwrap();
        drop(queue);
        let mut child = Command::new(env::current_exe().unwrap());
        assert!(child.env(OPEN_DIR, dir.path()).status().unwrap().success());
    }
}

fn report_opening(dir: &Path) {
    let open = |_| {
        let started = Instant::now();
        let items = ringpool(dir, SyncMode::Never).len();
        (started.elapsed(), items)
    };
    let mut runs: [(Duration, usize); 3] = std::array::from_fn(open);
    runs.sort();
    let (time, items) = runs[1];
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:"));
    let peak = peak.map_or("unknown", str::trim);
    println!("  {items:>10} items {time:>10.1?}, peak resident memory {peak}");
}

fn main() {
    if let Some(dir) = env::var_os(OPEN_DIR) {
        return report_opening(dir.as_ref());
    }
    // `cargo test --all-targets` runs this too, without the flag.
    if !env::args().any(|arg| arg == "--bench") {
        return;
    }
    let filter = env::args().skip(1).find(|arg| !arg.starts_with('-'));
    let groups: [(&str, fn()); 3] = [
        ("no_sync", no_sync),
        ("every_write", every_write),
        ("open", open),
    ];
    for (name, run) in groups {
        if filter.as_deref().is_none_or(|filter| name.contains(filter)) {
            run();
        }
    }
}
