//! Checks the settings, and opens a directory with them.

use std::fmt::{self, Debug};
use std::marker::PhantomData;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::codec::{Codec, Postcard};
use super::error::{Damage, Error, Result};
use super::handle::DurableQueue;
use super::log::{CodecName, Dir, Disk, Log, MAX_PAYLOAD, Os};
use super::settings::{Settings, SyncMode};
use super::store::{Owner, Store};

/// Configures a [`DurableQueue`]. Settings are not stored, and may differ at each opening.
///
/// ```
/// use std::time::Duration;
/// use ringpool::queue::{DurableQueue, SyncMode, durable::Raw};
///
/// # let dir = tempfile::tempdir()?;
/// let queue = DurableQueue::builder(&dir)
///     .codec(Raw)
///     .sync_mode(SyncMode::Periodic(Duration::from_millis(100)))
///     .max_record_size(4)
///     .max_disk_bytes(1 << 30)
///     .open()?;
/// assert!(queue.try_push(&vec![0; 4]).is_ok());
/// assert!(queue.try_push(&vec![0; 5]).is_err());
/// # Ok::<(), ringpool::BoxError>(())
/// ```
#[must_use = "a builder does nothing until `open`"]
pub struct Builder<T, C = Postcard> {
    dir: PathBuf,
    settings: Settings,
    codec: C,
    item: PhantomData<fn(T) -> T>,
}

impl<T> DurableQueue<T> {
    /// Starts to configure a queue that lives in `dir`.
    pub fn builder(dir: impl AsRef<Path>) -> Builder<T> {
        Builder {
            dir: dir.as_ref().to_owned(),
            settings: Settings {
                sync_mode: SyncMode::default(),
                segment_size: 16 << 20,
                max_record_size: 16 << 20,
                max_disk_bytes: u64::MAX,
            },
            codec: Postcard,
            item: PhantomData,
        }
    }
}

impl<T, C> Builder<T, C> {
    /// When writes are forced to the disk. The default is [`SyncMode::EveryWrite`].
    pub fn sync_mode(mut self, mode: SyncMode) -> Self {
        self.settings.sync_mode = mode;
        self
    }

    /// The size at which a new file is begun: 16 MiB by default, and at least 256 bytes.
    ///
    /// An eighth of `max_disk_bytes` is used if that is less. A larger item or batch gets a file
    /// of its own.
    pub fn segment_size(mut self, bytes: u64) -> Self {
        self.settings.segment_size = bytes;
        self
    }

    /// The largest encoded item that a push accepts: 16 MiB by default, and at most 1 GiB.
    pub fn max_record_size(mut self, bytes: usize) -> Self {
        self.settings.max_record_size = bytes;
        self
    }

    /// The limit on the segment files' total size: none by default, and at least 2048 bytes.
    ///
    /// An item takes its encoded size plus 24 bytes. Compaction needs up to one segment more
    /// while it runs.
    pub fn max_disk_bytes(mut self, bytes: u64) -> Self {
        self.settings.max_disk_bytes = bytes;
        self
    }

    /// How items become bytes. The default is [`Postcard`].
    pub fn codec<D: Codec<T>>(self, codec: D) -> Builder<T, D> {
        Builder {
            dir: self.dir,
            settings: self.settings,
            codec,
            item: PhantomData,
        }
    }
}

impl<T, C: Codec<T>> Builder<T, C> {
    /// Opens the queue, creating its directory if need be.
    ///
    /// This reads and checks the whole log, so it blocks for a time that grows with the backlog.
    /// A write that a crash left unfinished is cut off; any other damage is [`Error::Corrupt`].
    pub fn open(self) -> Result<DurableQueue<T>> {
        self.open_on(Box::new(Os), None)
    }

    /// Opens a damaged queue with every record that is still intact, and lists the damage.
    ///
    /// Each damaged segment is first copied to a file ending in `.damaged`, which is yours to
    /// inspect and remove.
    ///
    /// ```
    /// # use ringpool::queue::{DurableQueue, durable::Error};
    /// # let dir = tempfile::tempdir()?;
    /// # DurableQueue::<u8>::builder(&dir).open()?.try_push_batch(&[1, 2])?;
    /// # let path = dir.path().join("00000000000000000001.seg");
    /// # let mut bytes = std::fs::read(&path)?;
    /// # bytes[88] ^= 1;
    /// # std::fs::write(&path, bytes)?;
    /// // The first of two items has been damaged on disk.
    /// let builder = || DurableQueue::<u8>::builder(&dir);
    /// assert!(matches!(builder().open(), Err(Error::Corrupt(_))));
    ///
    /// let (queue, damage) = builder().salvage()?;
    /// assert_eq!(damage.len(), 1);
    /// assert_eq!(queue.try_pop_batch(10)?, [2]);
    /// # Ok::<(), ringpool::BoxError>(())
    /// ```
    pub fn salvage(self) -> Result<(DurableQueue<T>, Vec<Damage>)> {
        let mut damage = Vec::new();
        let queue = self.open_on(Box::new(Os), Some(&mut damage))?;
        Ok((queue, damage))
    }

    pub(super) fn open_on(
        self,
        disk: Box<dyn Disk>,
        salvaged: Option<&mut Vec<Damage>>,
    ) -> Result<DurableQueue<T>> {
        validate(&self.settings)?;
        let name = self.codec.name();
        let codec = CodecName::new(name)
            .ok_or_else(|| invalid("codec", name, "named by 1 to 32 visible ASCII characters"))?;
        let (dir, lock) = Dir::lock(disk, &self.dir)?;
        let log = Log::open(dir, codec, &self.settings, salvaged)?;
        let owner = Owner::new(Store::new(log, lock, self.settings))?;
        Ok(DurableQueue::new(owner, self.codec))
    }
}

fn validate(settings: &Settings) -> Result<()> {
    let (mode, record_size) = (settings.sync_mode, settings.max_record_size);
    if matches!(mode, SyncMode::Periodic(period) if period < Duration::from_millis(1)) {
        return Err(invalid("sync_mode", mode, "a period of at least 1 ms"));
    }
    if record_size > MAX_PAYLOAD as usize {
        return Err(invalid("max_record_size", record_size, "at most 1 GiB"));
    }
    if settings.segment_size < 256 {
        let bytes = settings.segment_size;
        return Err(invalid("segment_size", bytes, "at least 256"));
    }
    if settings.max_disk_bytes < 2048 {
        let bytes = settings.max_disk_bytes;
        return Err(invalid("max_disk_bytes", bytes, "at least 2048"));
    }
    Ok(())
}

fn invalid(setting: &'static str, value: impl Debug, rule: &'static str) -> Error {
    Error::Setting {
        setting,
        value: format!("{value:?}"),
        rule,
    }
}

impl<T, C> Debug for Builder<T, C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder")
            .field("dir", &self.dir)
            .field("settings", &self.settings)
            .finish_non_exhaustive()
    }
}
