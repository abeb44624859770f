//! Under real concurrency, every item arrives once, and in its producer's order.

use std::iter::from_fn;
use std::thread;
use std::time::Duration;

use futures_util::{SinkExt, StreamExt};
use ringpool::queue::{PopError, PriorityQueue, Queue};
use tokio::task::{JoinSet, spawn_blocking};

use crate::support::{PATIENCE, bounded, for_each_kind};

const PRODUCERS: usize = 4;
const EACH: usize = 3000;

/// A producer's number, and the item's place among those of that producer.
type Item = (usize, usize);

fn items_of(producer: usize) -> impl Iterator<Item = Item> {
    (0..EACH).map(move |place| (producer, place))
}

fn assert_in_order(received: &[Item]) {
    for producer in 0..PRODUCERS {
        let own = received.iter().filter(|item| item.0 == producer);
        assert!(
            own.is_sorted_by(|a, b| a < b),
            "producer {producer} was reordered"
        );
    }
}

fn assert_once_and_in_order(per_consumer: Vec<Vec<Item>>) {
    per_consumer
        .iter()
        .for_each(|received| assert_in_order(received));
    let mut all = per_consumer.concat();
    all.sort_unstable();
    assert!(all.into_iter().eq((0..PRODUCERS).flat_map(items_of)));
}

/// Runs the producers beside `consumers` threads, and returns what each of those popped.
fn run(
    produce: impl Fn(Item) + Sync,
    close: impl FnOnce(),
    consumers: usize,
    pop: impl Fn() -> Option<Item> + Sync,
) -> Vec<Vec<Item>> {
    thread::scope(|scope| {
        let consume = |_| scope.spawn(|| from_fn(&pop).collect());
        let consumers: Vec<_> = (0..consumers).map(consume).collect();
        thread::scope(|scope| {
            for items in (0..PRODUCERS).map(items_of) {
                scope.spawn(|| items.for_each(&produce));
            }
        });
        close();
        consumers
            .into_iter()
            .map(|consumer| consumer.join().unwrap())
            .collect()
    })
}

for_each_kind! {
    #[test]
    fn many_producers_feed_many_sleeping_consumers() {
        let queue = Subject::with_room(PRODUCERS * EACH);
        let push = |item| queue.offer(item).unwrap();
        assert_once_and_in_order(run(push, || queue.close(), 3, || queue.pop_blocking()));
    }

    #[test]
    fn racing_producers_fill_the_queue_exactly() {
        let queue = Subject::with_room(EACH);
        run(|item| _ = queue.offer(item), || (), 0, || None);
        assert_eq!(queue.stats().refused as usize, (PRODUCERS - 1) * EACH);
        assert_eq!(queue.drain().len(), EACH);
    }

    /// With one item in play, a single lost wake-up stops the game.
    #[test]
    fn two_threads_take_turns_without_losing_a_wake_up() {
        let (there, back) = (Subject::with_room(1), Subject::with_room(1));
        thread::scope(|scope| {
            scope.spawn(|| {
                while let Some(ball) = there.pop_blocking() {
                    back.offer(ball).unwrap();
                }
            });
            for ball in 0..1000 {
                there.offer(ball).unwrap();
                assert_eq!(back.pop_blocking(), Some(ball));
            }
            there.close();
        });
    }
}

#[test]
fn a_queue_that_resizes_all_the_time_keeps_the_order() {
    let queue = Queue::builder()
        .min_capacity(0)
        .max_capacity(64)
        .build()
        .unwrap();
    let push = |item| queue.push_blocking(item).unwrap();
    assert_once_and_in_order(run(push, || queue.close(), 2, || queue.pop_blocking()));
}

#[test]
fn a_small_fair_queue_keeps_the_order_within_each_level() {
    let queue = PriorityQueue::builder()
        .max_capacity(16)
        .fair(2)
        .build()
        .unwrap();
    let push = |item: Item| queue.push_blocking(item, item.0 % 3).unwrap();
    assert_once_and_in_order(run(push, || queue.close(), 2, || queue.pop_blocking()));
}

#[test]
fn every_item_is_delivered_or_counted_as_dropped() {
    let queue = Queue::builder()
        .max_capacity(8)
        .drop_oldest()
        .build()
        .unwrap();
    let push = |item| queue.try_push(item).unwrap();
    let received = run(push, || queue.close(), 1, || queue.pop_blocking()).concat();
    assert_in_order(&received);
    assert_eq!(
        received.len() + queue.stats().dropped as usize,
        PRODUCERS * EACH
    );
}

async fn produce_in_its_own_way(queue: Queue<Item>, producer: usize) {
    let items = Vec::from_iter(items_of(producer));
    match producer {
        0 => {
            let push_all = move || {
                items
                    .into_iter()
                    .try_for_each(|item| queue.push_blocking(item))
            };
            spawn_blocking(push_all).await.unwrap().unwrap();
        }
        1 => {
            for batch in items.chunks(7) {
                queue.push_batch(batch.to_vec()).await.unwrap();
            }
        }
        2 => {
            for item in items {
                while queue.push_timeout(item, Duration::ZERO).await.is_err() {}
            }
        }
        _ => {
            let mut sink = queue.sink();
            for item in items {
                sink.send(item).await.unwrap();
            }
        }
    }
}

async fn consume_in_its_own_way(queue: Queue<Item>, consumer: usize) -> Vec<Item> {
    match consumer {
        0 => spawn_blocking(move || from_fn(|| queue.pop_blocking()).collect())
            .await
            .unwrap(),
        1 => queue.stream().collect().await,
        _ => {
            let mut received = Vec::new();
            loop {
                match queue.pop_batch_timeout(5, Duration::ZERO).await {
                    Ok(batch) => received.extend(batch),
                    Err(PopError::Timeout) => {}
                    Err(_) => return received,
                }
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn all_forms_of_push_and_pop_mix_on_one_queue() {
    let queue = bounded(16);
    let producers = (0..PRODUCERS).map(|id| produce_in_its_own_way(queue.clone(), id));
    let consumers = (0..3).map(|id| consume_in_its_own_way(queue.clone(), id));
    let (producers, consumers) = (JoinSet::from_iter(producers), JoinSet::from_iter(consumers));

    let produced = tokio::time::timeout(PATIENCE, producers.join_all()).await;
    queue.close();
    produced.unwrap();
    assert_once_and_in_order(consumers.join_all().await);
}
