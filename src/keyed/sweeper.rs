//! The one task that evicts the keys that have been unused for too long.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::task::coop;

use super::shared::Shared;
use super::table::Table;
use super::{Key, background};
use crate::sync::within;

/// A key goes when this many whole pauses between sweeps have passed without a use.
const SWEEPS_PER_TIMEOUT: u32 = 4;

pub(super) struct Sweeper {
    pause: Duration,
    is_running: AtomicBool,
    /// The task holds only this while it sleeps, so that it does not keep the pools alive.
    stop: Arc<Notify>,
}

impl Sweeper {
    pub fn new(idle_timeout: Duration) -> Self {
        Self {
            pause: idle_timeout / SWEEPS_PER_TIMEOUT,
            is_running: AtomicBool::new(false),
            stop: Arc::default(),
        }
    }

    pub fn stop(&self) {
        self.stop.notify_one();
    }
}

impl Drop for Sweeper {
    fn drop(&mut self) {
        self.stop();
    }
}

/// Starts the task at the first use, and again after its runtime has ended.
pub(super) fn ensure_running<K: Key, T: Send + 'static>(shared: &Arc<Shared<K, T>>) {
    let sweeper = &shared.sweeper;
    if !sweeper.is_running.load(Relaxed) && !sweeper.is_running.swap(true, Relaxed) {
        let task = Task(Arc::downgrade(shared));
        background::spawn(task.run(sweeper.pause, Arc::clone(&sweeper.stop)));
    }
}

/// Dropping it lets another start.
struct Task<K, T: Send + 'static>(Weak<Shared<K, T>>);

impl<K: Key, T: Send + 'static> Task<K, T> {
    async fn run(self, pause: Duration, stop: Arc<Notify>) {
        // The epochs that the latest sweeps began, oldest first.
        let mut epochs = VecDeque::from([0; SWEEPS_PER_TIMEOUT as usize]);
        while let Some(shared) = self.0.upgrade().filter(|it| !it.table.is_closed()) {
            let (cutoff, now) = (epochs.pop_front(), shared.table.advance_epoch());
            epochs.push_back(now);
            sweep(&shared.table, cutoff.unwrap_or_default(), now).await;
            shared.publish_metrics();
            drop(shared);
            within(pause, stop.notified()).await;
        }
    }
}

impl<K, T: Send + 'static> Drop for Task<K, T> {
    fn drop(&mut self) {
        if let Some(shared) = self.0.upgrade() {
            shared.sweeper.is_running.store(false, Relaxed);
        }
    }
}

async fn sweep<K: Key, T: Send + 'static>(table: &Table<K, T>, cutoff: u64, now: u64) {
    for slot in table.slots() {
        // The end of a lease leaves no mark, so a key that has one counts as used now.
        if slot.is_in_use() {
            slot.mark_used(now);
        } else if slot.last_used() < cutoff {
            table.expire(&slot, cutoff);
        }
        coop::consume_budget().await;
    }
}
