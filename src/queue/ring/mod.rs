//! [`Ring`], a bounded double-ended queue with one owner, and its iterators.

mod iter;
mod traits;

use std::collections::VecDeque;
use std::mem;

pub use iter::{IntoIter, Iter, IterMut};

const MAX_CHUNK_SIZE: usize = 65_536;

/// A double-ended queue that keeps the latest `capacity` items, and allocates in chunks.
///
/// Memory follows the length, not the capacity, and growing never moves an item. Two emptied chunks
/// are kept for reuse, so a length that hovers at a chunk's edge allocates nothing.
///
/// ```
/// use ringpool::queue::Ring;
///
/// let mut latest = Ring::new(2, 3);
/// latest.extend([1, 2, 3]);
/// assert_eq!(latest.push_back(4), Some(1));
/// assert!(latest.iter().eq(&[2, 3, 4]));
/// assert_eq!((latest.front(), latest.back(), latest[1]), (Some(&2), Some(&4), 3));
/// ```
pub struct Ring<T> {
    /// None is empty, and all but the first and the last are full.
    chunks: VecDeque<VecDeque<T>>,
    /// Empty. Two, as both ends may be at a chunk's edge at once.
    spares: [Option<VecDeque<T>>; 2],
    len: usize,
    chunk_size: usize,
    capacity: usize,
}

impl<T> Ring<T> {
    /// An empty ring, which allocates nothing until the first push.
    ///
    /// A chunk holds at least one item, and no more than `capacity` or 65,536; a `chunk_size`
    /// outside that range means the nearest end of it. A ring of capacity 0 hands every item back.
    ///
    /// ```
    /// let ring = ringpool::queue::Ring::<u8>::new(100, 10_000);
    /// assert_eq!((ring.chunk_size(), ring.capacity(), ring.len()), (100, 10_000, 0));
    /// ```
    pub fn new(chunk_size: usize, capacity: usize) -> Self {
        Self {
            chunks: VecDeque::new(),
            spares: [None, None],
            len: 0,
            chunk_size: chunk_size.min(capacity).clamp(1, MAX_CHUNK_SIZE),
            capacity,
        }
    }

    /// Adds an item at the back. A full ring evicts its front item, and returns it.
    ///
    /// ```
    /// let mut ring = ringpool::queue::Ring::new(1, 1);
    /// assert_eq!(ring.push_back('a'), None);
    /// assert_eq!(ring.push_back('b'), Some('a'));
    /// ```
    pub fn push_back(&mut self, item: T) -> Option<T> {
        self.push(End::Back, item)
    }

    /// Adds an item at the front. A full ring evicts its back item, and returns it.
    ///
    /// ```
    /// let mut ring = ringpool::queue::Ring::new(2, 2);
    /// ring.extend(['b', 'c']);
    /// assert_eq!(ring.push_front('a'), Some('c'));
    /// ```
    pub fn push_front(&mut self, item: T) -> Option<T> {
        self.push(End::Front, item)
    }

    /// Removes the front item.
    ///
    /// ```
    /// assert_eq!(ringpool::queue::Ring::from_iter([1, 2]).pop_front(), Some(1));
    /// ```
    pub fn pop_front(&mut self) -> Option<T> {
        self.pop(End::Front)
    }

    /// Removes the back item.
    ///
    /// ```
    /// assert_eq!(ringpool::queue::Ring::from_iter([1, 2]).pop_back(), Some(2));
    /// ```
    pub fn pop_back(&mut self) -> Option<T> {
        self.pop(End::Back)
    }

    /// The front item.
    pub fn front(&self) -> Option<&T> {
        self.chunks.front()?.front()
    }

    /// The front item, to change.
    pub fn front_mut(&mut self) -> Option<&mut T> {
        self.chunks.front_mut()?.front_mut()
    }

    /// The back item.
    pub fn back(&self) -> Option<&T> {
        self.chunks.back()?.back()
    }

    /// The back item, to change.
    pub fn back_mut(&mut self) -> Option<&mut T> {
        self.chunks.back_mut()?.back_mut()
    }

    /// The item `index` places from the front, in constant time.
    ///
    /// ```
    /// let ring = ringpool::queue::Ring::from_iter(['a', 'b']);
    /// assert_eq!((ring.get(1), ring.get(2)), (Some(&'b'), None));
    /// ```
    pub fn get(&self, index: usize) -> Option<&T> {
        let (chunk, offset) = self.locate(index);
        self.chunks.get(chunk)?.get(offset)
    }

    /// The item `index` places from the front, to change.
    pub fn get_mut(&mut self, index: usize) -> Option<&mut T> {
        let (chunk, offset) = self.locate(index);
        self.chunks.get_mut(chunk)?.get_mut(offset)
    }

    /// How many items the ring holds.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether the ring holds no items.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Whether the next push will evict an item.
    pub fn is_full(&self) -> bool {
        self.len == self.capacity
    }

    /// The most items that the ring will hold.
    pub fn capacity(&self) -> usize {
        self.capacity
    }

    /// How many items one allocation holds.
    pub fn chunk_size(&self) -> usize {
        self.chunk_size
    }

    /// Drops all items and frees all memory. If a destructor panics, the other items are still
    /// dropped, once each, and the ring is left empty.
    pub fn clear(&mut self) {
        drop(self.take());
    }

    /// Empties the ring at once, and returns its items from front to back.
    ///
    /// ```
    /// let mut ring = ringpool::queue::Ring::from_iter([1, 2]);
    /// assert!(ring.drain().eq([1, 2]));
    /// assert!(ring.is_empty());
    /// ```
    pub fn drain(&mut self) -> IntoIter<T> {
        self.take().into_iter()
    }

    fn take(&mut self) -> Self {
        mem::replace(self, Self::new(self.chunk_size, self.capacity))
    }

    #[inline]
    fn push(&mut self, end: End, item: T) -> Option<T> {
        if self.capacity == 0 {
            return Some(item);
        }
        let evicted = if self.is_full() {
            self.pop(end.opposite())
        } else {
            None
        };
        match end.of(&mut self.chunks) {
            Some(chunk) if chunk.len() < self.chunk_size => end.push(chunk, item),
            _ => {
                let spare = self.spares.iter_mut().find_map(Option::take);
                let mut chunk = spare.unwrap_or_else(|| VecDeque::with_capacity(self.chunk_size));
                end.push(&mut chunk, item);
                end.push(&mut self.chunks, chunk);
            }
        }
        self.len += 1;
        evicted
    }

    #[inline]
    fn pop(&mut self, end: End) -> Option<T> {
        let chunk = end.of(&mut self.chunks)?;
        let item = end.pop(chunk)?;
        self.len -= 1;
        if chunk.is_empty() {
            self.retire_chunk(end);
        }
        Some(item)
    }

    fn retire_chunk(&mut self, end: End) {
        let emptied = end.pop(&mut self.chunks);
        if let Some(vacancy) = self.spares.iter_mut().find(|spare| spare.is_none()) {
            *vacancy = emptied;
        }
        // The list of chunks gives its memory back too, except for its last few slots.
        let worth_keeping = 2 * self.chunks.len().max(2);
        if self.chunks.capacity() > 2 * worth_keeping {
            self.chunks.shrink_to(worth_keeping);
        }
    }

    /// The chunk that would hold `index`, and the place within it.
    fn locate(&self, index: usize) -> (usize, usize) {
        let in_first = self.chunks.front().map_or(0, VecDeque::len);
        match index.checked_sub(in_first) {
            Some(rest) => (
                (rest / self.chunk_size).saturating_add(1),
                rest % self.chunk_size,
            ),
            None => (0, index),
        }
    }
}

#[derive(Clone, Copy)]
enum End {
    Front,
    Back,
}

impl End {
    #[inline]
    fn opposite(self) -> Self {
        match self {
            Self::Front => Self::Back,
            Self::Back => Self::Front,
        }
    }

    fn of<T>(self, deque: &mut VecDeque<T>) -> Option<&mut T> {
        match self {
            Self::Front => deque.front_mut(),
            Self::Back => deque.back_mut(),
        }
    }

    fn push<T>(self, deque: &mut VecDeque<T>, item: T) {
        match self {
            Self::Front => deque.push_front(item),
            Self::Back => deque.push_back(item),
        }
    }

    fn pop<T>(self, deque: &mut VecDeque<T>) -> Option<T> {
        match self {
            Self::Front => deque.pop_front(),
            Self::Back => deque.pop_back(),
        }
    }
}
