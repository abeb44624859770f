//! The chain of segments: appending, marking, and giving space back.

use std::collections::{BTreeSet, VecDeque};
use std::path::PathBuf;
use std::sync::Arc;

use super::dir::{Dir, File};
use super::error::{Error, Result};
use super::format::{HEADER_SIZE, Header, OVERHEAD, Slot};
use super::line::{Entry, Line};
use super::recover::Recovered;
use super::scan::CHUNK;
use super::segment::Segment;

/// A spent newest segment is emptied from this size on. That costs a sync, so not every time.
const WORTH_EMPTYING: u64 = 1 << 20;
/// Segments that a few items pin can be many, and must not use up the process's descriptors.
const MAX_OPEN_SEALED: usize = 16;

pub(super) struct Log {
    dir: Arc<Dir>,
    segment_size: u64,
    max_disk_bytes: u64,
    /// Oldest first. Each was synced whole before the next was created.
    sealed: VecDeque<Segment>,
    sealed_bytes: u64,
    /// The sealed segments that may have an open file, by `first`, in order of opening.
    opened: VecDeque<u64>,
    newest: Segment,
    next_sequence: u64,
    /// The segments written to since the last sync began, by `first`. All have open files.
    dirty: BTreeSet<u64>,
    /// Bytes appended since opening, and how many of them are known to be on the disk.
    appended: u64,
    synced: u64,
    scratch: Vec<u8>,
}

/// What one round of syncing has to do.
pub(super) struct Unsynced {
    pub files: Vec<Arc<File>>,
    appended: u64,
}

impl Log {
    pub fn new(dir: Arc<Dir>, found: Recovered, segment_size: u64, max_disk_bytes: u64) -> Self {
        Self {
            dir,
            segment_size,
            max_disk_bytes,
            sealed_bytes: found.sealed.iter().map(|s| s.header.size).sum(),
            sealed: found.sealed,
            opened: VecDeque::new(),
            next_sequence: found.newest.header.end,
            newest: found.newest,
            dirty: BTreeSet::new(),
            appended: 0,
            synced: 0,
            scratch: Vec::new(),
        }
    }

    pub fn segments(&self) -> impl Iterator<Item = &Segment> {
        self.sealed.iter().chain([&self.newest])
    }

    pub fn segment_count(&self) -> u64 {
        self.sealed.len() as u64 + 1
    }

    pub fn disk_bytes(&self) -> u64 {
        self.sealed_bytes + self.newest.header.size
    }

    /// The segment that holds `sequence`, and the directory to use it with.
    #[inline]
    fn segment(&mut self, sequence: u64) -> Result<(&mut Segment, &Dir)> {
        let index = if sequence < self.newest.header.first {
            let later = self.sealed.partition_point(|s| s.header.first <= sequence);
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
            self.make_way_for(closed.header.first)?;
        }
        let segment = self.sealed.get_mut(index).unwrap_or(&mut self.newest);
        Ok((segment, &self.dir))
    }

    /// If too many files are open, closes the one that was opened longest ago.
    #[cold]
    fn make_way_for(&mut self, first: u64) -> Result<()> {
        self.opened.retain(|&other| other != first);
        self.opened.push_back(first);
        if self.opened.len() > MAX_OPEN_SEALED
            && let Some(oldest) = self.opened.pop_front()
            && let Ok(index) = self
                .sealed
                .binary_search_by_key(&oldest, |s| s.header.first)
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

    /// Writes all the payloads or none, and returns the first one's offset for [`Self::announce`].
    #[inline(always)]
    pub fn append(&mut self, payloads: &[Vec<u8>]) -> Result<u64> {
        match self.try_append(payloads) {
            Err(error) if error.is_lack_of_room() && self.segments().any(Segment::is_spent) => {
                self.reclaim()?;
                if self.newest.is_spent() {
                    self.empty_newest()?;
                }
                self.try_append(payloads)
            }
            outcome => outcome,
        }
    }

    #[inline(always)]
    fn try_append(&mut self, payloads: &[Vec<u8>]) -> Result<u64> {
        let size = stored_size(payloads);
        let overflows = |log: &Self| {
            log.newest.has_records() && log.newest.header.size + size > log.segment_size
        };
        if overflows(self) && self.newest.is_spent() {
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

        let start = self.newest.header.size;
        for (sequence, payload) in (self.next_sequence..).zip(payloads) {
            let offset = start + self.scratch.len() as u64;
            slot(sequence, offset, payload).encode(payload, &mut self.scratch);
        }
        let written = self.newest.append(&self.dir, &self.scratch);
        self.scratch.clear();
        self.scratch.shrink_to(CHUNK as usize);
        written?;
        self.appended += size;
        self.dirty.insert(self.newest.header.first);
        Ok(start)
    }

    /// Counts the payloads just appended at `offset`, and offers them to consumers.
    pub fn announce(&mut self, mut offset: u64, payloads: &mut [Vec<u8>], line: &mut Line) {
        for payload in payloads.iter_mut().map(std::mem::take) {
            let slot = slot(self.next_sequence, offset, &payload);
            self.next_sequence += 1;
            offset = slot.end();
            self.newest.count(slot);
            if line.push(Entry { slot, payload }) {
                self.newest.note_read(slot);
            }
        }
    }

    fn start_segment(&mut self) -> Result<()> {
        // Synced first in every mode, so that only the newest segment can have a torn end.
        self.newest.seal(&self.dir, self.next_sequence)?;
        // Its header now states its size, so no record may be withdrawn from it.
        self.synced = self.appended;
        let header = Header::empty(self.next_sequence, self.newest.header.codec);
        let fresh = Segment::create(&self.dir, header)?;
        let mut sealed = std::mem::replace(&mut self.newest, fresh);
        sealed.close();
        self.dirty.remove(&sealed.header.first);
        self.sealed_bytes += sealed.header.size;
        self.sealed.push_back(sealed);
        Ok(())
    }

    fn empty_newest(&mut self) -> Result<()> {
        self.newest.empty(&self.dir, self.next_sequence)
    }

    /// Reads some of the oldest records that are on disk only.
    pub fn read_ahead(&mut self) -> Result<Vec<Entry>> {
        let oldest = self.sealed.iter().position(|segment| segment.unread > 0);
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
        dir.publish(&path, |file| file.write(0, &payload))?;
        Ok(path)
    }

    /// Marks a record as done, and returns whether that was the last of its segment.
    #[inline(always)]
    pub fn mark_done(&mut self, slot: Slot) -> Result<bool> {
        let (segment, dir) = self.segment(slot.sequence)?;
        segment.mark_done(dir, slot)?;
        let (first, spent) = (segment.header.first, segment.is_spent());
        self.dirty.insert(first);
        Ok(spent)
    }

    /// Gives back the space of segments that have nothing pending.
    pub fn reclaim(&mut self) -> Result<()> {
        while let Some(index) = self.sealed.iter().position(|s| s.pending == 0) {
            let spent = self.sealed[index].header;
            // The segment before answers for these numbers now, or the gap would look like loss.
            if let Some(before) = index.checked_sub(1) {
                let (before, dir) = self.segment_at(before)?;
                before.seal(dir, spent.end)?;
            }
            self.dir.remove(&self.dir.segment_path(spent.first))?;
            self.sealed.remove(index);
            self.sealed_bytes -= spent.size;
            self.dirty.remove(&spent.first);
        }
        if self.newest.is_spent() && self.newest.header.size >= WORTH_EMPTYING {
            self.empty_newest()?;
        }
        Ok(())
    }

    /// Drops the done records from the segment named `first`, if it is still there.
    pub fn compact(&mut self, first: u64) -> Result<()> {
        self.reclaim()?;
        if first != self.newest.header.first {
            let (segment, dir) = self.segment(first)?;
            if segment.header.first == first && segment.has_done_records() {
                let before = segment.header.size;
                segment.compact(dir, segment.header.end)?;
                self.sealed_bytes -= before - segment.header.size;
                self.dirty.remove(&first);
            }
        } else if self.newest.is_spent() {
            self.empty_newest()?;
        } else if self.newest.has_done_records() {
            self.newest.compact(&self.dir, self.next_sequence)?;
            self.synced = self.appended;
            self.dirty.remove(&first);
        }
        Ok(())
    }

    pub fn begin_sync(&mut self) -> Result<Unsynced> {
        let mut files = Vec::new();
        for first in self.dirty.clone() {
            let (segment, dir) = self.segment(first)?;
            files.push(Arc::clone(segment.file(dir)?));
        }
        self.dirty.clear();
        let appended = self.appended;
        Ok(Unsynced { files, appended })
    }

    pub fn end_sync(&mut self, round: &Unsynced) {
        self.synced = self.synced.max(round.appended);
    }

    /// Cuts off the newest segment's unsynced records. For a poisoned log only.
    pub fn withdraw_unsynced(&mut self) -> Result<()> {
        let unsynced = self.appended - self.synced;
        let size = self.newest.header.size.saturating_sub(unsynced);
        self.newest.file(&self.dir)?.truncate(size.max(HEADER_SIZE))
    }
}

/// The bytes that these payloads take as records.
pub(super) fn stored_size(payloads: &[Vec<u8>]) -> u64 {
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
