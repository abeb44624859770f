//! One workload, interrupted at each of its file operations in turn.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use fastrand::Rng;

use super::simulated::Simulated;
use super::{builder, drain};
use crate::queue::durable::{Delivery, DurableQueue, Error, SyncMode};

/// What the callers were told.
#[derive(Clone, Default)]
struct Ledger {
    /// Accepted, and never offered for acknowledgement.
    owed: BTreeSet<u32>,
    /// Acknowledged, or plainly refused.
    gone: BTreeSet<u32>,
}

impl Ledger {
    fn push(&mut self, queue: &DurableQueue<u32>, items: &[u32]) {
        match queue.try_push_batch(items) {
            Ok(()) => self.owed.extend(items),
            Err(Error::Poisoned { .. }) => {}
            Err(_) => self.gone.extend(items),
        }
    }

    fn ack(&mut self, delivery: Delivery<u32>) {
        let item = *delivery;
        match delivery.ack() {
            Ok(()) => drop(self.gone.insert(item)),
            Err(Error::Poisoned { .. }) => {}
            Err(_) => return,
        }
        self.owed.remove(&item);
    }

    #[track_caller]
    fn check(&self, queue: &DurableQueue<u32>, step: usize) {
        queue.try_push(&1000).unwrap();
        let found = drain(queue);
        assert!(found.is_sorted_by(|a, b| a < b), "step {step}: {found:?}");
        assert_eq!(found.last(), Some(&1000), "step {step}");
        let lost: Vec<_> = self.owed.iter().filter(|i| !found.contains(i)).collect();
        let back: Vec<_> = self.gone.iter().filter(|i| found.contains(i)).collect();
        assert_eq!((lost, back), (vec![], vec![]), "step {step}: (lost, back)");
    }
}

/// Rolls segments, empties the newest, removes the oldest and middle ones, compacts and reopens.
/// Returns the ledger at the end, and the promises of the last explicit sync that still stand.
fn workload(disk: &Simulated, mode: SyncMode) -> (Ledger, Ledger) {
    let (mut ledger, mut synced) = (Ledger::default(), Ledger::default());
    for start in [0, 60] {
        let Ok(queue) = disk.open_queue(builder(mode)) else {
            continue;
        };
        let mut held = Vec::new();
        for item in (start..start + 60).step_by(2) {
            ledger.push(&queue, &[item, item + 1]);
            // At first consumers keep up. Later they catch up now and then.
            let attempts = if item < 12 || item % 12 == 4 { 14 } else { 0 };
            for delivery in (0..attempts).filter_map(|_| queue.try_receive().ok()?) {
                match *delivery % 19 {
                    18 => held.push(delivery),
                    _ => ledger.ack(delivery),
                }
            }
            if item % 22 == 20 {
                let _ = queue.compact();
            }
            if item % 14 == 0 && queue.sync().is_ok() {
                synced = ledger.clone();
            }
        }
        held.pop().into_iter().for_each(|last| ledger.ack(last));
    }
    synced.owed.retain(|item| ledger.owed.contains(item));
    (ledger, synced)
}

/// Runs the workload once for each operation, failing those for which `fails(index, step)` holds.
fn at_every_step(
    mode: SyncMode,
    fails: fn(&usize, &usize) -> bool,
    mut check: impl FnMut(&Simulated, (Ledger, Ledger), usize),
) {
    for step in 0.. {
        let (disk, count) = (Simulated::default(), Arc::new(AtomicUsize::new(0)));
        let counter = Arc::clone(&count);
        disk.before(
            move |_| match fails(&counter.fetch_add(1, Relaxed), &step) {
                true => Err(io::Error::other("injected")),
                false => Ok(()),
            },
        );
        check(&disk, workload(&disk, mode), step);
        if count.load(Relaxed) <= step {
            return assert!(step > 200, "the workload ended after {step} operations");
        }
    }
}

fn reopen(disk: &Simulated) -> DurableQueue<u32> {
    disk.open_queue(builder(SyncMode::Never)).unwrap()
}

#[test]
fn death_at_any_step_loses_nothing_even_without_syncs() {
    at_every_step(SyncMode::Never, usize::ge, |disk, (ledger, _), step| {
        ledger.check(&reopen(&disk.after_kill()), step);
    });
}

#[test]
fn a_power_cut_at_any_step_loses_nothing_with_every_write() {
    let mut rng = Rng::with_seed(1);
    at_every_step(SyncMode::EveryWrite, usize::ge, |disk, (all, _), step| {
        all.check(&reopen(&disk.after_power_cut()), step);
        all.check(&reopen(&disk.after_partial_writeback(&mut rng)), step);
    });
}

#[test]
fn a_power_cut_at_any_step_keeps_what_was_synced() {
    let mut rng = Rng::with_seed(2);
    at_every_step(SyncMode::Never, usize::ge, |disk, (_, synced), step| {
        synced.check(&reopen(&disk.after_power_cut()), step);
        synced.check(&reopen(&disk.after_partial_writeback(&mut rng)), step);
    });
}

#[test]
fn salvage_keeps_what_was_synced_when_a_power_cut_leaves_gaps() {
    let (mut rng, mut damage) = (Rng::with_seed(3), Vec::new());
    at_every_step(SyncMode::Never, usize::ge, |disk, (_, synced), step| {
        let disk = Box::new(disk.after_unordered_writeback(&mut rng));
        let queue = builder(SyncMode::Never).open_on(disk, Some(&mut damage));
        synced.check(&queue.unwrap(), step);
    });
    assert!(!damage.is_empty(), "no run left a gap");
}

#[test]
fn one_failed_operation_at_any_step_breaks_no_promise() {
    at_every_step(SyncMode::EveryWrite, usize::eq, |disk, (all, _), step| {
        all.check(&reopen(&disk.after_kill()), step);
        all.check(&reopen(&disk.after_power_cut()), step);
    });
}
