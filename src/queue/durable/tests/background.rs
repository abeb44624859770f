//! Background jobs that fail or never run.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use tokio::runtime::{self, Runtime};
use tokio_test::{assert_pending, assert_ready, assert_ready_ok, task};

use super::simulated::{Op, Simulated};
use super::{builder, drain, wait_until};
use crate::queue::durable::SyncMode::{self, EveryWrite, Never};
use crate::queue::durable::{DurableQueue, Error};

fn runtime() -> Runtime {
    runtime::Builder::new_current_thread().build().unwrap()
}

/// A queue with no room left. Its items are still in memory, so a pop opens no file.
fn full(disk: &Simulated, mode: SyncMode) -> DurableQueue<u32> {
    let queue = disk.open_queue(builder(mode).max_disk_bytes(4096)).unwrap();
    while queue.try_push(&0).is_ok() {}
    queue
}

/// Runs `consume` while a producer waits for room, and returns the outcome of that push.
fn push_during(queue: &DurableQueue<u32>, consume: impl FnOnce()) -> Result<(), Error> {
    let mut producer = task::spawn(queue.push(&1));
    assert_pending!(producer.poll());
    consume();
    loop {
        wait_until(|| producer.is_woken());
        if let std::task::Poll::Ready(outcome) = producer.poll() {
            return outcome;
        }
    }
}

fn pop_all(queue: &DurableQueue<u32>, runtime: &runtime::Handle) {
    while !queue.is_empty() {
        runtime.block_on(queue.pop()).unwrap();
    }
}

#[test]
fn a_producer_gets_its_room_after_pops_failed_to_be_recorded() {
    for (mode, failures) in [(EveryWrite, 1), (Never, 1), (Never, 4)] {
        let (disk, runtime) = (Simulated::default(), runtime());
        let queue = full(&disk, mode);
        let opens = Arc::new(AtomicUsize::new(0));
        let counted = Arc::clone(&opens);
        disk.before(move |op| match op {
            Op::Open if counted.fetch_add(1, Relaxed) < failures => {
                Err(io::Error::other("too many open files"))
            }
            _ => Ok(()),
        });
        let pushed = push_during(&queue, || {
            runtime.block_on(queue.pop()).unwrap();
            wait_until(|| opens.load(Relaxed) > 0);
            pop_all(&queue, runtime.handle());
        });
        pushed.unwrap();
        assert_eq!(drain(&queue), [1]);
    }
}

#[test]
fn a_producer_gets_its_room_after_pops_on_a_runtime_that_has_ended() {
    for mode in [EveryWrite, Never] {
        let queue = full(&Simulated::default(), mode);
        let ended = runtime().handle().clone();
        push_during(&queue, || pop_all(&queue, &ended)).unwrap();
        assert_eq!(drain(&queue), [1]);
    }
}

#[test]
fn a_producer_hears_of_a_failure_that_lasts() {
    let (disk, runtime) = (Simulated::default(), runtime());
    let queue = full(&disk, Never);
    disk.before(|op| match op {
        Op::Open => Err(io::Error::other("too many open files")),
        _ => Ok(()),
    });
    let refusal = push_during(&queue, || pop_all(&queue, runtime.handle()));
    assert!(matches!(refusal, Err(Error::Io { action: "open", .. })));

    disk.before(|_| Ok(()));
    wait_until(|| queue.stats().in_flight == 0);
}

#[test]
fn a_lone_pop_on_a_runtime_that_has_ended_is_synced_unprompted() {
    let disk = Simulated::default();
    let queue = disk.open_queue(builder(EveryWrite)).unwrap();
    queue.try_push_batch(&[1, 2]).unwrap();
    let ended = runtime().handle().clone();
    assert_eq!(ended.block_on(queue.pop()).unwrap(), Some(1));
    wait_until(|| drain(&disk.after_power_cut().open_queue(builder(Never)).unwrap()) == [2]);
}

#[test]
fn an_acknowledgement_on_a_runtime_that_has_ended_fails_and_returns_its_item() {
    let queue = Simulated::default().open_queue(builder(Never)).unwrap();
    queue.try_push(&1).unwrap();
    let delivery = assert_ready_ok!(task::spawn(queue.receive()).poll()).unwrap();
    let ended = runtime().handle().clone();
    let _entered = ended.enter();
    let outcome = assert_ready!(task::spawn(delivery.ack_async()).poll());
    assert!(matches!(outcome, Err(Error::Io { .. })));
    assert_eq!(drain(&queue), [1]);
}
