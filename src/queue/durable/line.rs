//! The front of the queue, held in memory. Nothing here does I/O, so async code may lock it.

use std::collections::{BTreeMap, VecDeque};

use super::format::Slot;
use super::scan::CHUNK;
use super::stats::Stats;

/// A pending record, with its payload.
#[derive(Default)]
pub(super) struct Entry {
    pub slot: Slot,
    pub payload: Vec<u8>,
}

impl Entry {
    fn weight(&self) -> usize {
        size_of::<Self>() + self.payload.capacity()
    }
}

/// The answer to a consumer.
pub(super) enum Next<T> {
    Ready(T),
    /// There are items, but they must be read first.
    OnDisk,
    Empty,
    /// Closed, and nothing is waiting.
    Ended,
}

#[derive(Default)]
pub(super) struct Line {
    /// In order of sequence, and all older than the records that are on disk only.
    ready: VecDeque<Entry>,
    ready_weight: usize,
    undecodable: BTreeMap<u64, Slot>,
    /// Records that an async pop handed out. Whoever locks the log next marks them as done.
    pub popped: Vec<Slot>,
    pub closed: bool,
    /// A push has passed the check of `closed`, so the end must wait for it.
    pub appending: bool,
    /// `waiting` counts `ready` and the records that are on disk only.
    pub stats: Stats,
}

impl Line {
    pub fn needs_reading(&self) -> bool {
        self.ready.is_empty() && self.stats.waiting > 0
    }

    pub fn take(&mut self) -> Next<Entry> {
        match self.ready.pop_front() {
            Some(entry) => {
                self.ready_weight -= entry.weight();
                self.stats.waiting -= 1;
                self.stats.in_flight += 1;
                Next::Ready(entry)
            }
            None if self.stats.waiting > 0 => Next::OnDisk,
            None if self.closed && !self.appending => Next::Ended,
            None => Next::Empty,
        }
    }

    /// Returns a taken entry to its old place.
    pub fn put_back(&mut self, entry: Entry) {
        let sequence = entry.slot.sequence;
        let place = self.ready.partition_point(|e| e.slot.sequence < sequence);
        self.ready_weight += entry.weight();
        self.ready.insert(place, entry);
        self.stats.waiting += 1;
        self.stats.in_flight -= 1;
    }

    /// Takes in the oldest record that was on disk only.
    pub fn load(&mut self, entry: Entry) {
        self.ready_weight += entry.weight();
        self.ready.push_back(entry);
    }

    /// Counts a new record. While consumers keep up it stays in memory, which spares reading it
    /// back; returns whether it did.
    pub fn push(&mut self, entry: Entry) -> bool {
        let caught_up = self.stats.waiting == self.ready.len() as u64;
        let kept = caught_up && self.ready_weight + entry.weight() <= CHUNK as usize;
        if kept {
            self.load(entry);
        }
        self.stats.waiting += 1;
        self.stats.pushed += 1;
        kept
    }

    /// Holds a taken record back from consumers.
    pub fn hold_back(&mut self, slot: Slot) {
        self.undecodable.insert(slot.sequence, slot);
        self.stats.undecodable += 1;
        self.stats.in_flight -= 1;
    }

    /// Takes a record that was held back.
    pub fn take_held_back(&mut self, sequence: u64) -> Option<Slot> {
        let slot = self.undecodable.remove(&sequence)?;
        self.stats.undecodable -= 1;
        self.stats.in_flight += 1;
        Some(slot)
    }
}
