//! Writes a log as `docs/durable-format.md` specifies it, with faults. The fuzzer chooses fields and
//! this computes their checksums, so that wrong values reach the checks behind those.

use std::fs;
use std::path::Path;

use arbitrary::Arbitrary;

const HEADER_SIZE: usize = 72;
const MOST_SEGMENTS: usize = 4;
const MOST_RECORDS: usize = 12;
/// More than the reader's buffer holds.
const LARGE_PAYLOAD: usize = 66_000;

#[derive(Arbitrary, Debug)]
pub struct Log {
    first: u32,
    segments: Vec<Segment>,
}

#[derive(Arbitrary, Debug)]
struct Segment {
    records: Vec<Record>,
    faults: Vec<Fault>,
}

#[derive(Arbitrary, Debug)]
struct Record {
    /// Numbers left out before this record, as by compaction.
    gap: u8,
    /// The highest stands for `LARGE_PAYLOAD`.
    size: u8,
    is_done: bool,
}

#[derive(Arbitrary, Debug)]
enum Fault {
    // Damage, which breaks the checksums that cover it.
    Flip { at: u32, bits: u8 },
    Zero { at: u32, size: u8 },
    Cut { at: u32 },
    AppendZeros(u16),
    Remove,
    // Wrong values under right checksums.
    Version(u32),
    Codec(u8),
    First(u64),
    End(u64),
    Size(u64),
    Length { record: u8, length: u32 },
    Sequence { record: u8, sequence: u64 },
}

/// What a reader may and must make of the files.
#[derive(Debug, Default)]
pub struct Expected {
    /// Every payload that may be delivered, in order. No two are alike.
    pub allowed: Vec<Vec<u8>>,
    /// The pending records that are intact.
    pub required: Vec<Vec<u8>>,
    pub has_faults: bool,
    /// Whether a header may name another version or codec.
    pub may_be_foreign: bool,
}

impl Log {
    pub fn write(&self, dir: &Path) -> Expected {
        let mut expected = Expected::default();
        let mut next = u64::from(self.first) + 1;
        for segment in self.segments.iter().take(MOST_SEGMENTS) {
            let path = dir.join(format!("{next:020}.seg"));
            if let Some(bytes) = segment.encode(&mut next, &mut expected) {
                fs::write(path, bytes).unwrap();
            }
        }
        expected
    }
}

impl Segment {
    /// `None` if the file is missing.
    fn encode(&self, next: &mut u64, expected: &mut Expected) -> Option<Vec<u8>> {
        let first = *next;
        let mut bytes = vec![0; HEADER_SIZE];
        let mut written = Vec::new();
        for record in self.records.iter().take(MOST_RECORDS) {
            let sequence = *next + u64::from(record.gap);
            *next = sequence + 1;
            let (start, payload) = (bytes.len(), record.payload(sequence));
            bytes.extend((payload.len() as u32).to_le_bytes());
            bytes.extend(sequence.to_le_bytes());
            bytes.extend([0; 4]);
            bytes.extend(&payload);
            bytes.extend([0; 4]);
            bytes.extend(if record.is_done { b"done" } else { b"WAIT" });
            seal_record(&mut bytes[start..], start);
            written.push((start..bytes.len(), payload, record.is_done));
        }
        // An empty segment accounts for a number too, or the next would have its name.
        *next = (*next).max(first + 1);
        let fields = [first, *next, bytes.len() as u64].map(u64::to_le_bytes);
        let header = [b"RINGPOOL\x01\0\0\0", fields.as_flattened(), b"raw"].concat();
        bytes[..header.len()].copy_from_slice(&header);
        seal_header(&mut bytes);

        let sound = bytes.clone();
        // A frame that lies can hide the records after it.
        let mut trusted = sound.len();
        for fault in &self.faults {
            let mut forge_record = |index: u8, at: usize, field: &[u8]| {
                if let Some((span, ..)) = written.get(usize::from(index)) {
                    bytes[span.start + at..][..field.len()].copy_from_slice(field);
                    seal_record(&mut bytes[span.clone()], span.start);
                    trusted = trusted.min(span.start);
                }
            };
            match *fault {
                Fault::Length { record, length } => forge_record(record, 0, &length.to_le_bytes()),
                Fault::Sequence { record, sequence } => {
                    forge_record(record, 4, &sequence.to_le_bytes());
                }
                Fault::Version(version) => forge_header(&mut bytes, 8, &version.to_le_bytes()),
                Fault::First(first) => forge_header(&mut bytes, 12, &first.to_le_bytes()),
                Fault::End(end) => forge_header(&mut bytes, 20, &end.to_le_bytes()),
                Fault::Size(size) => forge_header(&mut bytes, 28, &size.to_le_bytes()),
                Fault::Codec(letter) => forge_header(&mut bytes, 36, &[letter]),
                _ => {}
            }
            expected.may_be_foreign |= matches!(fault, Fault::Version(_) | Fault::Codec(_));
            expected.has_faults = true;
        }
        // After the forging, whose checksums would otherwise make the damage valid.
        for fault in &self.faults {
            fault.damage(&mut bytes)?;
        }

        for (span, payload, is_done) in written {
            let is_intact = bytes.get(span.clone()) == Some(&sound[span.clone()]);
            if !is_done && is_intact && span.end <= trusted {
                expected.required.push(payload.clone());
            }
            if !is_done || bytes.get(span.end - 4..span.end) != Some(b"done") {
                expected.allowed.push(payload);
            }
        }
        Some(bytes)
    }
}

impl Record {
    fn payload(&self, sequence: u64) -> Vec<u8> {
        let filling = match self.size {
            u8::MAX => LARGE_PAYLOAD,
            size => size.into(),
        };
        [&sequence.to_be_bytes()[..], &vec![self.gap; filling]].concat()
    }
}

impl Fault {
    /// `None` if the file is gone.
    fn damage(&self, bytes: &mut Vec<u8>) -> Option<()> {
        let size = bytes.len();
        let within = |at: u32| at as usize % (size + 1);
        match *self {
            Self::Flip { at, bits } if within(at) < size => bytes[within(at)] ^= bits,
            Self::Zero { at, size: count } => {
                bytes[within(at)..size.min(within(at) + usize::from(count))].fill(0);
            }
            Self::Cut { at } => bytes.truncate(within(at)),
            Self::AppendZeros(count) => bytes.extend(vec![0; usize::from(count) % 600]),
            Self::Remove => return None,
            _ => {}
        }
        Some(())
    }
}

fn forge_header(segment: &mut [u8], at: usize, field: &[u8]) {
    segment[at..][..field.len()].copy_from_slice(field);
    seal_header(segment);
}

fn seal_header(segment: &mut [u8]) {
    let (fields, checksum) = segment[..HEADER_SIZE].split_last_chunk_mut().unwrap();
    *checksum = crc32fast::hash(fields).to_le_bytes();
}

fn seal_record(record: &mut [u8], offset: usize) {
    let (frame, rest) = record.split_at_mut(16);
    let (payload, trailer) = rest.split_at_mut(rest.len() - 8);
    let covered = [&(offset as u64).to_le_bytes(), &frame[..12]].concat();
    frame[12..].copy_from_slice(&crc32fast::hash(&covered).to_le_bytes());
    let checksum = crc32fast::hash(&[&covered, &*payload].concat());
    trailer[..4].copy_from_slice(&checksum.to_le_bytes());
}
