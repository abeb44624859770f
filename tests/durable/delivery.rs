//! Order, acknowledgement, and what a restart keeps.

use std::cell::Cell;
use std::thread;

use ringpool::queue::durable::Error;
use ringpool::queue::{Delivery, DurableQueue, SyncMode};

use crate::support::*;

fn receive_all(queue: &DurableQueue<u32>) -> Vec<Delivery<u32>> {
    std::iter::from_fn(|| queue.try_receive().unwrap()).collect()
}

#[test]
fn popped_and_acknowledged_items_stay_gone_after_a_restart_in_every_mode() {
    let periodic = SyncMode::Periodic(std::time::Duration::from_secs(3600));
    for mode in [SyncMode::Never, periodic, SyncMode::EveryWrite] {
        let dir = filled(20);
        let queue = builder(&dir).sync_mode(mode).open().unwrap();
        assert_eq!(queue.try_pop().unwrap(), Some(0));
        assert_eq!(queue.try_pop_batch(9).unwrap(), Vec::from_iter(1..10));
        queue.try_receive().unwrap().unwrap().ack().unwrap();
        drop(queue);
        assert_eq!(drain(&open(&dir)), Vec::from_iter(11..20));
        assert!(open(&dir).is_empty());
    }
}

#[test]
fn acknowledgements_out_of_order_survive_a_restart() {
    let dir = filled(40);
    for delivery in receive_all(&open(&dir)).into_iter().rev() {
        if ![3, 4, 39].contains(&*delivery) {
            delivery.ack().unwrap();
        }
    }
    assert_eq!(segments(&dir).len(), 2, "the middle segments are gone");
    assert_eq!(drain(&open(&dir)), [3, 4, 39]);
}

#[test]
fn dropped_deliveries_return_to_their_old_places() {
    let dir = filled(5);
    let queue = open(&dir);
    let [a, b, c] = [(); 3].map(|()| queue.try_receive().unwrap());
    drop((b, c, a));
    assert_eq!(drain(&queue), [0, 1, 2, 3, 4]);
}

#[test]
fn a_consumer_that_panics_gives_its_item_back() {
    let dir = filled(1);
    let queue = open(&dir);
    let delivery = queue.try_receive().unwrap().unwrap();
    let consumer = thread::spawn(move || panic!("cannot handle {}", *delivery));
    assert!(consumer.join().is_err());
    assert_eq!(drain(&queue), [0]);
}

#[test]
fn a_delivery_keeps_the_directory_locked_until_it_is_settled() {
    let dir = filled(2);
    let delivery = open(&dir).try_receive().unwrap().unwrap();
    assert!(matches!(builder(&dir).open(), Err(Error::Locked { .. })));
    delivery.ack().unwrap();
    assert_eq!(drain(&open(&dir)), [1]);
}

#[test]
fn compaction_frees_space_and_keeps_deliveries_valid() {
    let dir = filled(32);
    let queue = open(&dir);
    let all = receive_all(&queue).into_iter();
    let (mut held, done): (Vec<_>, Vec<_>) = all.partition(|item| **item % 8 == 7);
    done.into_iter().for_each(|item| item.ack().unwrap());

    queue.compact().unwrap();
    assert_eq!(bytes_on_disk(&dir), 4 * (HEADER + RECORD) as u64);
    held.remove(1).ack().unwrap();
    drop((held, queue));
    assert_eq!(drain(&open(&dir)), [7, 23, 31]);
}

#[test]
fn concurrent_producers_and_consumers_pass_each_item_once_in_order() {
    let dir = scratch();
    let builder = builder(&dir).sync_mode(SyncMode::EveryWrite);
    let queue = &builder.max_disk_bytes(4096).open().unwrap();
    let consume = || Vec::from_iter(std::iter::from_fn(|| queue.pop_blocking().unwrap()));
    let produce = |first| (first..first + 500).for_each(|i| queue.push_blocking(&i).unwrap());
    let seen = thread::scope(|scope| {
        let consumers = [(); 3].map(|()| scope.spawn(consume));
        let producers = [0, 500, 1000].map(|first| scope.spawn(move || produce(first)));
        (0..50).for_each(|_| queue.compact().unwrap());
        producers.into_iter().for_each(|p| p.join().unwrap());
        queue.close();
        consumers.map(|consumer| consumer.join().unwrap())
    });
    for (items, producer) in seen.iter().flat_map(|s| [(s, 0), (s, 1), (s, 2)]) {
        assert!(items.iter().filter(|&i| i / 500 == producer).is_sorted());
    }
    let mut all = seen.concat();
    all.sort_unstable();
    assert_eq!(all, Vec::from_iter(0..1500));
}

#[tokio::test]
async fn an_item_that_is_not_sync_can_travel_between_tasks() {
    let dir = scratch();
    let queue = DurableQueue::<Cell<u8>>::builder(&dir).open().unwrap();
    let handle = queue.clone();
    let received = tokio::spawn(async move {
        let push = handle.push(&Cell::new(7));
        push.await.unwrap();
        handle.receive().await.unwrap().unwrap()
    });
    let delivery = received.await.unwrap();
    assert_eq!(delivery.get(), 7);
    tokio::spawn(delivery.ack_async()).await.unwrap().unwrap();
    assert_eq!(queue.stats().removed, 1);
}
