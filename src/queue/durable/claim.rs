//! A record on its way from the line to being removed, held back or put back.

use std::sync::Arc;

use super::background;
use super::error::Result;
use super::format::Slot;
use super::line::{Entry, Next};
use super::store::Store;

/// A record taken from the line, which goes back on drop unless it was settled.
pub(super) struct Claim {
    store: Arc<Store>,
    entry: Entry,
    settled: bool,
}

impl Claim {
    /// Claims the oldest waiting record if it is in memory. Does no I/O.
    pub fn next(store: &Arc<Store>) -> Result<Next<Self>> {
        store.dir.check()?;
        let next = store.line.lock().take();
        Ok(match next {
            Next::Ready(entry) => Next::Ready(Self {
                store: Arc::clone(store),
                entry,
                settled: false,
            }),
            Next::OnDisk => Next::OnDisk,
            Next::Empty => Next::Empty,
            Next::Ended => Next::Ended,
        })
    }

    pub fn payload(&self) -> &[u8] {
        &self.entry.payload
    }

    pub fn remove(self) -> Result<()> {
        Self::remove_all(&mut [self]).1
    }

    /// See [`Store::remove`].
    #[inline]
    pub fn remove_all(claims: &mut [Self]) -> (usize, Result<()>) {
        let Some(first) = claims.first() else {
            return (0, Ok(()));
        };
        let (removed, outcome) = first.store.remove(claims.iter().map(|c| c.entry.slot));
        for claim in claims.iter_mut().take(removed) {
            claim.settle();
        }
        (removed, outcome)
    }

    /// Has the record marked as done in the background.
    pub fn remove_later(mut self) {
        let slot = self.settle();
        let mut line = self.store.line.lock();
        let job_is_coming = !line.popped.is_empty();
        line.popped.push(slot);
        drop(line);
        if !job_is_coming {
            background::record_pops(&self.store);
        }
    }

    /// Holds the record back from consumers, and returns its number.
    pub fn hold_back(mut self) -> u64 {
        let slot = self.settle();
        self.store.line.lock().hold_back(slot);
        slot.sequence
    }

    fn settle(&mut self) -> Slot {
        self.settled = true;
        self.entry.slot
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        if !self.settled {
            let entry = std::mem::take(&mut self.entry);
            self.store.line.lock().put_back(entry);
            self.store.items.notify_waiters();
        }
    }
}
