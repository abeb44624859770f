//! The bytes of format version 1, which `docs/durable-format.md` specifies. None may change.

use std::ops::Range;

use crc32fast::Hasher;

const MAGIC: [u8; 8] = *b"RINGPOOL";
const VERSION: u32 = 1;

pub const HEADER_SIZE: u64 = 72;
/// What stands before a payload: its length, its sequence number and their checksum.
pub const FRAME_SIZE: u64 = 16;
const MARK_SIZE: u64 = 4;
/// A record's size beyond its payload: frame, checksum and mark.
pub const OVERHEAD: u64 = FRAME_SIZE + 4 + MARK_SIZE;
pub const MAX_PAYLOAD: u32 = 1 << 30;
/// Without 0, a run of zeros is never a record; without the top half, counting cannot overflow.
pub const SEQUENCES: Range<u64> = 1..1 << 63;

const PENDING: [u8; 4] = *b"WAIT";
pub const DONE: [u8; 4] = *b"done";

/// A codec's name as the header holds it, padded with zeros.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct CodecName([u8; 32]);

impl CodecName {
    pub fn new(name: &str) -> Option<Self> {
        let mut padded = [0; 32];
        let start = padded.get_mut(..name.len())?;
        start.copy_from_slice(name.as_bytes());
        let visible = name.bytes().all(|byte| byte.is_ascii_graphic());
        (visible && !name.is_empty()).then_some(Self(padded))
    }

    pub fn text(&self) -> String {
        let padded = String::from_utf8_lossy(&self.0);
        padded.trim_end_matches('\0').to_owned()
    }
}

#[derive(Clone, Copy)]
pub struct Header {
    /// No record here has a lower number. Also the file's name.
    pub first: u64,
    /// Every number below this is used. The next segment's `first` is no higher.
    pub end: u64,
    /// The file's size. Not kept up to date in the newest segment.
    pub size: u64,
    pub codec: CodecName,
}

pub enum BadHeader {
    Damaged,
    Version(u32),
}

impl Header {
    pub fn empty(first: u64, codec: CodecName) -> Self {
        Self {
            first,
            end: first,
            size: HEADER_SIZE,
            codec,
        }
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = MAGIC.to_vec();
        bytes.extend(VERSION.to_le_bytes());
        bytes.extend(self.first.to_le_bytes());
        bytes.extend(self.end.to_le_bytes());
        bytes.extend(self.size.to_le_bytes());
        bytes.extend(self.codec.0);
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        bytes
    }

    pub fn decode(bytes: &[u8; HEADER_SIZE as usize]) -> Result<Self, BadHeader> {
        let (version, header) = Self::verified(bytes).ok_or(BadHeader::Damaged)?;
        if version != VERSION {
            return Err(BadHeader::Version(version));
        }
        let in_range = SEQUENCES.contains(&header.first) && SEQUENCES.contains(&header.end);
        in_range.then_some(header).ok_or(BadHeader::Damaged)
    }

    fn verified(bytes: &[u8]) -> Option<(u32, Self)> {
        let (mut fields, checksum) = bytes.split_last_chunk()?;
        if crc32fast::hash(fields).to_le_bytes() != *checksum || take(&mut fields)? != MAGIC {
            return None;
        }
        let version = u32::from_le_bytes(take(&mut fields)?);
        let header = Self {
            first: u64::from_le_bytes(take(&mut fields)?),
            end: u64::from_le_bytes(take(&mut fields)?),
            size: u64::from_le_bytes(take(&mut fields)?),
            codec: CodecName(take(&mut fields)?),
        };
        Some((version, header))
    }
}

/// Which record, and where in its segment.
#[derive(Clone, Copy, Default)]
pub struct Slot {
    pub sequence: u64,
    pub offset: u64,
    pub payload_size: u32,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mark {
    Pending,
    Done,
    Damaged,
}

impl Slot {
    pub fn size(&self) -> u64 {
        OVERHEAD + u64::from(self.payload_size)
    }

    pub fn end(&self) -> u64 {
        self.offset + self.size()
    }

    pub fn mark_offset(&self) -> u64 {
        self.end() - MARK_SIZE
    }

    /// Covers the offset too, so that a record inside another's payload never passes for real.
    fn frame_checksum(&self) -> u32 {
        let mut covered = [0; 20];
        covered[..8].copy_from_slice(&self.offset.to_le_bytes());
        covered[8..12].copy_from_slice(&self.payload_size.to_le_bytes());
        covered[12..].copy_from_slice(&self.sequence.to_le_bytes());
        crc32fast::hash(&covered)
    }

    /// Appends the whole record, marked as pending, to `out`.
    pub fn encode(&self, payload: &[u8], out: &mut Vec<u8>) {
        let frame_checksum = self.frame_checksum();
        out.extend(self.payload_size.to_le_bytes());
        out.extend(self.sequence.to_le_bytes());
        out.extend(frame_checksum.to_le_bytes());
        out.extend_from_slice(payload);
        out.extend(record_checksum(frame_checksum, payload).to_le_bytes());
        out.extend(PENDING);
    }

    /// Reads the frame found at `offset`. Its length is believed only if its checksum holds.
    pub fn decode(offset: u64, mut frame: &[u8]) -> Option<Self> {
        let slot = Self {
            offset,
            payload_size: u32::from_le_bytes(take(&mut frame)?),
            sequence: u64::from_le_bytes(take(&mut frame)?),
        };
        let checksum = u32::from_le_bytes(take(&mut frame)?);
        (slot.payload_size <= MAX_PAYLOAD && checksum == slot.frame_checksum()).then_some(slot)
    }
}

/// The mark of a whole record whose frame was decoded, or `None` if its checksum fails.
pub fn verify(record: &[u8]) -> Option<Mark> {
    let (frame, rest) = record.split_first_chunk::<{ FRAME_SIZE as usize }>()?;
    let (rest, mark) = rest.split_last_chunk()?;
    let (payload, checksum) = rest.split_last_chunk()?;
    let expected = record_checksum(u32::from_le_bytes(*frame.last_chunk()?), payload);
    (expected.to_le_bytes() == *checksum).then(|| decode_mark(*mark))
}

fn decode_mark(mark: [u8; 4]) -> Mark {
    // A mark may span two sectors, of which a power cut wrote one. In doubt, deliver.
    let half_written = || (0..4).all(|i| [PENDING[i], DONE[i], 0].contains(&mark[i]));
    match mark {
        DONE => Mark::Done,
        PENDING => Mark::Pending,
        _ if half_written() => Mark::Pending,
        _ => Mark::Damaged,
    }
}

fn record_checksum(frame_checksum: u32, payload: &[u8]) -> u32 {
    let mut hasher = Hasher::new_with_initial(frame_checksum);
    hasher.update(payload);
    hasher.finalize()
}

fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    let (field, rest) = bytes.split_first_chunk()?;
    *bytes = rest;
    Some(*field)
}
