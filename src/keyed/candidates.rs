//! Which key makes room for a new one.
//!
//! A search looks at every key, so what it finds is kept and serves many new keys. If it finds
//! nearly all in use, that finding is kept too, or a flood of new keys would each pay for a search.

use std::cmp::Reverse;
use std::iter;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::slot::Slot;

/// After a search that found nearly every key in use, this many that still are stand for the rest.
const SAMPLE: usize = 64;
/// "Nearly every" is more than this many for each that is unused.
const IN_USE_PER_UNUSED: usize = 16;

/// The next to try is last. Nothing is called under the lock.
pub(super) struct Candidates<K, T: Send + 'static>(Mutex<Vec<Candidate<K, T>>>);

struct Candidate<K, T: Send + 'static> {
    slot: Weak<Slot<K, T>>,
    last_used: u64,
    was_in_use: bool,
}

impl<K, T: Send + 'static> Candidates<K, T> {
    pub fn new() -> Self {
        Self(Mutex::default())
    }

    /// The key that has been unused for longest. It is a hint, since nothing keeps the key unused.
    pub fn next(&self, all: impl FnOnce() -> Vec<Arc<Slot<K, T>>>) -> Option<Arc<Slot<K, T>>> {
        let mut still_in_use = 0;
        for candidate in iter::from_fn(|| self.0.lock().pop()) {
            match candidate.slot.upgrade() {
                Some(slot) if slot.is_in_use() => still_in_use += usize::from(candidate.was_in_use),
                Some(slot) if slot.last_used() == candidate.last_used => return Some(slot),
                _ => still_in_use = 0,
            }
            if still_in_use == SAMPLE {
                return None;
            }
        }
        self.search(&all())
    }

    fn search(&self, slots: &[Arc<Slot<K, T>>]) -> Option<Arc<Slot<K, T>>> {
        let candidates = slots.iter().map(|slot| Candidate {
            slot: Arc::downgrade(slot),
            last_used: slot.last_used(),
            was_in_use: slot.is_in_use(),
        });
        let (mut in_use, mut unused): (Vec<_>, Vec<_>) = candidates.partition(|it| it.was_in_use);
        if in_use.len() <= IN_USE_PER_UNUSED * unused.len() {
            in_use.clear();
        }
        unused.sort_unstable_by_key(|candidate| Reverse(candidate.last_used));
        let oldest = unused.pop().and_then(|oldest| oldest.slot.upgrade());
        *self.0.lock() = in_use.into_iter().chain(unused).collect();
        oldest
    }
}
