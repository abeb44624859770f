//! The handle, and the calls that neither push nor receive.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::background::offload;
use super::builder::Builder;
use super::codec::Codec;
use super::error::Result;
use super::owner::Owner;
use super::stats::Stats;
use super::store::Store;

/// A first-in, first-out queue on disk, which loses nothing that it accepted.
///
/// Clones are cheap and share one queue. The directory stays locked until the last clone and the
/// last [`Delivery`](super::Delivery) are dropped; that drop finishes any pending sync.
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
    pub(super) owner: Arc<Owner>,
    pub(super) codec: Arc<dyn Codec<T>>,
}

impl<T> DurableQueue<T> {
    /// Starts to configure a queue that lives in `dir`.
    pub fn builder(dir: impl AsRef<Path>) -> Builder<T> {
        Builder::new(dir.as_ref())
    }

    pub(super) fn store(&self) -> &Arc<Store> {
        &self.owner.store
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
        self.store().line.lock().stats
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

    /// Moves a record reported as [`Undecodable`](super::Error::Undecodable) out of the queue,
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
        let store = self.store();
        let Some(slot) = store.line.lock().take_held_back(sequence) else {
            return Ok(None);
        };
        let (removed, outcome) = match store.copy_out(slot) {
            Ok(path) => {
                let (removed, outcome) = store.remove([slot]);
                (removed, outcome.map(|()| Some(path)))
            }
            Err(error) => (0, Err(error)),
        };
        if removed == 0 {
            store.line.lock().hold_back(slot);
        }
        outcome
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
        self.store().line.lock().closed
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
            .field("dir", &self.store().dir.path)
            .field("stats", &self.stats())
            .finish_non_exhaustive()
    }
}
