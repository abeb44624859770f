//! The tests that need a disk which fails on demand. The others are in `tests/durable`.

mod crashes;
mod failures;
mod simulated;
mod syncing;

use super::{Builder, DurableQueue, SyncMode};

/// Eight of the tests' items fill a segment.
fn builder(mode: SyncMode) -> Builder<u32> {
    let builder = DurableQueue::builder("/queue");
    builder.sync_mode(mode).segment_size(72 + 8 * 25)
}

fn drain(queue: &DurableQueue<u32>) -> Vec<u32> {
    queue.try_pop_batch(usize::MAX).unwrap()
}
