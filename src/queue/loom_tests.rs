//! Model checks of the sleep and wake code. Loom reports a lost wake-up as a deadlock.

use std::iter::from_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Waker};

use loom::future::block_on;
use loom::thread::{self, JoinHandle};

use super::{LockFreeQueue, PriorityQueue, PushError, Queue};

/// Runs `scenario` on a fresh queue, in every interleaving with up to two preemptions,
/// or as many as `LOOM_MAX_PREEMPTIONS` says.
fn check<Q: 'static>(make: fn() -> Q, scenario: fn(&Arc<Q>)) {
    let mut model = loom::model::Builder::new();
    model.preemption_bound.get_or_insert(2);
    model.check(move || scenario(&Arc::new(make())));
}

fn spawn<Q: 'static, R: 'static>(queue: &Arc<Q>, action: fn(&Q) -> R) -> JoinHandle<R> {
    let queue = Arc::clone(queue);
    thread::spawn(move || action(&queue))
}

/// Leaves a future waiting while `meanwhile` runs, then drops it.
fn abandon<F: Future, R>(future: F, meanwhile: impl FnOnce() -> R) -> R {
    let mut future = pin!(future);
    let poll = future
        .as_mut()
        .poll(&mut Context::from_waker(Waker::noop()));
    assert!(poll.is_pending());
    meanwhile()
}

fn roomy() -> Queue<u8> {
    Queue::builder().max_capacity(2).build().unwrap()
}

fn full() -> Queue<u8> {
    let queue = Queue::builder().max_capacity(1).build().unwrap();
    queue.try_push(0).unwrap();
    queue
}

/// The promises to consumers, which the two ways of storing items each keep by their own means.
macro_rules! consumer_checks {
    ($module:ident, $make:expr) => {
        mod $module {
            use super::*;

            #[test]
            fn a_push_wakes_a_task_that_is_going_to_sleep() {
                check($make, |queue| {
                    spawn(queue, |queue| queue.try_push(1).unwrap());
                    assert_eq!(block_on(queue.pop()), Some(1));
                });
            }

            #[test]
            fn two_pushes_wake_two_threads() {
                check($make, |queue| {
                    let consumers = [(); 2].map(|()| spawn(queue, |queue| queue.pop_blocking()));
                    queue.try_push(1).unwrap();
                    queue.try_push(2).unwrap();
                    let mut popped = consumers.map(|consumer| consumer.join().unwrap());
                    popped.sort_unstable();
                    assert_eq!(popped, [Some(1), Some(2)]);
                });
            }

            #[test]
            fn a_cancelled_pop_passes_its_wake_up_on() {
                check($make, |queue| {
                    let consumer = abandon(queue.pop(), || {
                        spawn(queue, |queue| queue.try_push(1).unwrap());
                        spawn(queue, |queue| queue.pop_blocking())
                    });
                    assert_eq!(consumer.join().unwrap(), Some(1));
                });
            }

            #[test]
            fn the_end_reaches_the_consumer_that_missed_the_last_item() {
                check($make, |queue| {
                    queue.try_push(1).unwrap();
                    let rival = spawn(queue, |queue| queue.pop_blocking());
                    spawn(queue, |queue| queue.close());
                    assert_eq!(queue.pop_blocking().xor(rival.join().unwrap()), Some(1));
                });
            }

            #[test]
            fn a_push_that_races_close_comes_before_the_end_or_is_refused() {
                check($make, |queue| {
                    let producer = spawn(queue, |queue| queue.try_push(1).is_ok());
                    spawn(queue, |queue| queue.close());
                    let delivered = from_fn(|| queue.pop_blocking()).count();
                    assert_eq!(delivered, usize::from(producer.join().unwrap()));
                });
            }
        }
    };
}

consumer_checks!(elastic, roomy);
consumer_checks!(lock_free, LockFreeQueue::<u8>::new);

#[test]
fn a_batch_wakes_a_thread_for_each_item() {
    check(roomy, |queue| {
        let consumer = spawn(queue, Queue::pop_blocking);
        spawn(queue, |queue| queue.try_push_batch(vec![1, 1]).unwrap());
        assert_eq!(queue.pop_blocking(), Some(1));
        assert_eq!(consumer.join().unwrap(), Some(1));
    });
}

#[test]
fn pops_wake_producers_that_are_going_to_sleep() {
    check(full, |queue| {
        spawn(queue, |queue| queue.push_blocking(1).unwrap());
        spawn(queue, |queue| block_on(queue.push(2)).unwrap());
        assert_eq!(from_fn(|| queue.pop_blocking()).take(3).sum::<u8>(), 3);
    });
}

#[test]
fn a_cancelled_push_passes_its_room_on() {
    check(full, |queue| {
        let producer = abandon(queue.push(1), || {
            spawn(queue, Queue::try_pop);
            spawn(queue, |queue| queue.push_blocking(2))
        });
        assert_eq!(producer.join().unwrap(), Ok(()));
        assert_eq!(queue.drain(), [2]);
    });
}

#[test]
fn close_wakes_a_producer_that_is_going_to_sleep() {
    check(full, |queue| {
        spawn(queue, Queue::close);
        assert_eq!(queue.push_blocking(1), Err(PushError::Closed(1)));
    });
}

#[test]
fn consumers_of_one_level_and_of_all_levels_are_both_served() {
    let make = || PriorityQueue::builder().max_capacity(2).build().unwrap();
    check(make, |queue| {
        let of_lowest = spawn(queue, |queue| queue.levels()[0].pop_blocking());
        let of_any = spawn(queue, PriorityQueue::pop_blocking);
        queue.try_push("low", 0).unwrap();
        queue.try_push("high", 2).unwrap();
        if of_any.join().unwrap() == Some("low") {
            queue.try_push("low", 0).unwrap();
        }
        assert_eq!(of_lowest.join().unwrap(), Some("low"));
    });
}

#[test]
fn racing_pushes_never_pass_the_bound() {
    check(
        || LockFreeQueue::bounded(1),
        |queue| {
            let rival = spawn(queue, |queue| queue.try_push(1).is_ok());
            assert_ne!(queue.try_push(2).is_ok(), rival.join().unwrap());
        },
    );
}
