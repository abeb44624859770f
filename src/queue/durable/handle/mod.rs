//! The handle. Its calls that push, receive and pop are in the modules of those names.

mod delivery;
mod pop;
mod push;
mod receive;

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

pub use self::delivery::Delivery;
use super::codec::Codec;
use super::error::{Error, Result};
use super::stats::Stats;
use super::store::{Owner, Store, offload};

/// A first-in, first-out queue on disk, which loses nothing that it accepted.
///
/// Clones are cheap and share one queue. The directory stays locked until the last clone and the
/// last [`Delivery`] are dropped; that drop finishes any pending sync.
///
/// The `try_` calls never wait for an item or for room, but do their I/O on the calling thread.
/// The async calls do theirs on tokio's blocking pool.
///
/// ```
/// use ringpool::queue::{DurableQueue, SyncMode};
///
/// # let dir = tempfile::tempdir()?;
/// let open = || DurableQueue::<String>::builder(&dir).sync_mode(SyncMode::EveryWrite).open();
/// open()?.try_push(&"hello".to_owned())?;
///
/// // After a restart:
/// let queue = open()?;
/// let delivery = queue.try_receive()?.expect("the item was kept");
/// assert_eq!(*delivery, "hello");
/// delivery.ack()?;
/// # Ok::<(), ringpool::BoxError>(())
/// ```
pub struct DurableQueue<T> {
    owner: Arc<Owner>,
    codec: Arc<dyn Codec<T>>,
}

impl<T> DurableQueue<T> {
    pub(super) fn new(owner: Owner, codec: impl Codec<T>) -> Self {
        Self {
            owner: Arc::new(owner),
            codec: Arc::new(codec),
        }
    }

    fn store(&self) -> &Arc<Store> {
        self.owner.store()
    }

    /// How many items can be received now. Deliveries that are out do not count.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let queue = ringpool::queue::DurableQueue::<u32>::builder(&dir).open()?;
    /// queue.try_push_batch(&[1, 2])?;
    /// let _held = queue.try_receive()?;
    /// assert_eq!(queue.len(), 1);
    /// # Ok::<(), ringpool::BoxError>(())
    /// ```
    pub fn len(&self) -> usize {
        usize::try_from(self.stats().waiting).unwrap_or(usize::MAX)
    }

    /// Whether no item can be received now.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The queue's figures. Never waits for I/O.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let queue = ringpool::queue::DurableQueue::<u32>::builder(&dir).open()?;
    /// queue.try_push_batch(&[1, 2])?;
    /// let _held = queue.try_receive()?;
    /// let stats = queue.stats();
    /// assert_eq!((stats.pushed, stats.waiting, stats.in_flight), (2, 1, 1));
    /// # Ok::<(), ringpool::BoxError>(())
    /// ```
    pub fn stats(&self) -> Stats {
        self.store().stats()
    }

    /// Forces every push and acknowledgement so far to the disk. Blocks until it is done.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let queue = ringpool::queue::DurableQueue::<u32>::builder(&dir).sync_mode(ringpool::queue::SyncMode::Never).open()?;
    /// queue.try_push(&1)?;
    /// queue.sync()?;
    /// assert_eq!(queue.stats().syncs, 1);
    /// # Ok::<(), ringpool::BoxError>(())
    /// ```
    pub fn sync(&self) -> Result<()> {
        self.store().sync()
    }

    /// Like [`sync`](Self::sync), for tasks. If cancelled, the sync goes on.
    pub async fn sync_async(&self) -> Result<()> {
        offload(self.store(), Store::sync).await
    }

    /// Rewrites partly consumed segments without their consumed records. Blocks until it is done.
    ///
    /// Wholly consumed segments go by themselves, so this is needed only when a few items that
    /// stay hold much space. Other calls carry on between segments, and deliveries stay valid.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let queue = ringpool::queue::DurableQueue::<u32>::builder(&dir).open()?;
    /// queue.try_push_batch(&[1, 2, 3])?;
    /// queue.try_pop()?;
    /// let before = queue.stats().disk_bytes;
    /// queue.compact()?;
    /// assert!(queue.stats().disk_bytes < before);
    /// # Ok::<(), ringpool::BoxError>(())
    /// ```
    pub fn compact(&self) -> Result<()> {
        self.store().compact()
    }

    /// Moves a record reported as [`Undecodable`](Error::Undecodable) out of the queue,
    /// into a file that holds its bytes. Blocks until it is done.
    ///
    /// Returns the file's path, or `None` if no such record is being held back.
    ///
    /// ```
    /// # use ringpool::queue::{DurableQueue, durable::Error};
    /// # let dir = tempfile::tempdir()?;
    /// DurableQueue::<u8>::builder(&dir).open()?.try_push_batch(&[7, 1])?;
    ///
    /// let queue = DurableQueue::<bool>::builder(&dir).open()?;
    /// let Err(Error::Undecodable { sequence, .. }) = queue.try_pop() else {
    ///     panic!("7 is no bool");
    /// };
    /// let path = queue.set_aside(sequence)?.expect("it was just reported");
    /// assert_eq!(std::fs::read(path)?, [7]);
    /// assert_eq!(queue.try_pop()?, Some(true));
    /// # Ok::<(), ringpool::BoxError>(())
    /// ```
    pub fn set_aside(&self, sequence: u64) -> Result<Option<PathBuf>> {
        self.store().set_aside(sequence)
    }

    /// Refuses further pushes, and ends consumers once nothing is waiting.
    ///
    /// Deliveries can still be acknowledged. Closing is not stored: the queue reopens as usual.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let queue = ringpool::queue::DurableQueue::<u32>::builder(&dir).open()?;
    /// queue.try_push(&1)?;
    /// queue.close();
    /// assert!(queue.is_closed() && queue.try_push(&2).is_err());
    /// assert_eq!(queue.pop_blocking()?, Some(1));
    /// assert_eq!(queue.pop_blocking()?, None);
    /// # Ok::<(), ringpool::BoxError>(())
    /// ```
    pub fn close(&self) {
        self.store().close();
    }

    /// Whether [`close`](Self::close) was called.
    pub fn is_closed(&self) -> bool {
        self.store().is_closed()
    }
}

impl<T> Clone for DurableQueue<T> {
    fn clone(&self) -> Self {
        Self {
            owner: Arc::clone(&self.owner),
            codec: Arc::clone(&self.codec),
        }
    }
}

impl<T> fmt::Debug for DurableQueue<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DurableQueue")
            .field("dir", &self.store().path())
            .field("stats", &self.stats())
            .finish_non_exhaustive()
    }
}

/// What is left of `timeout` for another wait. Fails if nothing is, so that a caller who is woken
/// again and again, and always finds that others came first, still times out.
fn time_left(timeout: Duration, elapsed: Duration) -> Result<Duration> {
    let left = timeout.checked_sub(elapsed).filter(|left| !left.is_zero());
    left.ok_or(Error::Timeout)
}
