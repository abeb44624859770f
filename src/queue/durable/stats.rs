//! The queue's figures.

/// A snapshot from [`DurableQueue::stats`](super::DurableQueue::stats).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Items that can be received now.
    pub waiting: u64,
    /// Items handed out and not yet recorded as done.
    pub in_flight: u64,
    /// Records reported as undecodable and not set aside.
    pub undecodable: u64,
    /// Items pushed since opening.
    pub pushed: u64,
    /// Items popped, acknowledged or set aside since opening.
    pub removed: u64,
    /// Rounds of syncing since opening. One round serves every write made before it.
    pub syncs: u64,
    /// Segment files.
    pub segments: u64,
    /// The size of the segment files, which is what `max_disk_bytes` limits.
    pub disk_bytes: u64,
}
