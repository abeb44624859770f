//! The front of the queue, held in memory. Nothing here does I/O, so async code may lock it.
//!
//! A record is *waiting* until a consumer takes it, and then *in flight* until it is removed, put
//! back, or held back as undecodable.

use std::collections::{BTreeMap, VecDeque};

use crate::queue::durable::log::{CHUNK, LoadedRecord, Log, Slot};
use crate::queue::durable::stats::Stats;

#[derive(Default)]
pub(super) struct Front {
    /// The oldest waiting records, in order. The others are on disk only.
    loaded: VecDeque<LoadedRecord>,
    loaded_bytes: usize,
    undecodable: BTreeMap<u64, Slot>,
    /// Records that async pops have handed out, and that the log has yet to mark as done.
    unmarked_pops: Vec<Slot>,
    closed: bool,
    /// A push found the queue open and is writing, so consumers must not be told of the end yet.
    is_pushing: bool,
    /// A consumer has found nothing since the last push ended, and so may be waiting.
    consumers_wait: bool,
    stats: Stats,
}

impl Front {
    pub fn new(log: &Log) -> Self {
        let mut front = Self::default();
        front.stats.waiting = log.pending();
        front.update_disk_usage(log);
        front
    }

    pub fn stats(&self) -> Stats {
        self.stats
    }

    pub fn update_disk_usage(&mut self, log: &Log) {
        self.stats.segments = log.segment_count();
        self.stats.disk_bytes = log.disk_bytes();
    }

    pub fn count_sync(&mut self) {
        self.stats.syncs += 1;
    }

    pub fn close(&mut self) {
        self.closed = true;
    }

    pub fn is_closed(&self) -> bool {
        self.closed
    }

    pub fn has_ended(&self) -> bool {
        self.closed && !self.is_pushing && self.stats.waiting == 0
    }

    pub fn needs_reading(&self) -> bool {
        self.loaded.is_empty() && self.stats.waiting > 0
    }

    /// Returns false if the queue is closed. Otherwise `end_push` must follow.
    pub fn begin_push(&mut self) -> bool {
        self.is_pushing = !self.closed;
        self.is_pushing
    }

    /// Counts a record that has been written, and returns whether it stays in memory. It does
    /// while consumers keep up, which spares reading it back.
    pub fn push(&mut self, record: LoadedRecord) -> bool {
        debug_assert!(self.is_pushing);
        let caught_up = self.stats.waiting == self.loaded.len() as u64;
        let kept = caught_up && self.loaded_bytes + record.memory() <= CHUNK as usize;
        self.stats.waiting += 1;
        self.stats.pushed += 1;
        if kept {
            self.load(record);
        }
        kept
    }

    /// Returns whether there are consumers to wake.
    pub fn end_push(&mut self, log: &Log) -> bool {
        self.is_pushing = false;
        self.update_disk_usage(log);
        std::mem::take(&mut self.consumers_wait)
    }

    /// Has the next push wake the consumers.
    pub fn note_waiting_consumer(&mut self) {
        self.consumers_wait = true;
    }

    /// Takes in the oldest record that was on disk only.
    pub fn load(&mut self, record: LoadedRecord) {
        debug_assert!((self.loaded.len() as u64) < self.stats.waiting);
        debug_assert!(self.position(record.slot) == self.loaded.len());
        self.loaded_bytes += record.memory();
        self.loaded.push_back(record);
    }

    /// The oldest waiting record, if it is in memory.
    pub fn take(&mut self) -> Option<LoadedRecord> {
        let record = self.loaded.pop_front()?;
        self.loaded_bytes -= record.memory();
        self.stats.waiting -= 1;
        self.stats.in_flight += 1;
        Some(record)
    }

    /// Returns a record in flight to its old position.
    pub fn put_back(&mut self, record: LoadedRecord) {
        self.loaded_bytes += record.memory();
        self.loaded.insert(self.position(record.slot), record);
        self.stats.waiting += 1;
        self.stats.in_flight -= 1;
    }

    /// Counts a record in flight that `log` has marked as done.
    pub fn count_removed(&mut self, log: &Log) {
        self.stats.in_flight -= 1;
        self.stats.removed += 1;
        self.update_disk_usage(log);
    }

    /// Returns whether there were none before.
    pub fn add_unmarked_pops(&mut self, slots: &[Slot]) -> bool {
        self.unmarked_pops.extend(slots);
        self.unmarked_pops.len() == slots.len()
    }

    pub fn take_unmarked_pops(&mut self) -> Vec<Slot> {
        std::mem::take(&mut self.unmarked_pops)
    }

    /// Keeps a record in flight from all consumers.
    pub fn hold_back(&mut self, slot: Slot) {
        self.undecodable.insert(slot.sequence, slot);
        self.stats.undecodable += 1;
        self.stats.in_flight -= 1;
    }

    /// Puts a record that was held back in flight again.
    pub fn take_held_back(&mut self, sequence: u64) -> Option<Slot> {
        let slot = self.undecodable.remove(&sequence)?;
        self.stats.undecodable -= 1;
        self.stats.in_flight += 1;
        Some(slot)
    }

    fn position(&self, slot: Slot) -> usize {
        let is_older = |other: &LoadedRecord| other.slot.sequence < slot.sequence;
        self.loaded.partition_point(is_older)
    }
}
