//! Waiting for an item or for room: wake-ups, timeouts, cancelling and closing.

use std::time::Duration;

use futures_util::FutureExt;
use ringpool::queue::DurableQueue;
use ringpool::queue::durable::Error;
use tempfile::TempDir;
use tokio::time::Instant;
use tokio_test::{assert_pending, assert_ready_ok, task};

use crate::support::*;

const MINUTE: Duration = Duration::from_secs(60);

/// A queue with no room left, and how many zeros it holds.
fn full(dir: &TempDir) -> (DurableQueue<u32>, usize) {
    let queue = builder(dir).max_disk_bytes(2048).open().unwrap();
    let held = (0..100).take_while(|_| queue.try_push(&0).is_ok()).count();
    (queue, held)
}

#[test]
fn a_consumer_cancelled_after_its_wake_up_leaves_the_item_to_the_next() {
    let dir = scratch();
    let queue = open(&dir);
    let (mut first, mut second) = (task::spawn(queue.pop()), task::spawn(queue.pop()));
    assert_pending!(first.poll());
    assert_pending!(second.poll());
    queue.try_push(&1).unwrap();
    drop(first);
    assert!(second.is_woken());
    assert_eq!(assert_ready_ok!(second.poll()), Some(1));
}

#[test]
fn a_dropped_delivery_wakes_a_waiting_consumer() {
    let dir = filled(1);
    let queue = open(&dir);
    let held = queue.try_receive().unwrap();
    let mut consumer = task::spawn(queue.receive());
    assert_pending!(consumer.poll());
    drop(held);
    assert!(consumer.is_woken());
    assert_eq!(assert_ready_ok!(consumer.poll()).as_deref(), Some(&0));
}

#[tokio::test]
async fn pops_cancelled_while_reading_the_disk_lose_nothing() {
    let dir = filled(100);
    let queue = open(&dir);
    let mut seen = Vec::new();
    while !queue.is_empty() {
        match queue.pop().now_or_never() {
            Some(item) => seen.extend(item.unwrap()),
            None => tokio::task::yield_now().await,
        }
    }
    assert_eq!(seen, Vec::from_iter(0..100));
    drop(queue);
    assert!(open(&dir).is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_consumer_times_out_on_an_empty_queue() {
    let dir = scratch();
    let (queue, started) = (open(&dir), Instant::now());
    let outcome = queue.pop_timeout(MINUTE).await;
    assert!(matches!(outcome, Err(Error::Timeout)));
    assert_eq!(started.elapsed(), MINUTE);
}

#[tokio::test(start_paused = true)]
async fn a_push_that_times_out_or_is_cancelled_for_lack_of_room_stores_nothing() {
    let dir = scratch();
    let (queue, held) = full(&dir);
    let outcome = queue.push_timeout(&1, MINUTE).await;
    assert!(matches!(outcome, Err(Error::Timeout)));
    assert!(tokio::time::timeout(MINUTE, queue.push(&2)).await.is_err());
    assert_eq!(drain(&queue), vec![0; held]);
}

#[test]
fn a_waiting_push_goes_ahead_once_a_segment_is_consumed() {
    let dir = scratch();
    let (queue, _) = full(&dir);
    let mut producer = task::spawn(queue.push(&1));
    assert_pending!(producer.poll());
    queue.try_pop_batch(8).unwrap();
    assert!(producer.is_woken());
    assert_ready_ok!(producer.poll());
    assert_eq!(drain(&queue).last(), Some(&1));
}

#[test]
fn closing_refuses_waiting_producers_and_ends_consumers_after_the_last_item() {
    let dir = scratch();
    let (queue, held) = full(&dir);
    let mut producer = task::spawn(queue.push(&1));
    assert_pending!(producer.poll());
    queue.close();
    assert!(producer.is_woken());
    let refusal = tokio_test::assert_ready_err!(producer.poll());
    assert!(matches!(refusal, Error::Closed));
    let rest = std::iter::from_fn(|| queue.pop_blocking().unwrap());
    assert_eq!(rest.count(), held);
}

#[test]
fn a_push_that_races_close_is_delivered_if_it_was_accepted() {
    for _ in 0..100 {
        let dir = scratch();
        let queue = open(&dir);
        std::thread::scope(|scope| {
            let producer =
                scope.spawn(|| (0..500).take_while(|i| queue.try_push(i).is_ok()).count());
            queue.pop_blocking().unwrap();
            queue.close();
            let rest = std::iter::from_fn(|| queue.pop_blocking().unwrap());
            assert_eq!(1 + rest.count(), producer.join().unwrap());
        });
    }
}
