//! One file of the log, and the little that memory holds about it.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::dir::{Dir, File};
use super::format::{DONE, HEADER_SIZE, Header, OVERHEAD, SEQUENCES, Slot};
use super::scan::{CHUNK, ScannedRecord, Scanner};
use crate::queue::durable::error::Result;

/// A pending record, with its payload.
#[derive(Default)]
pub struct LoadedRecord {
    pub slot: Slot,
    pub payload: Vec<u8>,
}

impl LoadedRecord {
    pub fn memory(&self) -> usize {
        size_of::<Self>() + self.payload.capacity()
    }
}

pub struct Segment {
    /// As on disk, except that the newest segment's `size` and `end` may be ahead of it.
    header: Header,
    /// Opened on demand, so that a long backlog holds no descriptors.
    file: Option<Arc<File>>,
    /// Records not marked as done.
    pending: u64,
    pending_bytes: u64,
    /// How many of the pending records, the last ones, are not in memory yet.
    unread: u64,
    /// No unread record lies before this offset, and no pending record in memory after it.
    read_offset: u64,
    /// The new offsets of records that compaction moved while they were in memory.
    moved: BTreeMap<u64, u64>,
}

impl Segment {
    /// A segment whose records have yet to be counted.
    pub fn new(header: Header) -> Self {
        Self {
            header,
            file: None,
            pending: 0,
            pending_bytes: 0,
            unread: 0,
            read_offset: HEADER_SIZE,
            moved: BTreeMap::new(),
        }
    }

    pub fn create(dir: &Dir, header: Header) -> Result<Self> {
        let path = dir.segment_path(header.first);
        dir.write_atomically(&path, |file| file.write(0, &header.encode()))?;
        Ok(Self::new(header))
    }

    pub fn header(&self) -> &Header {
        &self.header
    }

    /// The lowest number that a record here may have, which names the file.
    pub fn id(&self) -> u64 {
        self.header.first
    }

    pub fn size(&self) -> u64 {
        self.header.size
    }

    pub fn pending(&self) -> u64 {
        self.pending
    }

    pub fn has_unread(&self) -> bool {
        self.unread > 0
    }

    /// Takes the newest segment's size and end from a scan, as its header on disk lags behind.
    pub fn end_at(&mut self, scanner: &Scanner) {
        self.header.size = scanner.offset();
        self.header.end = self.header.end.max(scanner.next_sequence());
    }

    #[inline]
    pub fn file(&mut self, dir: &Dir) -> Result<&Arc<File>> {
        let file = match self.file.take() {
            Some(file) => file,
            None => Arc::new(dir.open_segment(self.header.first)?),
        };
        Ok(self.file.insert(file))
    }

    pub fn is_open(&self) -> bool {
        self.file.is_some()
    }

    pub fn close(&mut self) {
        self.file = None;
    }

    pub fn has_records(&self) -> bool {
        self.header.size > HEADER_SIZE
    }

    /// Whether it has records, and all of them are done.
    pub fn is_consumed(&self) -> bool {
        self.pending == 0 && self.has_records()
    }

    pub fn has_done_records(&self) -> bool {
        self.header.size > HEADER_SIZE + self.pending_bytes
    }

    /// Counts a pending record that is on disk only.
    pub fn count_pending(&mut self, slot: Slot) {
        if self.unread == 0 {
            self.read_offset = slot.offset;
        }
        self.unread += 1;
        self.pending += 1;
        self.pending_bytes += slot.size();
    }

    /// Notes that the first unread record is in memory now.
    pub fn count_loaded(&mut self, slot: Slot) {
        self.unread -= 1;
        self.read_offset = slot.end();
    }

    /// Writes records at the end: all of them, or none.
    #[inline(always)]
    pub fn append(&mut self, dir: &Dir, records: &[u8]) -> Result<()> {
        let size = self.header.size;
        let file = self.file(dir)?;
        if let Err(error) = file.write(size, records) {
            // Or the records that did get written would be there after a restart.
            dir.poison_on_error(file.truncate(size))?;
            dir.sync_file(file)?;
            return Err(error);
        }
        self.header.size += records.len() as u64;
        Ok(())
    }

    /// Reads about a chunk of unread records. An error behind good records waits for the next call.
    pub fn read_ahead(&mut self, dir: &Dir) -> Result<Vec<LoadedRecord>> {
        let file = Arc::clone(self.file(dir)?);
        let mut scanner = Scanner::new(&file, self.read_offset..self.header.size, SEQUENCES);
        let (mut records, mut bytes) = (Vec::new(), 0);
        // Stops short of a chunk, or the last record would cost a second read.
        while self.unread > 0 && bytes < CHUNK - CHUNK / 8 {
            match load_next(&mut scanner) {
                Ok(record) => {
                    self.count_loaded(record.slot);
                    bytes += OVERHEAD + record.payload.len() as u64;
                    records.push(record);
                }
                Err(error) if records.is_empty() => return Err(error),
                Err(_) => break,
            }
        }
        Ok(records)
    }

    /// Reads again a record that was in memory once.
    pub fn reread(&mut self, dir: &Dir, slot: Slot) -> Result<Vec<u8>> {
        let slot = self.locate(slot);
        let file = self.file(dir)?;
        let mut scanner = Scanner::new(file, slot.offset..slot.end(), SEQUENCES);
        Ok(load_next(&mut scanner)?.payload)
    }

    /// Marks a record as done. This overwrites, so it needs no free space.
    #[inline(always)]
    pub fn mark_done(&mut self, dir: &Dir, slot: Slot) -> Result<()> {
        let offset = self.locate(slot).mark_offset();
        self.file(dir)?.write(offset, &DONE)?;
        self.moved.remove(&slot.sequence);
        self.pending -= 1;
        debug_assert!(self.unread <= self.pending, "only a loaded record is done");
        self.pending_bytes -= slot.size();
        Ok(())
    }

    fn locate(&self, slot: Slot) -> Slot {
        let offset = *self.moved.get(&slot.sequence).unwrap_or(&slot.offset);
        Slot { offset, ..slot }
    }

    /// Syncs the file, with a header that has its size and accounts for all numbers below `end`.
    pub fn seal(&mut self, dir: &Dir, end: u64) -> Result<()> {
        let end = end.max(self.header.end);
        let header = Header { end, ..self.header };
        let file = self.file(dir)?;
        file.write(0, &header.encode())?;
        dir.sync_file(file)?;
        self.header = header;
        Ok(())
    }

    /// Cuts every record from the newest segment, which must be consumed.
    pub fn empty(&mut self, dir: &Dir, end: u64) -> Result<()> {
        self.file(dir)?.truncate(HEADER_SIZE)?;
        self.header.size = HEADER_SIZE;
        // Unsynced, the old records could show through among new ones after a power cut.
        dir.poison_on_error(self.seal(dir, end))
    }

    /// Replaces the file by one with only the pending records.
    pub fn compact(&mut self, dir: &Dir, end: u64) -> Result<()> {
        let file = Arc::clone(self.file(dir)?);
        let mut scanner = Scanner::new(&file, HEADER_SIZE..self.header.size, SEQUENCES);
        let in_memory = self.pending - self.unread;
        let mut compacted = Self::new(Header { end, ..self.header });
        // Exactly as many as were counted, so that a file changed behind our back is an error.
        let mut expected = 0..self.pending;
        let next = |scanner: &mut Scanner| {
            let record = expected.next().map(|_| scanner.expect_pending());
            record.transpose()
        };
        compacted.header = rewrite(dir, compacted.header, &mut scanner, next, |slot| {
            compacted.count_pending(slot);
            if compacted.pending <= in_memory {
                compacted.count_loaded(slot);
                compacted.moved.insert(slot.sequence, slot.offset);
            }
        })?;
        *self = compacted;
        Ok(())
    }
}

fn load_next(scanner: &mut Scanner) -> Result<LoadedRecord> {
    let slot = scanner.expect_pending()?.slot;
    let payload = scanner.payload(slot)?.to_vec();
    Ok(LoadedRecord { slot, payload })
}

/// Replaces a segment's file by one with the pending records that `next` yields.
pub fn rewrite<'a>(
    dir: &Dir,
    mut header: Header,
    scanner: &mut Scanner<'a>,
    mut next: impl FnMut(&mut Scanner<'a>) -> Result<Option<ScannedRecord>>,
    mut placed: impl FnMut(Slot),
) -> Result<Header> {
    dir.write_atomically(&dir.segment_path(header.first), |draft| {
        let (mut buffer, mut written) = (Vec::new(), HEADER_SIZE);
        while let Some(ScannedRecord { slot: old, pending }) = next(scanner)? {
            if pending {
                let offset = written + buffer.len() as u64;
                let slot = Slot { offset, ..old };
                slot.encode(scanner.payload(old)?, &mut buffer);
                placed(slot);
            }
            if buffer.len() as u64 >= CHUNK {
                draft.write(written, &buffer)?;
                written += buffer.len() as u64;
                buffer.clear();
            }
        }
        draft.write(written, &buffer)?;
        header.size = written + buffer.len() as u64;
        header.end = header.end.max(scanner.next_sequence());
        draft.write(0, &header.encode())?;
        Ok(header)
    })
}
