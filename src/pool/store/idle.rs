//! The idle items: a cell for each shard, before a small ring that overflows into a list.
//!
//! Nothing here locks. For the race between a return and a new waiter, [`IdleQueue::put`] comes
//! before reading the flags, and writing the flags comes before [`IdleQueue::search`].

use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, AtomicUsize};

use crossbeam_utils::CachePadded;

use super::shard::Shard;
use crate::pool::entry::Entry;
use crate::sync::{ArrayQueue, AtomicCell, SegQueue, fence};

/// Small, so that memory follows the live size and not the maximum.
const RING_SLOTS: usize = 64;

pub(super) struct IdleQueue<T> {
    /// They take up to 8 kB, so a pool that is seldom used does without.
    cells: OnceLock<Box<[CachePadded<ShardCell<T>>]>>,
    lent_without_cells: AtomicU64,
    collected_without_cells: AtomicU64,
    ring: ArrayQueue<Entry<T>>,
    overflow: SegQueue<Entry<T>>,
    usage: CachePadded<Usage>,
}

struct ShardCell<T> {
    entry: AtomicCell<Option<Entry<T>>>,
    /// Leases made by the first thread to have this shard. As their only writer, it can count them
    /// without a read-modify-write.
    lent_by_owner: AtomicU64,
    lent_by_others: AtomicU64,
    /// Items that waiters have taken out of their slots.
    collected: AtomicU64,
}

/// Finds the peak number of items in use, at no cost to a caller whose own cell is full: use can
/// pass its peak only by drawing on the ring.
#[derive(Default)]
struct Usage {
    /// Items that are idle here, on loan or being reset.
    in_service: AtomicUsize,
    peak: AtomicUsize,
}

impl<T> IdleQueue<T> {
    pub fn new(expected: usize) -> Self {
        Self {
            cells: OnceLock::new(),
            lent_without_cells: AtomicU64::new(0),
            collected_without_cells: AtomicU64::new(0),
            ring: ArrayQueue::new(expected.clamp(1, RING_SLOTS)),
            overflow: SegQueue::new(),
            usage: CachePadded::default(),
        }
    }

    /// For holders of the store's lock.
    pub fn add_shards(&self, shards: usize) {
        let cell = |_| ShardCell {
            entry: AtomicCell::new(None),
            lent_by_owner: AtomicU64::new(0),
            lent_by_others: AtomicU64::new(0),
            collected: AtomicU64::new(0),
        };
        let cells = || (0..shards).map(cell).map(CachePadded::new).collect();
        self.cells.get_or_init(cells);
    }

    pub fn has_shards(&self) -> bool {
        self.cells.get().is_some()
    }

    #[inline]
    fn cells(&self) -> &[CachePadded<ShardCell<T>>] {
        self.cells.get().map_or(&[], |cells| cells)
    }

    #[inline]
    pub fn take(&self, shard: Shard) -> Option<Entry<T>> {
        let own = (self.cells.get()).and_then(|cells| shard.of(cells).entry.take());
        own.or_else(|| self.take_shared())
    }

    fn take_shared(&self) -> Option<Entry<T>> {
        let out_of_ring = self.in_service().saturating_sub(self.shared_len());
        if out_of_ring < self.usage.peak.load(Relaxed) {
            return self.pop().or_else(|| self.steal());
        }
        // It is a new peak only if none of the items out of the ring is in a cell.
        self.steal().or_else(|| {
            let entry = self.pop()?;
            self.note_use(out_of_ring + 1);
            Some(entry)
        })
    }

    /// Finds any item whose [`put`](Self::put) did not see the latest flags.
    pub fn search(&self) -> Option<Entry<T>> {
        // Pairs with the fence in `put`. The cells need none: both sides swap the same cell, and
        // whichever swap is second sees all that came before the first.
        fence(SeqCst);
        self.steal().or_else(|| self.pop())
    }

    #[inline]
    pub fn put(&self, shard: Shard, entry: Entry<T>) {
        let displaced = match self.cells.get() {
            Some(cells) => shard.of(cells).entry.swap(Some(entry)),
            None => Some(entry),
        };
        if let Some(displaced) = displaced {
            self.push(displaced);
            // Without it, the flags could be read before the push is visible to a new waiter, who
            // would then sleep beside an idle item.
            fence(SeqCst);
        }
    }

    /// Adds an item behind the cells. For holders of the store's lock.
    pub fn push(&self, entry: Entry<T>) {
        if let Err(entry) = self.ring.push(entry) {
            self.overflow.push(entry);
        }
    }

    fn pop(&self) -> Option<Entry<T>> {
        self.ring.pop().or_else(|| self.overflow.pop())
    }

    fn steal(&self) -> Option<Entry<T>> {
        self.cells().iter().find_map(|cell| cell.entry.take())
    }

    fn shared_len(&self) -> usize {
        self.ring.len() + self.overflow.len()
    }

    /// Counts the idle items. A cell cannot be read without emptying it, so its item moves to the
    /// ring. For holders of the store's lock.
    pub fn count(&self) -> usize {
        for entry in self.cells().iter().filter_map(|cell| cell.entry.take()) {
            self.push(entry);
        }
        self.shared_len()
    }

    /// Takes the items that `select` picks out of service. Only one of the others is out of the
    /// callers' reach at a time. For holders of the store's lock.
    pub fn extract_if(&self, mut select: impl FnMut(&Entry<T>) -> bool) -> Vec<Entry<T>> {
        self.count();
        let (in_ring, in_overflow) = (self.ring.len(), self.overflow.len());
        let ring = (0..in_ring).map_while(|_| self.ring.pop());
        let overflow = (0..in_overflow).map_while(|_| self.overflow.pop());
        let mut extracted = Vec::new();
        for entry in ring.chain(overflow) {
            if select(&entry) {
                self.leave_service(1);
                extracted.push(entry);
            } else {
                self.push(entry);
            }
        }
        extracted
    }

    #[inline]
    pub fn count_lease(&self, shard: Shard) {
        let Some(cells) = self.cells.get() else {
            self.lent_without_cells.fetch_add(1, Relaxed);
            return;
        };
        match cells.get(shard.0) {
            Some(own) => own
                .lent_by_owner
                .store(own.lent_by_owner.load(Relaxed) + 1, Relaxed),
            None => _ = shard.of(cells).lent_by_others.fetch_add(1, Relaxed),
        }
    }

    pub fn leases(&self) -> u64 {
        let counters = self
            .cells()
            .iter()
            .flat_map(|cell| [&cell.lent_by_owner, &cell.lent_by_others])
            .chain([&self.lent_without_cells]);
        counters.map(|counter| counter.load(Relaxed)).sum()
    }

    #[inline]
    pub fn count_collected(&self, shard: Shard) {
        let counter = match self.cells.get() {
            Some(cells) => &shard.of(cells).collected,
            None => &self.collected_without_cells,
        };
        counter.fetch_add(1, Relaxed);
    }

    pub fn collected(&self) -> u64 {
        let counters = self.cells().iter().map(|cell| &cell.collected);
        let counters = counters.chain([&self.collected_without_cells]);
        counters.map(|counter| counter.load(Relaxed)).sum()
    }

    /// How many items are idle here, on loan or being reset.
    #[inline]
    pub fn in_service(&self) -> usize {
        self.usage.in_service.load(Relaxed)
    }

    /// For holders of the store's lock.
    pub fn enter_service(&self) {
        self.usage.in_service.store(self.in_service() + 1, Relaxed);
    }

    /// For holders of the store's lock.
    pub fn leave_service(&self, count: usize) {
        self.usage
            .in_service
            .store(self.in_service() - count, Relaxed);
    }

    #[inline]
    pub fn note_use(&self, in_use: usize) {
        if in_use > self.usage.peak.load(Relaxed) {
            self.usage.peak.fetch_max(in_use, Relaxed);
        }
    }

    /// The peak use since the last call, which starts again from `in_use`.
    pub fn take_peak(&self, in_use: usize) -> usize {
        self.usage.peak.swap(in_use, Relaxed).max(in_use)
    }
}
