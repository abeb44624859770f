//! The queue without its item type: the log and the front, their locks, and who is woken when.
//!
//! An async pop cannot wait for a write, since cancelling it there would lose its item. It leaves
//! its record with the front as an *unmarked pop*, and whoever takes the writer's lock next marks
//! it as done. A background job makes sure that someone does.
//!
//! The calls from a push or pop down to its write are inlined on purpose. After a system call the
//! processor mispredicts each return, and those frames cost a tenth of an unsynced push and pop.

mod background;
mod front;
mod in_flight;
mod owner;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use parking_lot::{Condvar, Mutex, MutexGuard};
use tokio::sync::Notify;
use tokio::sync::futures::Notified;

pub(super) use self::background::offload;
use self::front::Front;
pub(super) use self::in_flight::{InFlight, Next};
pub(super) use self::owner::Owner;
use super::error::{Error, Result};
use super::log::{Dir, DirLock, Log, Slot};
use super::settings::{Settings, SyncMode};
use super::stats::Stats;
use crate::sync::SpinLock;

pub struct Store {
    dir: Arc<Dir>,
    settings: Settings,
    /// Locked before `front`, and held across I/O: never lock it on an async worker. No codec or
    /// log subscriber runs under either lock, but wakers do under this one.
    writer: Mutex<Writer>,
    /// Never held across I/O.
    front: SpinLock<Front>,
    /// Pairs with `writer`.
    sync_ended: Condvar,
    /// Wakes all consumers, who look again. So one that is cancelled takes no wake-up with it.
    items: Notify,
    /// The same for producers.
    room: Notify,
    /// A thread is about to try again to flush the async pops.
    retry_is_due: AtomicBool,
}

struct Writer {
    log: Log,
    /// Some caller is syncing, with the lock released.
    is_syncing: bool,
    /// Logged after the unlock, since a subscriber may push to this very queue.
    reclaim_error: Option<Error>,
    /// `None` once the last handle is gone. Background jobs that outlive it must then do nothing.
    dir_lock: Option<DirLock>,
}

impl Store {
    pub fn new(log: Log, dir_lock: DirLock, settings: Settings) -> Self {
        Self {
            dir: Arc::clone(log.dir()),
            settings,
            front: SpinLock::new(Front::new(&log)),
            writer: Mutex::new(Writer {
                log,
                is_syncing: false,
                reclaim_error: None,
                dir_lock: Some(dir_lock),
            }),
            sync_ended: Condvar::new(),
            items: Notify::new(),
            room: Notify::new(),
            retry_is_due: AtomicBool::new(false),
        }
    }

    pub fn path(&self) -> &Path {
        &self.dir.path
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn stats(&self) -> Stats {
        self.front.lock().stats()
    }

    pub fn is_closed(&self) -> bool {
        self.front.lock().is_closed()
    }

    /// Ready once there may be a new item. Call it before looking, so as to miss none.
    pub fn items_changed(&self) -> Notified<'_> {
        self.items.notified()
    }

    /// Ready once there may be more room. Call it before pushing, so as to miss none.
    pub fn room_changed(&self) -> Notified<'_> {
        self.room.notified()
    }

    /// Stores all the payloads or none. On success it takes their bytes, for the front to keep.
    /// On [`Error::Full`] it leaves them, for the caller to try again.
    #[inline]
    pub fn push(&self, payloads: &mut [Vec<u8>]) -> Result<()> {
        self.with_writer(|writer| {
            if payloads.is_empty() && !self.is_closed() {
                return Ok(());
            }
            if !self.front.lock().begin_push() {
                return Err(Error::Closed);
            }
            // The front is unlocked for the write, so that consumers carry on.
            let log = &mut writer.log;
            let appended = log.append(payloads);
            let mut front = self.front.lock();
            if let Ok(offset) = appended {
                log.track_appended(offset, payloads, |record| front.push(record));
            }
            let consumers_wait = front.end_push(log);
            drop(front);
            // Also after a failure: consumers of a closed queue wait for the push to end.
            if consumers_wait {
                self.items.notify_waiters();
            }
            appended?;
            self.commit(writer)
        })
    }

    /// Loads records into the front, unless someone else just has.
    pub fn read_ahead(&self) -> Result<()> {
        self.with_writer(|writer| {
            if self.front.lock().needs_reading() {
                let records = writer.log.read_ahead()?;
                let mut front = self.front.lock();
                records.into_iter().for_each(|record| front.load(record));
            }
            Ok(())
        })
    }

    /// Copies a record that was held back to a file of its own, and removes it.
    pub fn set_aside(&self, sequence: u64) -> Result<Option<PathBuf>> {
        let Some(slot) = self.front.lock().take_held_back(sequence) else {
            return Ok(None);
        };
        let copied = self.with_writer(|writer| writer.log.copy_out(slot));
        let path = copied.inspect_err(|_| self.front.lock().hold_back(slot))?;
        let (removed, outcome) = self.remove([slot]);
        if removed == 0 {
            self.front.lock().hold_back(slot);
        }
        outcome.map(|()| Some(path))
    }

    pub fn compact(&self) -> Result<()> {
        let segments = self.with_writer(|writer| Ok(writer.log.segment_ids()))?;
        // A segment at a time, so that others get the lock in between.
        segments.into_iter().try_for_each(|id| {
            self.with_writer(|writer| {
                let outcome = writer.log.compact(id);
                self.front.lock().update_disk_usage(&writer.log);
                self.room.notify_waiters();
                outcome
            })
        })
    }

    pub fn sync(&self) -> Result<()> {
        self.with_writer(|writer| self.wait_for_sync(writer))
    }

    pub fn close(&self) {
        self.front.lock().close();
        self.wake_all();
    }

    /// Finishes the last writes and unlocks the directory.
    fn shut_down(&self) {
        self.close();
        let finished = match self.settings.sync_mode {
            SyncMode::Never => self.flush_pops(),
            SyncMode::Periodic(_) | SyncMode::EveryWrite => self.sync(),
        };
        self.writer.lock().dir_lock = None;
        if let Err(error) = finished {
            tracing::error!(?error, "a durable queue ended uncleanly");
        }
    }

    /// Marks the async pops so far as done, as durably as the mode asks.
    fn flush_pops(&self) -> Result<()> {
        self.with_writer(|writer| self.commit(writer))
    }

    /// Marks records in flight as done, in order. Returns how many were, even if something failed.
    #[inline(always)]
    fn remove(&self, slots: impl IntoIterator<Item = Slot>) -> (usize, Result<()>) {
        let mut removed = 0;
        let outcome = self.with_writer(|writer| {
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

    /// Runs `job` under the writer's lock. Marks the async pops so far as done first, so that a
    /// push finds the room they free and a sync covers them.
    #[inline(always)]
    fn with_writer<R>(&self, job: impl FnOnce(&mut MutexGuard<Writer>) -> Result<R>) -> Result<R> {
        let mut writer = self.writer.lock();
        self.dir.check_poison()?;
        if writer.dir_lock.is_none() {
            return Err(Error::Closed);
        }
        let outcome = self.mark_pops_done(&mut writer);
        let outcome = outcome.and_then(|()| job(&mut writer));
        let reclaim_error = writer.reclaim_error.take();
        drop(writer);
        if let Some(error) = reclaim_error {
            tracing::warn!(?error, "cannot remove a consumed segment");
        }
        if self.dir.check_poison().is_err() {
            self.wake_all();
        }
        outcome
    }

    fn mark_pops_done(&self, writer: &mut Writer) -> Result<()> {
        let pops = self.front.lock().take_unmarked_pops();
        for (index, &slot) in pops.iter().enumerate() {
            // A shortage of descriptors passes, so it is worth trying again later.
            if let Err(error) = writer.log.open_file_of(slot) {
                self.front.lock().add_unmarked_pops(&pops[index..]);
                return Err(error);
            }
            // The pops have returned, so poisoning is the only way to tell anyone of a failure.
            self.dir.poison_on_error(self.mark_done(writer, slot))?;
        }
        Ok(())
    }

    #[inline(always)]
    fn mark_done(&self, writer: &mut Writer, slot: Slot) -> Result<()> {
        self.dir.check_poison()?;
        let segment_is_consumed = writer.log.mark_done(slot)?;
        // The record is done whatever happens here, and the next reclaim tries again.
        if segment_is_consumed && let Err(error) = writer.log.reclaim() {
            writer.reclaim_error = Some(error);
        }
        self.front.lock().count_removed(&writer.log);
        // Without a limit, nobody waits for room.
        if segment_is_consumed && self.settings.max_disk_bytes < u64::MAX {
            self.room.notify_waiters();
        }
        Ok(())
    }

    /// Waits for a sync of the writes so far, if the mode asks for one.
    #[inline]
    fn commit(&self, writer: &mut MutexGuard<Writer>) -> Result<()> {
        match self.settings.sync_mode {
            SyncMode::EveryWrite => self.wait_for_sync(writer),
            SyncMode::Never | SyncMode::Periodic(_) => self.dir.check_poison(),
        }
    }

    /// Returns once every write so far is on the disk. Unlocks `writer` meanwhile.
    ///
    /// This is group commit: one caller syncs for all who wrote before it began. Those who write
    /// meanwhile wait, and one of them runs the next sync.
    fn wait_for_sync(&self, writer: &mut MutexGuard<Writer>) -> Result<()> {
        let needed = writer.log.writes();
        while writer.log.synced_writes() < needed {
            self.dir.check_poison()?;
            if writer.is_syncing {
                self.sync_ended.wait(writer);
            } else {
                writer.is_syncing = true;
                let outcome = self.run_sync(writer);
                writer.is_syncing = false;
                self.sync_ended.notify_all();
                outcome?;
            }
        }
        Ok(())
    }

    fn run_sync(&self, writer: &mut MutexGuard<Writer>) -> Result<()> {
        let outcome = writer.log.begin_sync().and_then(|unsynced| {
            MutexGuard::unlocked(writer, || unsynced.sync(&self.dir))?;
            // The kernel reports an error once, maybe to a sync that ran beside this one.
            self.dir.check_poison()?;
            writer.log.end_sync(&unsynced);
            self.front.lock().count_sync();
            Ok(())
        });
        let is_every_write = self.settings.sync_mode == SyncMode::EveryWrite;
        if outcome.is_err() && is_every_write && writer.dir_lock.is_some() {
            // The unsynced pushes are about to fail, so they should not be there after reopening.
            // If this fails too they may be, which `Error::Poisoned` allows for.
            let _ = writer.log.truncate_unsynced();
        }
        self.dir.poison_on_error(outcome)
    }

    fn wake_all(&self) {
        self.items.notify_waiters();
        self.room.notify_waiters();
    }
}
