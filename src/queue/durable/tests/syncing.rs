//! When syncs happen, who shares them, and who waits for them.

use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;

use super::simulated::{Op, Simulated};
use super::{PATIENCE, builder, drain, wait_until};
use crate::queue::durable::Error;
use crate::queue::durable::SyncMode::{EveryWrite, Never, Periodic};

/// Holds each sync until an outcome is sent for it. Once the sender is dropped, all succeed.
fn hold_syncs(disk: &Simulated) -> mpsc::Sender<std::io::Result<()>> {
    let (release, released) = mpsc::channel();
    let released = Mutex::new(released);
    disk.before(move |op| match op {
        Op::Sync => released.lock().recv_timeout(PATIENCE).unwrap_or(Ok(())),
        _ => Ok(()),
    });
    release
}

fn after_power_cut(disk: &Simulated) -> Vec<u32> {
    drain(&disk.after_power_cut().open_queue(builder(Never)).unwrap())
}

#[test]
fn periodic_syncs_a_lone_push_and_a_lone_pop_unprompted() {
    let disk = Simulated::default();
    let mode = Periodic(Duration::from_millis(5));
    let queue = disk.open_queue(builder(mode)).unwrap();
    queue.try_push(&1).unwrap();
    wait_until(|| after_power_cut(&disk) == [1]);
    queue.try_pop().unwrap();
    wait_until(|| after_power_cut(&disk).is_empty());
}

#[test]
fn periodic_syncs_on_drop_and_its_thread_lets_go_of_the_disk() {
    let (disk, token) = (Simulated::default(), Arc::new(()));
    let held_by_disk = Arc::clone(&token);
    disk.before(move |_| {
        let _captured = &held_by_disk;
        Ok(())
    });
    let queue = disk.open_queue(builder(Periodic(Duration::MAX))).unwrap();
    queue.try_push(&1).unwrap();
    assert!(after_power_cut(&disk).is_empty());
    drop(queue);
    assert_eq!(after_power_cut(&disk), [1]);
    drop(disk);
    wait_until(|| Arc::strong_count(&token) == 1);
}

#[test]
fn never_syncs_on_request_only() {
    let disk = Simulated::default();
    let queue = disk.open_queue(builder(Never)).unwrap();
    queue.try_push(&1).unwrap();
    assert!(after_power_cut(&disk).is_empty());
    queue.sync().unwrap();
    assert_eq!(after_power_cut(&disk), [1]);
}

#[test]
fn a_sync_covers_acknowledgements_in_more_segments_than_are_kept_open() {
    let disk = Simulated::default();
    let queue = disk.open_queue(builder(Never)).unwrap();
    (0..320).for_each(|item| queue.try_push(&(item % 8)).unwrap());
    let mut held = Vec::from_iter(std::iter::from_fn(|| queue.try_receive().unwrap()));
    for delivery in held.extract_if(.., |item| **item != 0) {
        delivery.ack().unwrap();
    }
    queue.sync().unwrap();
    assert_eq!(after_power_cut(&disk), [0; 40]);
}

#[test]
fn writers_that_arrive_during_a_sync_share_the_next() {
    let disk = Simulated::default();
    let queue = &disk.open_queue(builder(EveryWrite)).unwrap();
    let release = hold_syncs(&disk);
    thread::scope(|scope| {
        for item in 0..8 {
            let disk = &disk;
            scope.spawn(move || {
                queue.try_push(&item).unwrap();
                assert!(after_power_cut(disk).contains(&item));
            });
        }
        wait_until(|| queue.stats().pushed == 8);
        drop(release);
    });
    assert!(queue.stats().syncs <= 2, "{:?}", queue.stats());
}

#[test]
fn all_who_wait_for_a_sync_hear_of_its_failure() {
    let disk = Simulated::default();
    let queue = disk.open_queue(builder(EveryWrite)).unwrap();
    let release = hold_syncs(&disk);
    thread::scope(|scope| {
        for _ in 0..8 {
            scope.spawn(|| assert!(matches!(queue.try_push(&1), Err(Error::Poisoned { .. }))));
        }
        wait_until(|| queue.stats().pushed == 8);
        release
            .send(Err(std::io::Error::other("injected")))
            .unwrap();
        drop(release);
    });
    drop(queue);
    assert!(disk.open_queue(builder(Never)).unwrap().is_empty());
}

#[tokio::test]
async fn a_push_cancelled_during_its_sync_is_stored_whole() {
    let disk = Simulated::default();
    let queue = disk.open_queue(builder(EveryWrite)).unwrap();
    let release = hold_syncs(&disk);
    let mut push = tokio_test::task::spawn(queue.push_batch(&[1, 2]));
    tokio_test::assert_pending!(push.poll());
    wait_until(|| queue.stats().pushed == 2);
    drop((push, release));
    wait_until(|| after_power_cut(&disk) == [1, 2]);
}

#[tokio::test]
async fn async_calls_do_no_io_on_the_runtimes_thread() {
    let disk = Simulated::default();
    let open = || disk.open_queue(builder(EveryWrite)).unwrap();
    open().try_push_batch(&[1, 2]).unwrap();
    let queue = open();
    let threads = Arc::new(Mutex::new(Vec::new()));
    let seen = Arc::clone(&threads);
    disk.before(move |_| {
        seen.lock().push(thread::current().id());
        Ok(())
    });

    queue.push(&3).await.unwrap();
    let delivery = queue.receive().await.unwrap().unwrap();
    delivery.ack_async().await.unwrap();
    assert_eq!(queue.pop().await.unwrap(), Some(2));
    queue.sync_async().await.unwrap();

    let threads = threads.lock().clone();
    assert!(!threads.is_empty() && !threads.contains(&thread::current().id()));
    assert_eq!(after_power_cut(&disk), [3]);
}

#[test]
fn a_sync_covers_acknowledgements_from_before_reopening() {
    let disk = Simulated::default();
    let queue = disk.open_queue(builder(Never)).unwrap();
    (0..10).for_each(|item| queue.try_push(&item).unwrap());
    queue.try_pop().unwrap();
    drop(queue);
    disk.open_queue(builder(Never)).unwrap().sync().unwrap();
    assert_eq!(after_power_cut(&disk), Vec::from_iter(1..10));
}
