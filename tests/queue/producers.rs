//! A full queue: refusing, waiting for room and dropping the oldest.

use std::time::Duration;

use ringpool::queue::{PushError, Queue};
use tokio::time::Instant;
use tokio_test::task::spawn;
use tokio_test::{assert_pending, assert_ready, assert_ready_eq};

use crate::support::{bounded, full};

#[test]
fn producers_get_room_in_order_of_arrival() {
    let queue = full(1);
    let (mut first, mut second) = (spawn(queue.push(1)), spawn(queue.push(2)));
    assert_pending!(first.poll());
    assert_pending!(second.poll());
    assert!(!first.is_woken());

    assert_eq!(queue.try_pop(), Some(0));
    assert!(first.is_woken() && !second.is_woken());
    assert_eq!(queue.try_push(3), Err(PushError::Full(3)));
    assert_pending!(second.poll());
    assert_ready_eq!(first.poll(), Ok(()));

    assert_eq!(queue.try_pop(), Some(1));
    assert_ready_eq!(second.poll(), Ok(()));
}

#[test]
fn a_push_dropped_after_its_wake_up_passes_the_room_on() {
    let queue = full(1);
    let (mut first, mut second) = (spawn(queue.push(1)), spawn(queue.push(2)));
    assert_pending!(first.poll());
    assert_pending!(second.poll());

    queue.try_pop();
    drop(first);
    assert!(second.is_woken());
    assert_ready_eq!(second.poll(), Ok(()));
    assert_eq!(queue.drain(), [2]);
}

#[test]
fn single_pushes_cannot_starve_a_waiting_batch() {
    let queue = full(3);
    let mut batch = spawn(queue.push_batch(vec![7, 8]));
    assert_pending!(batch.poll());

    queue.try_pop();
    assert!(!batch.is_woken());
    assert_eq!(queue.try_push(9), Err(PushError::Full(9)));

    queue.try_pop();
    assert!(batch.is_woken());
    assert_ready_eq!(batch.poll(), Ok(()));
    assert_eq!(queue.drain(), [2, 7, 8]);
}

#[test]
fn a_cancelled_batch_lets_in_the_pushes_behind_it() {
    let queue = full(2);
    queue.try_pop();
    let (mut batch, mut single) = (spawn(queue.push_batch(vec![7, 8])), spawn(queue.push(9)));
    assert_pending!(batch.poll());
    assert_pending!(single.poll());

    drop(batch);
    assert!(single.is_woken());
    assert_ready_eq!(single.poll(), Ok(()));
    assert_eq!(queue.drain(), [1, 9]);
}

#[test]
fn every_way_of_making_room_wakes_as_many_producers_as_fit() {
    let ways: [fn(&Queue<usize>); 3] = [
        Queue::clear,
        |queue| drop(queue.drain()),
        |queue| drop(queue.try_pop_batch(2)),
    ];
    for make_room in ways {
        let queue = full(2);
        let mut pushes = [7, 8, 9].map(|item| spawn(queue.push(item)));
        for push in &mut pushes {
            assert_pending!(push.poll());
        }
        make_room(&queue);
        assert_eq!(
            pushes.each_ref().map(|push| push.is_woken()),
            [true, true, false]
        );
    }
}

#[test]
fn a_batch_that_can_never_fit_is_handed_back_at_once() {
    let dropping = Queue::builder()
        .max_capacity(2)
        .drop_oldest()
        .build()
        .unwrap();
    for queue in [bounded(2), dropping] {
        queue.try_push(0).unwrap();
        let error = assert_ready!(spawn(queue.push_batch(vec![1, 2, 3])).poll()).unwrap_err();
        assert_eq!(
            error.to_string(),
            "the batch is larger than the queue's max_capacity of 2"
        );
        assert!(!error.is_retriable());
        assert_eq!(error.into_inner(), [1, 2, 3]);
        assert_eq!(queue.drain(), [0]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_push_that_times_out_hands_back_its_items_and_leaves_the_line() {
    let queue = full(2);
    let (start, timeout) = (Instant::now(), Duration::from_millis(3));
    assert_eq!(
        queue.push_timeout(7, timeout).await,
        Err(PushError::Timeout(7))
    );
    assert_eq!(start.elapsed(), timeout);
    assert_eq!(
        queue.push_blocking_timeout(7, timeout),
        Err(PushError::Timeout(7))
    );

    let refused = Err(PushError::Timeout(vec![7, 8]));
    assert_eq!(queue.push_batch_timeout(vec![7, 8], timeout).await, refused);
    assert_eq!(
        queue.push_batch_blocking_timeout(vec![7, 8], timeout),
        refused
    );

    assert_eq!(queue.stats().refused, 6);
    assert_eq!(queue.drain(), [0, 1]);
    assert_eq!(queue.try_push_batch(vec![7, 8]), Ok(()));
}

#[test]
fn a_push_that_waits_and_succeeds_is_not_counted_as_refused() {
    let queue = full(1);
    let mut push = spawn(queue.push(1));
    assert_pending!(push.poll());
    queue.try_pop();
    assert_ready_eq!(push.poll(), Ok(()));
    assert_eq!(queue.stats().refused, 0);
}

#[test]
fn a_permit_holds_its_room_until_it_is_used_or_dropped() {
    let queue = bounded(1);
    let unused = assert_ready!(spawn(queue.reserve()).poll());
    assert_eq!(queue.try_push(1), Err(PushError::Full(1)));

    let mut next = spawn(queue.reserve());
    assert_pending!(next.poll());
    drop(unused);
    assert!(next.is_woken());
    assert_ready!(next.poll()).push(2).unwrap();
    assert_eq!(queue.drain(), [2]);
    assert_eq!(queue.try_push(3), Ok(()));
}

#[test]
fn no_form_of_push_waits_when_the_oldest_is_dropped() {
    let queue = Queue::builder()
        .max_capacity(2)
        .drop_oldest()
        .build()
        .unwrap();
    queue.try_push_batch(vec![0, 1]).unwrap();
    assert_ready_eq!(spawn(queue.push(2)).poll(), Ok(()));
    assert_eq!(queue.push_blocking_timeout(3, Duration::ZERO), Ok(()));
    assert_ready!(spawn(queue.reserve()).poll())
        .push(4)
        .unwrap();
    assert_eq!(queue.drain(), [3, 4]);
    assert_eq!(queue.stats().dropped, 3);
}

#[tokio::test]
async fn a_loop_of_pushes_lets_other_tasks_run() {
    let queue = bounded(5000);
    let other = tokio::spawn(async {});
    for item in 0..5000 {
        queue.push(item).await.unwrap();
    }
    assert!(other.is_finished());
}

/// The compiler's proof that a future is `Send` is easily upset by a lifetime in the item's type.
#[tokio::test]
async fn a_spawned_task_can_push_items_whose_type_has_a_lifetime() {
    type Job = Box<dyn FnOnce() -> &'static str + Send>;
    let queue = Queue::<Job>::builder().build().unwrap();
    let task = tokio::spawn(async move {
        queue.push(Box::new(|| "pushed")).await.unwrap();
        queue.reserve().await.push(Box::new(|| "reserved")).unwrap();
        let jobs = queue.pop_batch(2).await;
        Vec::from_iter(jobs.into_iter().map(|job| job()))
    });
    assert_eq!(task.await.unwrap(), ["pushed", "reserved"]);
}

/// A push that found nothing in its way lets the next ones skip those checks.
#[test]
fn a_push_heeds_what_has_changed_since_the_last() {
    let used = || {
        let queue = bounded(1);
        queue.try_push(0).unwrap();
        queue.try_pop();
        queue
    };

    let queue = used();
    let mut pop = spawn(queue.pop());
    assert_pending!(pop.poll());
    queue.try_push(1).unwrap();
    assert!(pop.is_woken());

    let queue = used();
    let _permit = assert_ready!(spawn(queue.reserve()).poll());
    assert_eq!(queue.try_push(1), Err(PushError::Full(1)));

    let queue = used();
    queue.close();
    assert_eq!(queue.try_push(1), Err(PushError::Closed(1)));
}
