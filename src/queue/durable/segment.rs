//! One file of the log, and the little that memory holds about it.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::dir::{Dir, File};
use super::error::Result;
use super::format::{DONE, HEADER_SIZE, Header, OVERHEAD, Slot};
use super::line::Entry;
use super::scan::{CHUNK, Record, Scanner};

pub(super) struct Segment {
    /// As on disk, except that the newest segment's `size` and `end` may be ahead of it.
    pub header: Header,
    /// Opened on demand, so that a long backlog holds no descriptors.
    file: Option<Arc<File>>,
    /// Records not marked as done.
    pub pending: u64,
    pending_bytes: u64,
    /// How many of the pending records, the last ones, are not in memory yet.
    pub unread: u64,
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
        dir.publish(&path, |file| file.write(0, &header.encode()))?;
        Ok(Self::new(header))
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
    pub fn is_spent(&self) -> bool {
        self.pending == 0 && self.has_records()
    }

    pub fn has_done_records(&self) -> bool {
        self.header.size > HEADER_SIZE + self.pending_bytes
    }

    /// Counts a pending record that is on disk only.
    pub fn count(&mut self, slot: Slot) {
        if self.unread == 0 {
            self.read_offset = slot.offset;
        }
        self.unread += 1;
        self.pending += 1;
        self.pending_bytes += slot.size();
    }

    /// Notes that the first unread record is in memory now.
    pub fn note_read(&mut self, slot: Slot) {
        self.unread -= 1;
        self.read_offset = slot.end();
    }

    /// Writes records at the end: all of them, or none.
    #[inline(always)]
    pub fn append(&mut self, dir: &Dir, records: &[u8]) -> Result<()> {
        let size = self.header.size;
        let file = self.file(dir)?;
        if let Err(error) = file.write(size, records) {
            // What part was written would come back after a restart, though it was refused.
            dir.vital(file.truncate(size))?;
            dir.sync_file(file)?;
            return Err(error);
        }
        self.header.size += records.len() as u64;
        Ok(())
    }

    /// Reads about a chunk of unread records. An error behind good records waits for the next call.
    pub fn read_ahead(&mut self, dir: &Dir) -> Result<Vec<Entry>> {
        let file = Arc::clone(self.file(dir)?);
        let mut scanner = Scanner::new(&file, self.read_offset..self.header.size);
        let (mut entries, mut bytes) = (Vec::new(), 0);
        // Stops short of a chunk, or the last record would cost a second read.
        while self.unread > 0 && bytes < CHUNK - CHUNK / 8 {
            match next_entry(&mut scanner) {
                Ok(entry) => {
                    self.note_read(entry.slot);
                    bytes += OVERHEAD + entry.payload.len() as u64;
                    entries.push(entry);
                }
                Err(error) if entries.is_empty() => return Err(error),
                Err(_) => break,
            }
        }
        Ok(entries)
    }

    /// Reads again a record that was in memory once.
    pub fn reread(&mut self, dir: &Dir, slot: Slot) -> Result<Vec<u8>> {
        let slot = self.locate(slot);
        let file = self.file(dir)?;
        let mut scanner = Scanner::new(file, slot.offset..slot.end());
        Ok(next_entry(&mut scanner)?.payload)
    }

    /// Marks a record as done. This overwrites, so it needs no free space.
    #[inline(always)]
    pub fn mark_done(&mut self, dir: &Dir, slot: Slot) -> Result<()> {
        let offset = self.locate(slot).mark_offset();
        self.file(dir)?.write(offset, &DONE)?;
        self.moved.remove(&slot.sequence);
        self.pending -= 1;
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

    /// Cuts every record from the newest segment, which must be spent.
    pub fn empty(&mut self, dir: &Dir, end: u64) -> Result<()> {
        self.file(dir)?.truncate(HEADER_SIZE)?;
        self.header.size = HEADER_SIZE;
        // Unsynced, the old records could show through among new ones after a power cut.
        dir.vital(self.seal(dir, end))
    }

    /// Replaces the file by one with only the pending records.
    pub fn compact(&mut self, dir: &Dir, end: u64) -> Result<()> {
        let file = Arc::clone(self.file(dir)?);
        let mut scanner = Scanner::new(&file, HEADER_SIZE..self.header.size);
        let in_memory = self.pending - self.unread;
        let mut compacted = Self::new(Header { end, ..self.header });
        // Exactly as many as were counted, so that a file changed behind our back is an error.
        let mut expected = 0..self.pending;
        let next = |scanner: &mut Scanner| {
            let record = expected.next().map(|_| scanner.expect_pending());
            record.transpose()
        };
        compacted.header = rewrite(dir, compacted.header, &mut scanner, next, |slot| {
            compacted.count(slot);
            if compacted.pending <= in_memory {
                compacted.note_read(slot);
                compacted.moved.insert(slot.sequence, slot.offset);
            }
        })?;
        *self = compacted;
        Ok(())
    }
}

fn next_entry(scanner: &mut Scanner) -> Result<Entry> {
    let slot = scanner.expect_pending()?.slot;
    let payload = scanner.payload(slot)?.to_vec();
    Ok(Entry { slot, payload })
}

/// Replaces a segment's file by one with the pending records that `next` yields.
pub(super) fn rewrite<'a>(
    dir: &Dir,
    mut header: Header,
    scanner: &mut Scanner<'a>,
    mut next: impl FnMut(&mut Scanner<'a>) -> Result<Option<Record>>,
    mut placed: impl FnMut(Slot),
) -> Result<Header> {
    dir.publish(&dir.segment_path(header.first), |draft| {
        let (mut buffer, mut written) = (Vec::new(), HEADER_SIZE);
        while let Some(Record { slot: old, pending }) = next(scanner)? {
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
        header.end = header.end.max(scanner.sequences.start);
        draft.write(0, &header.encode())?;
        Ok(header)
    })
}
