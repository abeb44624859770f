//! What can go wrong, and where.

use std::path::{Path, PathBuf};
use std::{fmt, io};

use crate::BoxError;

pub(super) type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call on a [`DurableQueue`](super::DurableQueue) failed.
///
/// A push that fails has stored nothing, unless the error is [`Poisoned`](Self::Poisoned).
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A builder setting breaks a rule.
    #[error("{setting} is {value}, but must be {rule}")]
    #[non_exhaustive]
    Setting {
        /// The builder method.
        setting: &'static str,
        /// What it was given.
        value: String,
        /// What it accepts.
        rule: &'static str,
    },

    /// Another queue, in this process or another, has the directory open.
    #[error("{} is locked: another queue has it open", dir.display())]
    #[non_exhaustive]
    Locked {
        /// The queue's directory.
        dir: PathBuf,
    },

    /// The directory was written with another codec.
    #[error("{} was written with codec {found:?}, not {expected:?}", path.display())]
    #[non_exhaustive]
    WrongCodec {
        /// The segment file.
        path: PathBuf,
        /// The codec that its header names.
        found: String,
        /// The codec that the builder was given.
        expected: String,
    },

    /// The directory was written in a format newer than this release reads.
    #[error("{} has format version {version}, which this release cannot read", path.display())]
    #[non_exhaustive]
    UnsupportedVersion {
        /// The segment file.
        path: PathBuf,
        /// The version in its header.
        version: u32,
    },

    /// The log is damaged. [`Builder::salvage`](super::Builder::salvage) keeps what is intact.
    #[error("{0}; salvage the queue to keep what is intact")]
    Corrupt(Damage),

    /// The item or batch can never be stored under the queue's limits.
    #[error("{size} bytes are more than the {limit} that {setting} allows")]
    #[non_exhaustive]
    TooLarge {
        /// The bytes needed.
        size: u64,
        /// The bytes allowed.
        limit: u64,
        /// The builder method that sets the limit.
        setting: &'static str,
    },

    /// There is no room under `max_disk_bytes` until items are consumed.
    #[error("the queue is full: max_disk_bytes is {limit}")]
    #[non_exhaustive]
    Full {
        /// The bytes allowed.
        limit: u64,
    },

    /// No item, or no room, came in time.
    #[error("timed out waiting on the queue")]
    Timeout,

    /// The queue is closed to new items.
    #[error("the queue is closed")]
    Closed,

    /// The codec could not encode the item.
    #[error("the item cannot be encoded")]
    Encode(#[source] BoxError),

    /// The codec could not decode a record.
    ///
    /// The next call moves on to the next record. This one stays on disk, and is tried again
    /// after reopening, unless it is [set aside](super::DurableQueue::set_aside).
    #[error("record {sequence} cannot be decoded")]
    #[non_exhaustive]
    Undecodable {
        /// The record's number.
        sequence: u64,
        /// The codec's error.
        source: BoxError,
    },

    /// A file operation failed, on a full disk for example. The queue remains usable.
    #[error("cannot {action} {}", path.display())]
    #[non_exhaustive]
    Io {
        /// What was being done.
        action: &'static str,
        /// The file or directory.
        path: PathBuf,
        /// The operating system's error.
        source: io::Error,
    },

    /// A sync failed, or a write that could not be undone, so what the disk holds is unknown.
    ///
    /// Every call fails this way until the queue is dropped and opened again. A push that was
    /// under way at the time may or may not be there afterwards.
    #[error("the queue must be reopened after a failure to {action} {}", path.display())]
    #[non_exhaustive]
    Poisoned {
        /// What was being done.
        action: &'static str,
        /// The file or directory.
        path: PathBuf,
        /// The operating system's error.
        source: io::Error,
    },
}

impl Error {
    /// For `map_err`. The path is copied only on failure.
    pub(super) fn io(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |source| Self::Io {
            action,
            path: path.to_owned(),
            source,
        }
    }

    pub(super) fn is_lack_of_room(&self) -> bool {
        use io::ErrorKind::{QuotaExceeded, StorageFull};
        match self {
            Self::Io { source, .. } => matches!(source.kind(), StorageFull | QuotaExceeded),
            other => matches!(other, Self::Full { .. }),
        }
    }
}

/// A place where the log is not what was written.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Damage {
    /// The segment file.
    pub path: PathBuf,
    /// Where in the file the damaged header or record begins.
    pub offset: u64,
    reason: &'static str,
}

impl Damage {
    pub(super) fn new(path: &Path, offset: u64, reason: &'static str) -> Self {
        Self {
            path: path.to_owned(),
            offset,
            reason,
        }
    }
}

impl fmt::Display for Damage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (path, offset, reason) = (self.path.display(), self.offset, self.reason);
        write!(f, "{path} is damaged at offset {offset}: {reason}")
    }
}
