//! The queue without its item type: the log and the line, their locks, and who is woken when.
//!
//! The calls from a push or pop down to its write are inlined on purpose. After a system call the
//! processor mispredicts each return, and those frames cost a tenth of an unsynced push and pop.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use parking_lot::{Condvar, Mutex, MutexGuard};
use tokio::sync::Notify;

use super::builder::{Settings, SyncMode};
use super::commit::Rounds;
use super::dir::Dir;
use super::disk::Lock;
use super::error::{Error, Result};
use super::format::Slot;
use super::line::Line;
use super::log::Log;
use super::recover::Recovered;

pub(super) struct Store {
    pub dir: Arc<Dir>,
    pub settings: Settings,
    /// Locked before `line`, and held across I/O: never lock it on an async worker. No codec or log
    /// subscriber runs under either lock, but wakers do under this one.
    pub writer: Mutex<Writer>,
    pub line: Mutex<Line>,
    /// Pairs with `writer`.
    pub round_ended: Condvar,
    /// Wakes all consumers, who look again. So one that is cancelled takes no wake-up with it.
    pub items: Notify,
    /// The same for producers.
    pub room: Notify,
    /// A thread is about to try again to record the async pops.
    pub retry_is_due: AtomicBool,
}

/// The right to touch the files.
pub(super) struct Writer {
    pub log: Log,
    pub rounds: Rounds,
    /// Logged after the unlock, since a subscriber may push to this very queue.
    reclaim_error: Option<Error>,
    /// `None` once the last handle is gone. Background jobs may outlive it, and must then do nothing.
    pub lock: Option<Lock>,
}

pub(super) type WriterGuard<'a> = MutexGuard<'a, Writer>;

impl Store {
    pub fn new(dir: Dir, lock: Lock, found: Recovered, settings: Settings) -> Result<Self> {
        let dir = Arc::new(dir);
        // Space comes back a segment at a time, so a limit needs several.
        let segment_size = settings.segment_size.min(settings.max_disk_bytes / 8);
        let mut log = Log::new(dir.clone(), found, segment_size, settings.max_disk_bytes);
        log.reclaim()?;
        let mut line = Line::default();
        line.stats.waiting = log.segments().map(|segment| segment.pending).sum();
        publish_usage(&log, &mut line);
        Ok(Self {
            dir,
            settings,
            writer: Mutex::new(Writer {
                log,
                rounds: Rounds::default(),
                reclaim_error: None,
                lock: Some(lock),
            }),
            line: Mutex::new(line),
            round_ended: Condvar::new(),
            items: Notify::new(),
            room: Notify::new(),
            retry_is_due: AtomicBool::new(false),
        })
    }

    /// Runs `job` with the files, after recording what async pops have left to record.
    #[inline(always)]
    fn write<R>(&self, job: impl FnOnce(&mut WriterGuard) -> Result<R>) -> Result<R> {
        let mut writer = self.writer.lock();
        self.dir.check()?;
        if writer.lock.is_none() {
            return Err(Error::Closed);
        }
        let outcome = self.mark_popped(&mut writer);
        let outcome = outcome.and_then(|()| job(&mut writer));
        let reclaim_error = writer.reclaim_error.take();
        drop(writer);
        if let Some(error) = reclaim_error {
            tracing::warn!(?error, "cannot remove a consumed segment");
        }
        if self.dir.check().is_err() {
            self.wake_all();
        }
        outcome
    }

    fn mark_popped(&self, writer: &mut Writer) -> Result<()> {
        let popped = std::mem::take(&mut self.line.lock().popped);
        for (index, &slot) in popped.iter().enumerate() {
            // A shortage of descriptors passes, and the next call tries again.
            if let Err(error) = writer.log.open_file_of(slot) {
                self.line.lock().popped.extend(&popped[index..]);
                return Err(error);
            }
            // These callers have gone, so poisoning is the only way to tell anyone of a failure.
            self.dir.vital(self.mark_done(writer, slot))?;
        }
        Ok(())
    }

    /// Stores all the payloads or none. Empties them on success.
    #[inline]
    pub fn push(&self, payloads: &mut [Vec<u8>]) -> Result<()> {
        self.write(|writer| {
            {
                let mut line = self.line.lock();
                if line.closed {
                    return Err(Error::Closed);
                }
                if payloads.is_empty() {
                    return Ok(());
                }
                line.appending = true;
            }
            let appended = writer.log.append(payloads);
            {
                let mut line = self.line.lock();
                line.appending = false;
                if let Ok(offset) = appended {
                    writer.log.announce(offset, payloads, &mut line);
                }
                publish_usage(&writer.log, &mut line);
            }
            self.items.notify_waiters();
            appended?;
            writer.rounds.note_write();
            self.commit(writer)
        })
    }

    /// Brings records into the line, unless someone else just has.
    pub fn read_ahead(&self) -> Result<()> {
        self.write(|writer| {
            if self.line.lock().needs_reading() {
                let entries = writer.log.read_ahead()?;
                let mut line = self.line.lock();
                entries.into_iter().for_each(|entry| line.load(entry));
            }
            Ok(())
        })
    }

    /// Records taken records as done, in order. Returns how many were, even if something failed.
    #[inline(always)]
    pub fn remove(&self, slots: impl IntoIterator<Item = Slot>) -> (usize, Result<()>) {
        let mut removed = 0;
        let outcome = self.write(|writer| {
            for slot in slots {
                if let Err(error) = self.mark_done(writer, slot) {
                    return self.commit(writer).and(Err(error));
                }
                removed += 1;
            }
            self.commit(writer)
        });
        (removed, outcome)
    }

    #[inline(always)]
    fn mark_done(&self, writer: &mut Writer, slot: Slot) -> Result<()> {
        self.dir.check()?;
        let spent = writer.log.mark_done(slot)?;
        writer.rounds.note_write();
        // The record is done whatever happens here, and the next reclaim tries again.
        if spent && let Err(error) = writer.log.reclaim() {
            writer.reclaim_error = Some(error);
        }
        let mut line = self.line.lock();
        line.stats.in_flight -= 1;
        line.stats.removed += 1;
        publish_usage(&writer.log, &mut line);
        drop(line);
        // Without a limit, nobody waits for room.
        if spent && self.settings.max_disk_bytes < u64::MAX {
            self.room.notify_waiters();
        }
        Ok(())
    }

    /// Records what async pops have left to record, as durably as the mode asks.
    pub fn record_pops(&self) -> Result<()> {
        self.write(|writer| self.commit(writer))
    }

    pub fn copy_out(&self, slot: Slot) -> Result<PathBuf> {
        self.write(|writer| writer.log.copy_out(slot))
    }

    pub fn compact(&self) -> Result<()> {
        let firsts: Vec<u64> =
            self.write(|writer| Ok(writer.log.segments().map(|s| s.header.first).collect()))?;
        // A segment at a time, so that others get their turn in between.
        firsts.into_iter().try_for_each(|first| {
            self.write(|writer| {
                let outcome = writer.log.compact(first);
                publish_usage(&writer.log, &mut self.line.lock());
                self.room.notify_waiters();
                outcome
            })
        })
    }

    pub fn sync(&self) -> Result<()> {
        self.write(|writer| self.await_sync(writer))
    }

    #[inline]
    fn commit(&self, writer: &mut WriterGuard) -> Result<()> {
        match self.settings.sync_mode {
            SyncMode::EveryWrite => self.await_sync(writer),
            SyncMode::Never | SyncMode::Periodic(_) => self.dir.check(),
        }
    }

    pub fn close(&self) {
        self.line.lock().closed = true;
        self.wake_all();
    }

    /// Finishes the last writes and unlocks the directory.
    pub fn release(&self) {
        self.close();
        let finished = match self.settings.sync_mode {
            SyncMode::Never => self.write(|_| Ok(())),
            SyncMode::Periodic(_) | SyncMode::EveryWrite => self.sync(),
        };
        self.writer.lock().lock = None;
        if let Err(error) = finished {
            tracing::error!(?error, "a durable queue ended uncleanly");
        }
    }

    fn wake_all(&self) {
        self.items.notify_waiters();
        self.room.notify_waiters();
    }
}

fn publish_usage(log: &Log, line: &mut Line) {
    line.stats.segments = log.segment_count();
    line.stats.disk_bytes = log.disk_bytes();
}
