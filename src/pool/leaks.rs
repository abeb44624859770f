//! Remembers who holds each lease, to name the ones that are held too long.

use std::collections::HashMap;
use std::panic::Location;
use std::time::Duration;

use parking_lot::Mutex;

use super::clock::Timestamp;
use crate::observe::Event;

pub(super) type CallSite = &'static Location<'static>;

pub(super) struct Leaks {
    limit: Duration,
    /// Leases not yet reported, by their item's id.
    loans: Mutex<HashMap<u64, (CallSite, Timestamp)>>,
}

impl Leaks {
    /// `None` if leases may be held for ever.
    pub fn new(limit: Duration) -> Option<Self> {
        (limit != Duration::MAX).then(|| Self {
            limit,
            loans: Mutex::default(),
        })
    }

    #[cold]
    pub fn lent(&self, id: u64, site: CallSite, now: Timestamp) {
        self.loans.lock().insert(id, (site, now));
    }

    #[cold]
    pub fn returned(&self, id: u64) {
        self.loans.lock().remove(&id);
    }

    /// Each overdue lease is reported once. A lease can be stamped up to one `tick` early.
    pub fn take_overdue(&self, now: Timestamp, tick: Duration) -> Vec<Event> {
        let limit = self.limit.saturating_add(tick);
        let mut loans = self.loans.lock();
        let overdue = loans.extract_if(|_, (_, since)| now.since(*since) > limit);
        overdue
            .map(|(_, (acquired_at, since))| Event::LeakSuspected {
                acquired_at,
                held: now.since(since),
            })
            .collect()
    }
}
