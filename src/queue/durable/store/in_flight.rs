//! A record that a consumer has taken.

use std::sync::Arc;

use super::{Store, background};
use crate::queue::durable::error::Result;
use crate::queue::durable::log::LoadedRecord;

/// Goes back to the queue when dropped, unless it was removed or held back.
pub struct InFlight {
    store: Arc<Store>,
    record: LoadedRecord,
    goes_back: bool,
}

/// What a consumer finds.
pub enum Next {
    Ready(InFlight),
    /// There are items, but [`Store::read_ahead`] must load them first.
    OnDisk,
    Empty,
    /// Closed, and nothing is waiting.
    Ended,
}

impl InFlight {
    /// Takes the oldest waiting record if it is in memory. Does no I/O.
    pub fn next(store: &Arc<Store>) -> Result<Next> {
        store.dir.check_poison()?;
        let mut front = store.front.lock();
        Ok(match front.take() {
            Some(record) => Next::Ready(Self {
                store: Arc::clone(store),
                record,
                goes_back: true,
            }),
            None if front.needs_reading() => Next::OnDisk,
            None if front.has_ended() => Next::Ended,
            None => {
                front.note_waiting_consumer();
                Next::Empty
            }
        })
    }

    pub fn payload(&self) -> &[u8] {
        &self.record.payload
    }

    pub fn remove(self) -> Result<()> {
        Self::remove_all(&mut [self]).1
    }

    /// Marks the records as done, in order. Returns how many were, even if something failed.
    #[inline]
    pub fn remove_all(all: &mut [Self]) -> (usize, Result<()>) {
        let Some(first) = all.first() else {
            return (0, Ok(()));
        };
        let (removed, outcome) = first.store.remove(all.iter().map(|one| one.record.slot));
        for one in &mut all[..removed] {
            one.goes_back = false;
        }
        (removed, outcome)
    }

    /// Has the record marked as done in the background.
    pub fn remove_later(mut self) {
        self.goes_back = false;
        let slot = self.record.slot;
        let needs_job = self.store.front.lock().add_unmarked_pops(&[slot]);
        if needs_job {
            background::start_flushing_pops(&self.store);
        }
    }

    /// Keeps the record from all consumers, and returns its number.
    pub fn hold_back(mut self) -> u64 {
        self.goes_back = false;
        self.store.front.lock().hold_back(self.record.slot);
        self.record.slot.sequence
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        if self.goes_back {
            let record = std::mem::take(&mut self.record);
            self.store.front.lock().put_back(record);
            self.store.items.notify_waiters();
        }
    }
}
