//! The log: a chain of segment files, to which records are appended and in which they are marked
//! as done. Only the newest segment grows; the others are *sealed*.
//!
//! `disk` and `dir` reach the files, `format` and `scan` know their bytes, `segment` is one file,
//! and `recover` checks them all on opening.

mod dir;
pub(super) mod disk;
mod format;
mod recover;
mod scan;
mod segment;

use std::collections::{BTreeSet, VecDeque};
use std::path::PathBuf;
use std::sync::Arc;

pub use self::dir::Dir;
use self::dir::File;
pub use self::disk::{DirLock, Disk, Os};
pub use self::format::{CodecName, HEADER_SIZE, MAX_PAYLOAD, Slot};
use self::format::{Header, OVERHEAD};
use self::recover::recover;
pub use self::scan::CHUNK;
pub use self::segment::LoadedRecord;
use self::segment::Segment;
use super::error::{Damage, Error, Result};
use super::settings::Settings;

/// A consumed newest segment is emptied from this size on. That costs a sync, which at 1 MiB would
/// add up to a tenth to the time of unsynced pushes and pops.
const WORTH_EMPTYING: u64 = 4 << 20;
/// Segments that a few items pin can be many, and must not use up the process's descriptors.
const MAX_OPEN_SEALED: usize = 16;

pub struct Log {
    dir: Arc<Dir>,
    segment_size: u64,
    max_disk_bytes: u64,
    /// Oldest first. Each was synced whole before the next was created.
    sealed: VecDeque<Segment>,
    sealed_bytes: u64,
    /// The sealed segments that may have an open file, by id, in order of opening.
    opened: VecDeque<u64>,
    newest: Segment,
    next_sequence: u64,
    /// The segments written to since the last sync began, by id. All have open files.
    dirty: BTreeSet<u64>,
    /// What has been written since opening, and how much of it is known to be on the disk.
    written: Progress,
    synced: Progress,
    /// Where the records of one append are put together. Empty between appends.
    scratch: Vec<u8>,
}

#[derive(Clone, Copy, Default)]
struct Progress {
    /// Appends, and records marked as done. A caller's sync is over once `synced` reaches the
    /// number that `written` had after its write.
    writes: u64,
    appended_bytes: u64,
}

/// What one sync covers.
pub struct Unsynced {
    files: Vec<Arc<File>>,
    written: Progress,
}

impl Unsynced {
    pub fn sync(&self, dir: &Dir) -> Result<()> {
        self.files.iter().try_for_each(|file| dir.sync_file(file))
    }
}

impl Log {
    /// With `salvaged`, damage is cut out and listed there. Without, it is an error.
    pub fn open(
        dir: Dir,
        codec: CodecName,
        settings: &Settings,
        salvaged: Option<&mut Vec<Damage>>,
    ) -> Result<Self> {
        let (sealed, newest) = recover(&dir, codec, salvaged)?;
        let mut log = Self {
            dir: Arc::new(dir),
            // Space comes back a segment at a time, so a limit needs several.
            segment_size: settings.segment_size.min(settings.max_disk_bytes / 8),
            max_disk_bytes: settings.max_disk_bytes,
            sealed_bytes: sealed.iter().map(Segment::size).sum(),
            sealed,
            opened: VecDeque::new(),
            next_sequence: newest.header().end,
            newest,
            dirty: BTreeSet::new(),
            written: Progress::default(),
            synced: Progress::default(),
            scratch: Vec::new(),
        };
        log.reclaim()?;
        Ok(log)
    }

    pub fn dir(&self) -> &Arc<Dir> {
        &self.dir
    }

    fn segments(&self) -> impl Iterator<Item = &Segment> {
        self.sealed.iter().chain([&self.newest])
    }

    pub fn segment_ids(&self) -> Vec<u64> {
        self.segments().map(Segment::id).collect()
    }

    /// How many records are not marked as done.
    pub fn pending(&self) -> u64 {
        self.segments().map(Segment::pending).sum()
    }

    pub fn writes(&self) -> u64 {
        self.written.writes
    }

    pub fn synced_writes(&self) -> u64 {
        self.synced.writes
    }

    pub fn segment_count(&self) -> u64 {
        self.sealed.len() as u64 + 1
    }

    pub fn disk_bytes(&self) -> u64 {
        self.sealed_bytes + self.newest.size()
    }

    /// The segment that holds `sequence`, and the directory to use it with.
    #[inline]
    fn segment(&mut self, sequence: u64) -> Result<(&mut Segment, &Dir)> {
        let index = if sequence < self.newest.id() {
            let later = self.sealed.partition_point(|s| s.id() <= sequence);
            later.saturating_sub(1)
        } else {
            self.sealed.len()
        };
        self.segment_at(index)
    }

    /// The same by position, where the newest comes after the sealed ones.
    #[inline]
    fn segment_at(&mut self, index: usize) -> Result<(&mut Segment, &Dir)> {
        if let Some(closed) = self.sealed.get(index).filter(|s| !s.is_open()) {
            self.limit_open_files(closed.id())?;
        }
        let segment = self.sealed.get_mut(index).unwrap_or(&mut self.newest);
        Ok((segment, &self.dir))
    }

    /// Notes that a sealed segment's file is about to be opened. If that makes too many, closes the
    /// one that was opened longest ago.
    #[cold]
    fn limit_open_files(&mut self, id: u64) -> Result<()> {
        self.opened.retain(|&other| other != id);
        self.opened.push_back(id);
        if self.opened.len() > MAX_OPEN_SEALED
            && let Some(oldest) = self.opened.pop_front()
            && let Ok(index) = self.sealed.binary_search_by_key(&oldest, Segment::id)
        {
            let segment = &mut self.sealed[index];
            // A sync through a later descriptor might not hear that these writes had failed.
            if self.dirty.remove(&oldest) {
                self.dir.sync_file(segment.file(&self.dir)?)?;
            }
            segment.close();
        }
        Ok(())
    }

    /// Opens the file that holds a record, which writes nothing to it.
    pub fn open_file_of(&mut self, slot: Slot) -> Result<()> {
        let (segment, dir) = self.segment(slot.sequence)?;
        segment.file(dir).map(drop)
    }

    /// Writes all the payloads or none, and returns the first one's offset. Short of room, it frees
    /// what has been consumed and tries once more.
    ///
    /// On success [`Self::track_appended`] must follow. That is a step of its own because it needs
    /// the front's lock, which must not be held for the write.
    #[inline(always)]
    pub fn append(&mut self, payloads: &[Vec<u8>]) -> Result<u64> {
        match self.append_if_room(payloads) {
            Err(error) if error.is_lack_of_room() && self.segments().any(Segment::is_consumed) => {
                self.reclaim()?;
                if self.newest.is_consumed() {
                    self.empty_newest()?;
                }
                self.append_if_room(payloads)
            }
            outcome => outcome,
        }
    }

    #[inline(always)]
    fn append_if_room(&mut self, payloads: &[Vec<u8>]) -> Result<u64> {
        let size = stored_size(payloads);
        let overflows =
            |log: &Self| log.newest.has_records() && log.newest.size() + size > log.segment_size;
        if overflows(self) && self.newest.is_consumed() {
            self.empty_newest()?;
        }
        let new_header = if overflows(self) { HEADER_SIZE } else { 0 };
        let limit = self.max_disk_bytes;
        if self.disk_bytes() + new_header + size > limit {
            return Err(Error::Full { limit });
        }
        if overflows(self) {
            self.start_segment()?;
        }

        let start = self.newest.size();
        for (sequence, payload) in (self.next_sequence..).zip(payloads) {
            let offset = start + self.scratch.len() as u64;
            slot(sequence, offset, payload).encode(payload, &mut self.scratch);
        }
        let written = self.newest.append(&self.dir, &self.scratch);
        self.scratch.clear();
        self.scratch.shrink_to(CHUNK as usize);
        written?;
        self.written.writes += 1;
        self.written.appended_bytes += size;
        self.dirty.insert(self.newest.id());
        Ok(start)
    }

    /// Counts the payloads just appended at `offset` as pending records. Each is offered to
    /// `keep`, which returns whether it stays in memory; the others will be read back.
    pub fn track_appended(
        &mut self,
        mut offset: u64,
        payloads: &mut [Vec<u8>],
        mut keep: impl FnMut(LoadedRecord) -> bool,
    ) {
        for payload in payloads.iter_mut().map(std::mem::take) {
            let slot = slot(self.next_sequence, offset, &payload);
            self.next_sequence += 1;
            offset = slot.end();
            self.newest.count_pending(slot);
            if keep(LoadedRecord { slot, payload }) {
                self.newest.count_loaded(slot);
            }
        }
    }

    fn start_segment(&mut self) -> Result<()> {
        // Synced first in every mode, so that only the newest segment can have a torn end.
        self.newest.seal(&self.dir, self.next_sequence)?;
        // Its header now states its size, so `truncate_unsynced` must leave it whole.
        self.synced.appended_bytes = self.written.appended_bytes;
        let header = Header::empty(self.next_sequence, self.newest.header().codec);
        let fresh = Segment::create(&self.dir, header)?;
        let mut sealed = std::mem::replace(&mut self.newest, fresh);
        sealed.close();
        self.dirty.remove(&sealed.id());
        self.sealed_bytes += sealed.size();
        self.sealed.push_back(sealed);
        Ok(())
    }

    fn empty_newest(&mut self) -> Result<()> {
        self.newest.empty(&self.dir, self.next_sequence)
    }

    /// Reads some of the oldest records that are on disk only.
    pub fn read_ahead(&mut self) -> Result<Vec<LoadedRecord>> {
        let oldest = self.sealed.iter().position(Segment::has_unread);
        let (segment, dir) = self.segment_at(oldest.unwrap_or(self.sealed.len()))?;
        segment.read_ahead(dir)
    }

    /// Copies a record's payload to a file of its own.
    pub fn copy_out(&mut self, slot: Slot) -> Result<PathBuf> {
        let (segment, dir) = self.segment(slot.sequence)?;
        let payload = segment.reread(dir, slot)?;
        // A number can recur after a power cut; with the checksum, the name does not.
        let (sequence, checksum) = (slot.sequence, crc32fast::hash(&payload));
        let name = format!("{sequence:020}.{checksum:08x}.aside");
        let path = dir.path.join(name);
        dir.write_atomically(&path, |file| file.write(0, &payload))?;
        Ok(path)
    }

    /// Marks a record as done, and returns whether that was the last of its segment.
    #[inline(always)]
    pub fn mark_done(&mut self, slot: Slot) -> Result<bool> {
        let (segment, dir) = self.segment(slot.sequence)?;
        segment.mark_done(dir, slot)?;
        let (id, consumed) = (segment.id(), segment.is_consumed());
        self.dirty.insert(id);
        self.written.writes += 1;
        Ok(consumed)
    }

    /// Gives back the space of segments that have nothing pending.
    pub fn reclaim(&mut self) -> Result<()> {
        while let Some(index) = self.sealed.iter().position(|s| s.pending() == 0) {
            let consumed = *self.sealed[index].header();
            // The segment before takes over its numbers, or `recover` would report a missing file.
            if let Some(before) = index.checked_sub(1) {
                let (before, dir) = self.segment_at(before)?;
                before.seal(dir, consumed.end)?;
            }
            self.dir.remove(&self.dir.segment_path(consumed.first))?;
            self.sealed.remove(index);
            self.sealed_bytes -= consumed.size;
            self.dirty.remove(&consumed.first);
        }
        debug_assert_eq!(
            self.sealed_bytes,
            self.sealed.iter().map(Segment::size).sum::<u64>()
        );
        if self.newest.is_consumed() && self.newest.size() >= WORTH_EMPTYING {
            self.empty_newest()?;
        }
        Ok(())
    }

    /// Drops the done records from the segment with this id, if it is still there.
    pub fn compact(&mut self, id: u64) -> Result<()> {
        self.reclaim()?;
        if id != self.newest.id() {
            let (segment, dir) = self.segment(id)?;
            if segment.id() == id && segment.has_done_records() {
                let before = segment.size();
                segment.compact(dir, segment.header().end)?;
                self.sealed_bytes -= before - segment.size();
                self.dirty.remove(&id);
            }
        } else if self.newest.is_consumed() {
            self.empty_newest()?;
        } else if self.newest.has_done_records() {
            self.newest.compact(&self.dir, self.next_sequence)?;
            self.synced.appended_bytes = self.written.appended_bytes;
            self.dirty.remove(&id);
        }
        Ok(())
    }

    pub fn begin_sync(&mut self) -> Result<Unsynced> {
        let mut files = Vec::new();
        for id in self.dirty.clone() {
            let (segment, dir) = self.segment(id)?;
            files.push(Arc::clone(segment.file(dir)?));
        }
        self.dirty.clear();
        let written = self.written;
        Ok(Unsynced { files, written })
    }

    pub fn end_sync(&mut self, Unsynced { written, .. }: &Unsynced) {
        debug_assert!((self.synced.writes..=self.written.writes).contains(&written.writes));
        self.synced.writes = written.writes;
        // A segment may have been sealed or compacted meanwhile, which syncs it.
        self.synced.appended_bytes = self.synced.appended_bytes.max(written.appended_bytes);
    }

    /// Cuts off the newest segment's unsynced records. For a poisoned log only.
    pub fn truncate_unsynced(&mut self) -> Result<()> {
        let unsynced = self.written.appended_bytes - self.synced.appended_bytes;
        let size = self.newest.size().saturating_sub(unsynced);
        self.newest.file(&self.dir)?.truncate(size.max(HEADER_SIZE))
    }
}

/// The bytes that these payloads take as records.
pub fn stored_size(payloads: &[Vec<u8>]) -> u64 {
    payloads.iter().map(|p| OVERHEAD + p.len() as u64).sum()
}

fn slot(sequence: u64, offset: u64, payload: &[u8]) -> Slot {
    Slot {
        sequence,
        offset,
        // Fits: no payload above `max_record_size` gets this far.
        payload_size: payload.len() as u32,
    }
}
