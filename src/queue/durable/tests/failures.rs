//! Failed syncs and full disks.

use std::error::Error as _;
use std::io::ErrorKind;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Barrier};
use std::thread;

use tokio_test::{assert_pending, assert_ready, task};

use super::simulated::{Op, Simulated};
use super::{builder, drain};
use crate::queue::durable::SyncMode::{EveryWrite, Never};
use crate::queue::durable::{DurableQueue, Error};

#[test]
fn one_failed_sync_fails_that_write_and_all_later_ones_until_reopening() {
    let disk = Simulated::default();
    let queue = disk.open_queue(builder(EveryWrite)).unwrap();
    queue.try_push(&1).unwrap();
    let held = queue.try_receive().unwrap().unwrap();

    disk.fail_once(Op::Sync);
    let later = [
        queue.try_push(&2),
        queue.try_push(&3),
        held.ack(),
        queue.sync(),
        queue.compact(),
        queue.try_pop().map(drop),
    ];
    for error in later.map(Result::unwrap_err) {
        assert!(matches!(error, Error::Poisoned { .. }), "{error}");
        assert_eq!(error.source().unwrap().to_string(), "injected");
    }

    drop(queue);
    let queue = disk.open_queue(builder(EveryWrite)).unwrap();
    queue.try_push(&4).unwrap();
    assert_eq!(drain(&queue), [1, 4]);
}

#[test]
fn a_failed_sync_wakes_waiting_consumers_with_the_error() {
    let disk = Simulated::default();
    let queue = disk.open_queue(builder(Never)).unwrap();
    queue.try_push(&1).unwrap();
    queue.try_pop().unwrap();
    let mut consumer = task::spawn(queue.receive());
    assert_pending!(consumer.poll());

    disk.fail_once(Op::Sync);
    queue.sync().unwrap_err();
    assert!(consumer.is_woken());
    let outcome = assert_ready!(consumer.poll());
    assert!(matches!(outcome, Err(Error::Poisoned { .. })));
}

#[test]
fn a_pop_whose_sync_fails_still_hands_over_its_item() {
    let disk = Simulated::default();
    let queue = disk.open_queue(builder(EveryWrite)).unwrap();
    queue.try_push_batch(&[1, 2]).unwrap();
    disk.fail_once(Op::Sync);
    assert_eq!(queue.try_pop().unwrap(), Some(1));
    assert!(matches!(queue.try_pop(), Err(Error::Poisoned { .. })));
}

#[test]
fn a_push_that_starts_a_segment_waits_for_the_directory_sync() {
    let disk = Simulated::default();
    let queue = disk.open_queue(builder(EveryWrite)).unwrap();
    queue.try_push_batch(&[0; 8]).unwrap();
    queue.try_push(&1).unwrap();
    assert_eq!(queue.stats().segments, 2);
    let restarted = disk.after_power_cut().open_queue(builder(Never)).unwrap();
    assert_eq!(drain(&restarted).last(), Some(&1));

    disk.fail_once(Op::SyncDir);
    let refused = queue.try_push_batch(&[0; 8]);
    assert!(matches!(refused, Err(Error::Poisoned { .. })));
}

/// Pushes from `first` on until the disk is full, and returns what was accepted.
fn fill(queue: &DurableQueue<u32>, first: u32) -> Vec<u32> {
    let refusal = |item| Some((item, queue.try_push(&item).err()?));
    let (end, error) = (first..first + 50).find_map(refusal).expect("a full disk");
    let is_full =
        matches!(&error, Error::Io { source, .. } if source.kind() == ErrorKind::StorageFull);
    assert!(is_full, "{error}");
    (first..end).collect()
}

#[test]
fn a_disk_that_fills_at_any_byte_keeps_exactly_the_accepted_items() {
    for capacity in 72..600 {
        let disk = Simulated::default();
        disk.set_capacity(Some(capacity));
        let queue = disk.open_queue(builder(EveryWrite)).unwrap();
        let mut accepted = fill(&queue, 0);
        let restarted = disk.after_kill().open_queue(builder(Never)).unwrap();
        assert_eq!(drain(&restarted), accepted);

        disk.set_capacity(None);
        queue.try_push(&99).unwrap();
        accepted.push(99);
        let restarted = disk.after_power_cut().open_queue(builder(Never)).unwrap();
        assert_eq!(drain(&restarted), accepted);
        assert_eq!(drain(&queue), accepted);
    }
}

#[test]
fn consuming_on_a_full_disk_makes_room() {
    for capacity in (100..1400).step_by(3) {
        let disk = Simulated::default();
        disk.set_capacity(Some(capacity));
        let queue = disk.open_queue(builder(Never)).unwrap();
        let accepted = fill(&queue, 0);
        assert_eq!(drain(&queue), accepted);
        // Consumed records stay while they share a segment with new ones.
        let least = accepted.len().saturating_sub(8).max(1);
        assert!(fill(&queue, 50).len() >= least, "with {capacity}");
    }
}

#[test]
fn a_segment_that_could_not_be_removed_goes_when_its_room_is_needed() {
    let disk = Simulated::default();
    let queue = builder(Never).max_disk_bytes(2048);
    let queue = disk.open_queue(queue).unwrap();
    queue.try_push_batch(&[0; 60]).unwrap();
    queue.try_push(&1).unwrap();
    disk.fail_once(Op::Remove);
    assert_eq!(queue.try_pop_batch(60).unwrap(), [0; 60]);
    assert_eq!(queue.stats().segments, 2);

    queue.try_push_batch(&[2; 60]).unwrap();
    assert_eq!(drain(&queue).len(), 61);
}

#[test]
fn a_segment_sealed_during_a_sync_stays_whole_when_the_next_cannot_be_made() {
    let disk = Simulated::default();
    let queue = disk.open_queue(builder(EveryWrite)).unwrap();
    let (syncing, first_sync) = (Arc::new(Barrier::new(2)), AtomicBool::new(true));
    let in_sync = Arc::clone(&syncing);
    disk.before(move |op| match op {
        Op::Sync if first_sync.swap(false, Relaxed) => {
            in_sync.wait();
            in_sync.wait();
            Ok(())
        }
        Op::SyncDir => Err(ErrorKind::Other.into()),
        _ => Ok(()),
    });
    thread::scope(|scope| {
        scope.spawn(|| queue.try_push(&1).unwrap_err());
        syncing.wait();
        queue.try_push_batch(&[2; 8]).unwrap_err();
        syncing.wait();
    });
    let restarted = disk.after_kill().open_queue(builder(Never)).unwrap();
    assert_eq!(drain(&restarted), [1]);
}

#[test]
fn a_pop_that_finds_no_descriptor_is_recorded_later() {
    let disk = Simulated::default();
    let queue = disk.open_queue(builder(Never)).unwrap();
    (0..10).for_each(|item| queue.try_push(&item).unwrap());
    disk.fail_once(Op::Open);
    assert_eq!(
        assert_ready!(task::spawn(queue.pop()).poll()).unwrap(),
        Some(0)
    );
    queue.sync().unwrap();
    let restarted = disk.after_power_cut().open_queue(builder(Never)).unwrap();
    assert_eq!(drain(&restarted), Vec::from_iter(1..10));
}
