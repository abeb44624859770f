//! The tests that need a disk which fails on demand. The others are in `tests/durable`.

mod background;
mod crashes;
mod failures;
mod simulated;
mod syncing;

use std::thread;
use std::time::{Duration, Instant};

use super::{Builder, DurableQueue, SyncMode};

/// Only a broken queue takes this long.
const PATIENCE: Duration = Duration::from_secs(60);

fn wait_until(condition: impl Fn() -> bool) {
    let started = Instant::now();
    while !condition() {
        assert!(started.elapsed() < PATIENCE, "it never happened");
        thread::sleep(Duration::from_millis(1));
    }
}

/// Eight of the tests' items fill a segment.
fn builder(mode: SyncMode) -> Builder<u32> {
    let builder = DurableQueue::builder("/queue");
    builder.sync_mode(mode).segment_size(72 + 8 * 25)
}

fn drain(queue: &DurableQueue<u32>) -> Vec<u32> {
    queue.try_pop_batch(usize::MAX).unwrap()
}
