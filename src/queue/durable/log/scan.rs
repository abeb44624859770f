//! Reads a segment's records in order, through a small buffer, and checks each.

use std::ops::Range;

use super::dir::File;
use super::format::{self, FRAME_SIZE, Mark, Slot};
use crate::queue::durable::error::{Damage, Result};

/// How much is read or written at a time.
pub const CHUNK: u64 = 64 * 1024;

pub struct ScannedRecord {
    pub slot: Slot,
    pub pending: bool,
}

/// What stands at some offset.
enum Found {
    Record(Slot, Mark),
    /// The file ends within the record.
    Cut,
    BadFrame,
    BadPayload(Slot),
}

impl Found {
    fn problem(&self) -> &'static str {
        match self {
            Self::Record(..) => "a record's mark is neither pending nor done",
            Self::Cut => "the file ends within a record",
            Self::BadFrame => "a record's length or number is wrong",
            Self::BadPayload(_) => "a record fails its checksum",
        }
    }
}

pub struct Scanner<'a> {
    file: &'a File,
    /// The part of the file still to be scanned.
    rest: Range<u64>,
    /// The numbers that the next record may have.
    sequences: Range<u64>,
    buffer: Vec<u8>,
    buffer_offset: u64,
}

impl<'a> Scanner<'a> {
    pub fn new(file: &'a File, rest: Range<u64>, sequences: Range<u64>) -> Self {
        Self {
            file,
            rest,
            sequences,
            buffer: Vec::new(),
            buffer_offset: 0,
        }
    }

    pub fn offset(&self) -> u64 {
        self.rest.start
    }

    /// One above the number of the last record passed.
    pub fn next_sequence(&self) -> u64 {
        self.sequences.start
    }

    /// The next record. Damage is an error, and the scanner stays before it.
    pub fn next(&mut self) -> Result<Option<ScannedRecord>> {
        if self.rest.is_empty() {
            return Ok(None);
        }
        match self.peek()? {
            Found::Record(slot, mark) if mark != Mark::Damaged => {
                Ok(Some(self.advance(slot, mark)))
            }
            found => Err(self.file.corrupt(self.rest.start, found.problem())),
        }
    }

    /// The next pending record, of which there must be one.
    pub fn expect_pending(&mut self) -> Result<ScannedRecord> {
        while let Some(record) = self.next()? {
            if record.pending {
                return Ok(record);
            }
        }
        let reason = "a pending record is gone";
        Err(self.file.corrupt(self.rest.start, reason))
    }

    /// The next record whose payload is intact. Notes each damaged stretch on the way once.
    pub fn next_intact(&mut self, damage: &mut Vec<Damage>) -> Result<Option<ScannedRecord>> {
        let mut searching = false;
        while !self.rest.is_empty() {
            let found = self.peek()?;
            if !searching && !matches!(found, Found::Record(_, Mark::Pending | Mark::Done)) {
                damage.push(Damage::new(
                    &self.file.path,
                    self.rest.start,
                    found.problem(),
                ));
            }
            searching = matches!(found, Found::BadFrame);
            match found {
                Found::Record(slot, mark) => return Ok(Some(self.advance(slot, mark))),
                Found::BadPayload(slot) => self.rest.start = slot.end(),
                Found::BadFrame => self.rest.start += 1,
                Found::Cut => self.rest.start = self.rest.end,
            }
        }
        Ok(None)
    }

    /// Whether the rest is what an interrupted append leaves: part of one record, then only zeros.
    pub fn at_unfinished_write(&mut self) -> Result<bool> {
        match self.peek()? {
            Found::Record(..) => Ok(false),
            Found::Cut => Ok(true),
            Found::BadFrame => self.only_zeros_from(self.rest.start + FRAME_SIZE),
            Found::BadPayload(slot) => self.only_zeros_from(slot.mark_offset()),
        }
    }

    pub fn only_zeros_from(&mut self, offset: u64) -> Result<bool> {
        for start in (offset..self.rest.end).step_by(CHUNK as usize) {
            let chunk = self.bytes(start, CHUNK.min(self.rest.end - start))?;
            if chunk.iter().any(|&byte| byte != 0) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// The payload of the record just returned.
    pub fn payload(&mut self, slot: Slot) -> Result<&[u8]> {
        self.bytes(slot.offset + FRAME_SIZE, slot.payload_size.into())
    }

    fn advance(&mut self, slot: Slot, mark: Mark) -> ScannedRecord {
        self.rest.start = slot.end();
        self.sequences.start = slot.sequence + 1;
        let pending = mark != Mark::Done;
        ScannedRecord { slot, pending }
    }

    fn peek(&mut self) -> Result<Found> {
        let offset = self.rest.start;
        if offset + FRAME_SIZE > self.rest.end {
            return Ok(Found::Cut);
        }
        let slot = Slot::decode(offset, self.bytes(offset, FRAME_SIZE)?);
        let Some(slot) = slot.filter(|slot| self.sequences.contains(&slot.sequence)) else {
            return Ok(Found::BadFrame);
        };
        // Checked before reading, so that no allocation is larger than the file.
        if slot.end() > self.rest.end {
            return Ok(Found::Cut);
        }
        Ok(match format::verify(self.bytes(offset, slot.size())?) {
            Some(mark) => Found::Record(slot, mark),
            None => Found::BadPayload(slot),
        })
    }

    /// `size` bytes at `offset`, which must end within `rest`.
    pub fn bytes(&mut self, offset: u64, size: u64) -> Result<&[u8]> {
        let buffer_end = self.buffer_offset + self.buffer.len() as u64;
        if offset < self.buffer_offset || offset + size > buffer_end {
            // Taken out meanwhile, so that a failed read leaves nothing stale behind.
            let mut buffer = std::mem::take(&mut self.buffer);
            buffer.resize(size.max(CHUNK).min(self.rest.end - offset) as usize, 0);
            self.file.read(offset, &mut buffer)?;
            (self.buffer, self.buffer_offset) = (buffer, offset);
        }
        let start = (offset - self.buffer_offset) as usize;
        Ok(&self.buffer[start..start + size as usize])
    }
}
