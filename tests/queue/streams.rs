//! `Stream` and `Sink`.

use futures_util::stream::{self, FusedStream};
use futures_util::{SinkExt, StreamExt};
use ringpool::queue::{PriorityQueue, PushError};
use tokio_test::task::spawn;
use tokio_test::{assert_pending, assert_ready_eq};

use crate::support::{Kind, bounded, full};

#[test]
fn a_stream_sleeps_while_the_queue_is_empty_and_ends_after_close() {
    let queue = bounded(4);
    let mut stream = spawn(queue.stream());
    assert_pending!(stream.poll_next());
    assert!(!stream.is_woken());

    queue.try_push(1).unwrap();
    assert!(stream.is_woken());
    queue.close();
    assert_ready_eq!(stream.poll_next(), Some(1));
    assert!(!stream.is_terminated());
    assert_ready_eq!(stream.poll_next(), None);
    assert!(stream.is_terminated());
}

#[test]
fn a_stream_that_is_no_longer_polled_keeps_no_wake_up_from_others() {
    let queue = bounded(4);
    let mut idle = queue.stream();
    assert_pending!(spawn(idle.next()).poll());
    let mut pop = spawn(queue.pop());
    assert_pending!(pop.poll());

    queue.try_push(1).unwrap();
    assert!(pop.is_woken());
    assert_ready_eq!(pop.poll(), Some(1));
}

#[tokio::test]
async fn a_priority_stream_yields_higher_levels_first() {
    let queue = PriorityQueue::with_room(4);
    for level in [1, 0, 2] {
        queue.levels()[level].sink().send(level).await.unwrap();
    }
    queue.close();
    assert_eq!(queue.stream().collect::<Vec<_>>().await, [2, 1, 0]);
}

#[test]
fn a_sink_waits_for_room() {
    let queue = full(1);
    let mut sink = queue.sink();
    let mut send = spawn(sink.send(1));
    assert_pending!(send.poll());
    assert!(!send.is_woken());

    assert_eq!(queue.try_pop(), Some(0));
    assert!(send.is_woken());
    assert_ready_eq!(send.poll(), Ok(()));
    assert_eq!(queue.drain(), [1]);
}

#[test]
fn closing_or_dropping_a_sink_frees_its_room_and_leaves_the_queue_open() {
    for close in [true, false] {
        let queue = full(1);
        let mut sink = queue.sink();
        assert_pending!(spawn(sink.send(1)).poll());
        queue.try_pop();
        if close {
            assert_ready_eq!(spawn(sink.close()).poll(), Ok(()));
        } else {
            drop(sink);
        }
        assert_eq!(queue.try_push(2), Ok(()));
    }
}

#[tokio::test]
async fn a_sink_of_a_closed_queue_hands_the_item_back() {
    let queue = full(1);
    queue.close();
    assert_eq!(queue.sink().send(1).await, Err(PushError::Closed(1)));
}

#[tokio::test]
async fn a_long_stream_passes_through_a_small_queue_in_order() {
    let queue = bounded(2);
    let produce = async {
        stream::iter(0..1000)
            .map(Ok)
            .forward(queue.sink())
            .await
            .unwrap();
        queue.close();
    };
    let ((), received) = tokio::join!(produce, queue.stream().collect::<Vec<_>>());
    assert!(received.into_iter().eq(0..1000));
}
