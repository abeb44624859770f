//! The durable queue beside a bare file and two other crates' queues on disk, elasticq's and
//! queue-file's, with 100-byte items.
//!
//! `cargo bench -p ringpool-benches --features durable --bench durable [part of a title]`
//!
//! Files go under `target/tmp`; "Opening" needs 1.3 GB there.

mod race;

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
use race::Race;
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

fn time(work: impl FnOnce()) -> Duration {
    let started = Instant::now();
    work();
    started.elapsed()
}

fn no_sync(backlog: u64) {
    // Each turn is long enough to include the queue's share of starting and removing segments.
    const ITEMS: u64 = 150_000;
    let dir = scratch();
    let mut race = Race::new(format!("No sync: push {backlog}, pop {backlog}"));
    for (name, queue) in contenders(dir.path(), false) {
        let round = move || {
            (0..backlog).for_each(|_| queue.put(ITEM.to_vec()));
            (0..backlog).for_each(|_| drop(black_box(queue.take())));
        };
        race.enter(name, move |items| {
            time(|| (0..items / backlog).for_each(|_| round()))
        });
    }
    #[cfg(unix)]
    race.enter("the two writes alone", bare_writes(dir.path(), backlog));
    race.run(7, |_| ITEMS);
}

/// What the format asks of the system for each item: to append its record, and later to overwrite
/// the record's mark. It encodes nothing, and never syncs or gives back space.
#[cfg(unix)]
fn bare_writes(dir: &Path, backlog: u64) -> impl FnMut(u64) -> Duration + use<> {
    use std::os::unix::fs::FileExt;

    /// The item, its length and 24 bytes around them.
    const RECORD: [u8; 125] = [7; 125];
    const MARK: &[u8] = b"done";
    let file = File::create(dir.join("bare")).unwrap();
    let write_before = move |end: u64, bytes: &[u8]| {
        file.write_all_at(bytes, end - bytes.len() as u64).unwrap();
    };
    let mut records = 0;
    let mut round = move || {
        let ends = (records + 1..=records + backlog).map(|count| count * RECORD.len() as u64);
        ends.clone().for_each(|end| write_before(end, &RECORD));
        ends.for_each(|end| write_before(end, MARK));
        records += backlog;
    };
    move |items| time(|| (0..items / backlog).for_each(|_| round()))
}

fn every_write(writers: u64, rounds: usize) {
    let on_all_writers = |put: Box<dyn Fn() + Sync>| {
        move |items: u64| {
            let write = || (0..items / writers).for_each(|_| put());
            time(|| {
                thread::scope(|scope| {
                    (1..writers).for_each(|_| drop(scope.spawn(write)));
                    write();
                });
            })
        }
    };
    let dir = scratch();
    let mut race = Race::new(format!("Every push synced, {writers} pushing"));
    for (name, queue) in contenders(dir.path(), true) {
        let put = move || queue.put(ITEM.to_vec());
        race.enter(name, on_all_writers(Box::new(put)));
    }
    let file = Mutex::new(File::create(dir.path().join("bare")).unwrap());
    let put = move || {
        let mut file = file.lock();
        file.write_all(&ITEM).unwrap();
        file.sync_all().unwrap();
    };
    race.enter("a bare write and fsync", on_all_writers(Box::new(put)));
    race.run(rounds, |_| 40 * writers);
}

/// Opens ever longer backlogs, each in a fresh process so that its peak memory is its own.
fn open() {
    if !race::is_selected("Opening") {
        return;
    }
    println!("Opening, with the files in the page cache");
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
    no_sync(1);
    no_sync(1000);
    every_write(1, 61);
    every_write(8, 11);
    open();
}
