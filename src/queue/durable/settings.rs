//! What a queue is opened with.

use std::time::Duration;

/// When writes are forced to the disk.
///
/// In every mode, a push or acknowledgement that has returned survives the death of the process.
/// The modes differ in what survives a power cut or a crash of the operating system.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum SyncMode {
    /// A power cut may undo any push or acknowledgement since the last
    /// [`sync`](super::DurableQueue::sync). Starting, removing or closing a segment still syncs.
    Never,
    /// A thread syncs this often, if anything was written. A power cut may undo the pushes and
    /// acknowledgements of the last period, and of the sync then under way. At least 1 ms.
    Periodic(Duration),
    /// A push or acknowledgement returns once it is on the disk. Concurrent callers share a sync.
    #[default]
    EveryWrite,
}

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub sync_mode: SyncMode,
    pub segment_size: u64,
    pub max_record_size: usize,
    pub max_disk_bytes: u64,
}
