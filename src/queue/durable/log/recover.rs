//! Opening a directory: checks every record, undoes what a crash left half done, and on request
//! salvages what is damaged.

use std::collections::VecDeque;

use super::dir::{Dir, File};
use super::format::{BadHeader, CodecName, HEADER_SIZE, Header, SEQUENCES};
use super::scan::{CHUNK, Scanner};
use super::segment::{self, Segment};
use crate::queue::durable::error::{Damage, Error, Result};

/// Returns the sealed segments in order, and the newest.
///
/// With `salvaged`, damage is cut out and listed there. Without, it is an error.
pub fn recover(
    dir: &Dir,
    codec: CodecName,
    mut salvaged: Option<&mut Vec<Damage>>,
) -> Result<(VecDeque<Segment>, Segment)> {
    let mut ids = dir.segments()?;
    let last = ids.last().copied();
    let candidate = |first, next| {
        let file = dir.open_segment(first)?;
        Ok::<_, Error>(Candidate {
            dir,
            codec,
            size: file.size()?,
            file,
            first,
            next,
            is_last_file: Some(first) == last,
        })
    };
    // Before anything changes: another codec's or version's directory is not ours to repair.
    for &first in &ids {
        match candidate(first, None)?.header() {
            Ok(_) | Err(Error::Corrupt(_)) => {}
            Err(error) => return Err(error),
        }
    }
    let blank = match last {
        Some(last) if candidate(last, None)?.is_blank()? => ids.pop(),
        _ => None,
    };

    let mut sealed = VecDeque::with_capacity(ids.len());
    for (index, &first) in ids.iter().enumerate() {
        let next = ids.get(index + 1).copied();
        let inspect = || candidate(first, next)?.inspect();
        sealed.push_back(match (inspect(), salvaged.as_deref_mut()) {
            (Err(Error::Corrupt(cause)), Some(salvaged)) => {
                for damage in candidate(first, next)?.salvage(cause)? {
                    // If a later segment fails, the caller never gets the list.
                    tracing::warn!(?damage, "cut out of the log");
                    salvaged.push(damage);
                }
                inspect()?
            }
            (inspected, _) => inspected?,
        });
    }
    // Only now, or each failed attempt to open could remove one more file.
    if let Some(blank) = blank {
        let path = dir.segment_path(blank);
        tracing::warn!(path = %path.display(), "removing a blank segment");
        dir.remove(&path)?;
    }
    let newest = match sealed.pop_back() {
        // The last process may have died between a rename and its sync.
        Some(newest) => dir.sync().map(|()| newest)?,
        None => Segment::create(dir, Header::empty(SEQUENCES.start, codec))?,
    };
    Ok((sealed, newest))
}

/// A file with a segment's name, not yet trusted.
struct Candidate<'a> {
    dir: &'a Dir,
    codec: CodecName,
    file: File,
    size: u64,
    first: u64,
    /// The following segment's `first`. `None` for the newest that is not blank.
    next: Option<u64>,
    /// Any other file was synced whole before the next, even a blank one, was made.
    is_last_file: bool,
}

impl Candidate<'_> {
    fn scanner(&self) -> Scanner<'_> {
        let end = self.next.unwrap_or(u64::MAX).min(SEQUENCES.end);
        Scanner::new(&self.file, HEADER_SIZE..self.size, self.first..end)
    }

    /// Whether it is too short for a header, or nothing but zeros.
    fn is_blank(&self) -> Result<bool> {
        Ok(self.size < HEADER_SIZE || self.scanner().only_zeros_from(0)?)
    }

    fn header(&self) -> Result<Header> {
        let mut bytes = [0; HEADER_SIZE as usize];
        if self.size >= HEADER_SIZE {
            self.file.read(0, &mut bytes)?;
        }
        let path = self.file.path.clone();
        match Header::decode(&bytes) {
            Err(BadHeader::Damaged) => Err(self.file.corrupt(0, "the header is not valid")),
            Err(BadHeader::Version(version)) => Err(Error::UnsupportedVersion { path, version }),
            Ok(header) if header.codec != self.codec => Err(Error::WrongCodec {
                path,
                found: header.codec.text(),
                expected: self.codec.text(),
            }),
            Ok(header) if header.first != self.first => {
                Err(self.file.corrupt(0, "the header belongs to another name"))
            }
            Ok(header) => Ok(header),
        }
    }

    fn inspect(&self) -> Result<Segment> {
        let mut segment = Segment::new(self.header()?);
        let mut scanner = self.scanner();
        loop {
            match scanner.next() {
                Ok(Some(record)) if record.pending => segment.count_pending(record.slot),
                Ok(Some(_)) => {}
                Ok(None) => break,
                Err(Error::Corrupt(_)) if self.is_last_file && scanner.at_unfinished_write()? => {
                    let (path, offset) = (self.file.path.display(), scanner.offset());
                    tracing::warn!(%path, offset, "cutting off an unfinished write");
                    self.file.truncate(offset)?;
                    break;
                }
                Err(error) => return Err(error),
            }
        }

        let header = *segment.header();
        let has_wrong_size = match self.next {
            Some(_) => header.size != self.size,
            None => !self.is_last_file && header.size > self.size,
        };
        if has_wrong_size {
            let offset = header.size.min(self.size);
            return Err(self.file.corrupt(offset, "the file's size has changed"));
        }
        match self.next {
            None => segment.end_at(&scanner),
            Some(next) if header.end < next => {
                let path = self.dir.segment_path(header.end);
                return Err(Error::Corrupt(Damage::new(&path, 0, "the file is missing")));
            }
            Some(_) => {}
        }
        // The last process may not have synced its writes, and later syncs cover only new ones.
        if self.next.is_none() || segment.has_done_records() {
            self.dir.sync_file(&self.file)?;
        }
        Ok(segment)
    }

    /// Keeps a copy of the file, then replaces it by its intact records.
    fn salvage(&self, cause: Damage) -> Result<Vec<Damage>> {
        self.keep_copy()?;
        let mut header = match self.header() {
            Err(Error::Corrupt(_)) => Header::empty(self.first, self.codec),
            header => header?,
        };
        let mut damage = Vec::new();
        if let Some(next) = self.next {
            header.end = header.end.max(next);
        }
        let next_intact = |scanner: &mut Scanner| scanner.next_intact(&mut damage);
        segment::rewrite(self.dir, header, &mut self.scanner(), next_intact, drop)?;
        if !damage.contains(&cause) {
            damage.insert(0, cause);
        }
        Ok(damage)
    }

    fn keep_copy(&self) -> Result<()> {
        // Named for its content, so that it replaces no copy from an earlier salvage.
        let mut hasher = crc32fast::Hasher::new();
        self.for_each_chunk(|_, chunk| {
            hasher.update(chunk);
            Ok(())
        })?;
        let extension = format!("{:08x}.damaged", hasher.finalize());
        let path = self.file.path.with_extension(extension);
        self.dir.write_atomically(&path, |copy| {
            self.for_each_chunk(|offset, chunk| copy.write(offset, chunk))
        })
    }

    fn for_each_chunk(&self, mut visit: impl FnMut(u64, &[u8]) -> Result<()>) -> Result<()> {
        let mut scanner = self.scanner();
        let mut offsets = (0..self.size).step_by(CHUNK as usize);
        offsets.try_for_each(|at| visit(at, scanner.bytes(at, CHUNK.min(self.size - at))?))
    }
}
