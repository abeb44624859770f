//! A first-in, first-out buffer whose allocation follows its length.

use std::collections::{TryReserveError, VecDeque};
use std::mem;

use crate::queue::stats::Stats;

/// How a buffer grows and shrinks. The builder has checked these values.
#[derive(Clone, Copy)]
pub(super) struct Growth {
    pub initial: usize,
    pub min: usize,
    pub max: usize,
    pub growth_factor: f64,
    pub shrink_threshold: f64,
}

impl Growth {
    fn larger(&self, capacity: usize) -> usize {
        ((capacity as f64 * self.growth_factor).ceil() as usize).min(self.max)
    }

    fn smaller(&self, capacity: usize) -> usize {
        let smaller = (capacity as f64 / self.growth_factor) as usize;
        smaller.min(capacity.saturating_sub(1)).max(self.min)
    }

    /// A buffer of this capacity shrinks when it holds fewer items than this.
    fn shrink_below(&self, capacity: usize) -> usize {
        if capacity <= self.min {
            return 0;
        }
        let threshold = (capacity as f64 * self.shrink_threshold) as usize;
        // Without spare room in the smaller buffer, a length that hovers at its capacity would
        // cause a resize on every push and pop.
        let comfortable_fit = self.smaller(capacity) / 4 * 3;
        threshold.min(comfortable_fit) + 1
    }
}

/// Laid out so that a push or a pop writes to one cache line of it, the first.
#[repr(C, align(64))]
pub(super) struct Buffer<T> {
    items: VecDeque<T>,
    pushed: u64,
    /// At least `items.len()`, and at most `growth.max`.
    capacity: usize,
    shrink_below: usize,
    refused: u64,
    dropped: u64,
    resizes: u64,
    growth: Growth,
}

impl<T> Buffer<T> {
    pub fn new(growth: Growth) -> Result<Self, TryReserveError> {
        let mut items = VecDeque::new();
        items.try_reserve_exact(growth.initial)?;
        Ok(Self {
            items,
            pushed: 0,
            capacity: growth.initial,
            shrink_below: growth.shrink_below(growth.initial),
            refused: 0,
            dropped: 0,
            resizes: 0,
            growth,
        })
    }

    pub fn items(&self) -> &VecDeque<T> {
        &self.items
    }

    pub fn max_capacity(&self) -> usize {
        self.growth.max
    }

    /// How many more items could be added. Callers never add more.
    pub fn room(&self) -> usize {
        self.growth.max - self.items.len()
    }

    pub fn stats(&self) -> Stats {
        let len = self.items.len();
        Stats {
            len,
            capacity: self.capacity,
            pushed: self.pushed,
            popped: self
                .pushed
                .wrapping_sub(self.dropped)
                .wrapping_sub(len as u64),
            refused: self.refused,
            dropped: self.dropped,
            resizes: self.resizes,
        }
    }

    pub fn count_refused(&mut self, items: usize) {
        add(&mut self.refused, items);
    }

    #[inline]
    pub fn pop(&mut self) -> Option<T> {
        let item = self.items.pop_front()?;
        self.shrink_if_sparse();
        Some(item)
    }

    pub fn pop_batch(&mut self, limit: usize) -> Vec<T> {
        let batch = self.remove(limit);
        self.shrink_if_sparse();
        batch
    }

    /// Removes the oldest items to make way for new ones.
    fn evict_batch(&mut self, count: usize) -> Vec<T> {
        let evicted = self.remove(count);
        add(&mut self.dropped, evicted.len());
        evicted
    }

    pub fn evict_all(&mut self) -> Vec<T> {
        let evicted = self.evict_batch(usize::MAX);
        self.shrink_if_sparse();
        evicted
    }

    fn remove(&mut self, limit: usize) -> Vec<T> {
        let len = self.items.len();
        if limit >= len && len > self.capacity / 2 {
            // Handing over a well-filled allocation is cheaper than copying out of it.
            let fresh = VecDeque::with_capacity(self.capacity);
            return mem::replace(&mut self.items, fresh).into();
        }
        // Two block copies, which are several times as fast as `drain`.
        let count = limit.min(len);
        self.items.rotate_left(count);
        self.items.split_off(len - count).into()
    }

    #[inline]
    fn prepare_for(&mut self, incoming: usize) {
        debug_assert!(incoming <= self.room());
        let len = self.items.len() + incoming;
        if len > self.capacity {
            self.grow(len);
        }
        add(&mut self.pushed, incoming);
    }

    #[cold]
    fn grow(&mut self, len: usize) {
        let capacity = self.growth.larger(self.capacity).max(len);
        self.items.reserve_exact(capacity - self.items.len());
        self.resized_to(capacity);
    }

    #[inline]
    fn shrink_if_sparse(&mut self) {
        if self.items.len() < self.shrink_below {
            self.shrink();
        }
    }

    #[cold]
    fn shrink(&mut self) {
        let mut capacity = self.capacity;
        // One large batch can leave the buffer many steps too large.
        while self.items.len() < self.growth.shrink_below(capacity) {
            capacity = self.growth.smaller(capacity);
        }
        self.items.shrink_to(capacity);
        self.resized_to(capacity);
    }

    fn resized_to(&mut self, capacity: usize) {
        debug_assert!((self.items.len()..=self.growth.max).contains(&capacity));
        self.capacity = capacity;
        self.shrink_below = self.growth.shrink_below(capacity);
        add(&mut self.resizes, 1);
    }
}

/// Adds to a total. It wraps, as batches of zero-sized items can reach any count.
#[inline]
fn add(total: &mut u64, items: usize) {
    *total = total.wrapping_add(items as u64);
}

/// What one push carries: an item, or a batch of them.
pub(super) trait Items<T> {
    type Value;
    /// The items that were evicted, for the caller to drop once it has released the lock.
    type Evicted: Default;

    fn count(value: &Self::Value) -> usize;
    fn store(value: Self::Value, buffer: &mut Buffer<T>);
    fn evict(count: usize, buffer: &mut Buffer<T>) -> Self::Evicted;
}

pub(super) struct One;

impl<T> Items<T> for One {
    type Value = T;
    type Evicted = Option<T>;

    fn count(_: &T) -> usize {
        1
    }

    #[inline(always)]
    fn store(item: T, buffer: &mut Buffer<T>) {
        buffer.prepare_for(1);
        buffer.items.push_back(item);
    }

    fn evict(_: usize, buffer: &mut Buffer<T>) -> Option<T> {
        add(&mut buffer.dropped, 1);
        buffer.items.pop_front()
    }
}

pub(super) struct Batch;

impl<T> Items<T> for Batch {
    type Value = Vec<T>;
    type Evicted = Vec<T>;

    fn count(batch: &Vec<T>) -> usize {
        batch.len()
    }

    fn store(batch: Vec<T>, buffer: &mut Buffer<T>) {
        buffer.prepare_for(batch.len());
        buffer.items.extend(batch);
    }

    fn evict(count: usize, buffer: &mut Buffer<T>) -> Vec<T> {
        buffer.evict_batch(count)
    }
}
