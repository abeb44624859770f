//! What a queue holds, and what it has done.

/// A queue's size and its totals since it was made.
///
/// Totals count items, not calls, and `pushed == popped + dropped + len`.
///
/// ```
/// let queue = ringpool::queue::Queue::builder().max_capacity(1).build()?;
/// queue.try_push('a')?;
/// assert!(queue.try_push('b').is_err());
///
/// let stats = queue.stats();
/// assert_eq!((stats.len, stats.pushed, stats.refused), (1, 1, 1));
/// # Ok::<(), ringpool::BoxError>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Items in the queue now.
    pub len: usize,
    /// Items that fit without growing. For a [`LockFreeQueue`](super::LockFreeQueue), its bound,
    /// which is `usize::MAX` if it has none.
    pub capacity: usize,
    /// Items accepted.
    pub pushed: u64,
    /// Items popped or drained.
    pub popped: u64,
    /// Items handed back because the queue was full or closed, the wait timed out, or the batch
    /// was too large.
    pub refused: u64,
    /// Items discarded by `drop_oldest` or `clear`.
    pub dropped: u64,
    /// Times that the buffer grew or shrank.
    pub resizes: u64,
}

impl Stats {
    pub(super) fn plus(self, other: Self) -> Self {
        Self {
            len: self.len.saturating_add(other.len),
            capacity: self.capacity.saturating_add(other.capacity),
            pushed: self.pushed.wrapping_add(other.pushed),
            popped: self.popped.wrapping_add(other.popped),
            refused: self.refused.wrapping_add(other.refused),
            dropped: self.dropped.wrapping_add(other.dropped),
            resizes: self.resizes.wrapping_add(other.resizes),
        }
    }
}
