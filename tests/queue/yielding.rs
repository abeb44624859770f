//! Loops that never have to wait still let other tasks run, and lose nothing when they do.

use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;

use futures_util::{SinkExt, StreamExt};
use ringpool::queue::Queue;

use crate::support::{bounded, for_each_kind, full};

/// The most calls between two yields, as `docs/queues.md` states it.
const LONGEST_RUN: usize = 4096;
/// A task can use the calls that are left of another task's unit of budget.
const LEFT_OVER: usize = 31;
const ROOM: usize = 2 * LONGEST_RUN;

/// Repeats `call` until it yields, cancels it there, and returns how many calls completed.
async fn calls_until_yield(mut call: impl AsyncFnMut()) -> usize {
    for calls in 0..=LONGEST_RUN + LEFT_OVER {
        let mut call = pin!(call());
        if poll_fn(|cx| Poll::Ready(call.as_mut().poll(cx).is_pending())).await {
            assert!(calls >= LONGEST_RUN, "yielded after {calls} calls");
            return calls;
        }
    }
    panic!("did not yield");
}

for_each_kind! {
    #[tokio::test]
    async fn pops_yield_before_they_take() {
        let queue = Subject::with_room(ROOM);
        (0..ROOM).for_each(|item| queue.offer(item).unwrap());
        let popped = calls_until_yield(async || _ = queue.pop().await).await;
        assert_eq!(queue.try_pop(), Some(popped));
    }
}

#[tokio::test]
async fn a_stream_yields_before_it_takes() {
    let queue = full(ROOM);
    let mut stream = queue.stream();
    let popped = calls_until_yield(async || _ = stream.next().await).await;
    assert_eq!(queue.try_pop(), Some(popped));
}

#[tokio::test]
async fn pushes_yield_before_they_store() {
    let queue = bounded(ROOM);
    let pushed = calls_until_yield(async || queue.push(0).await.unwrap()).await;
    assert_eq!(queue.len(), pushed);
}

#[tokio::test]
async fn reservations_yield_before_they_hold_room() {
    let queue = bounded(ROOM);
    let pushed = calls_until_yield(async || queue.reserve().await.push(0).unwrap()).await;
    assert_eq!(queue.try_push_batch(vec![0; ROOM - pushed]), Ok(()));
}

#[tokio::test]
async fn a_sink_yields_before_it_stores() {
    let queue = bounded(ROOM);
    let mut sink = queue.sink();
    let pushed = calls_until_yield(async || sink.send(0).await.unwrap()).await;
    assert_eq!(queue.len(), pushed);
}

/// Or a `select` over two busy queues would go on with the second, and never yield.
#[tokio::test]
async fn once_one_call_has_yielded_so_does_the_next() {
    let (first, second) = (full(ROOM), full(ROOM));
    calls_until_yield(async || _ = first.pop().await).await;
    assert!(futures_util::poll!(pin!(second.pop())).is_pending());
}

/// Or a task that looks at many idle queues would keep waking itself.
#[tokio::test]
async fn looking_again_at_a_call_that_waits_costs_no_budget() {
    let (empty, full): (Queue<u8>, _) = (bounded(1), full(1));
    let (mut stream, mut sink) = (empty.stream(), full.sink());
    let (mut pop, mut push) = (pin!(empty.pop()), pin!(full.push(1)));
    poll_fn(|cx| {
        for _ in 0..ROOM {
            assert!(pop.as_mut().poll(cx).is_pending() && stream.poll_next_unpin(cx).is_pending());
            assert!(push.as_mut().poll(cx).is_pending() && sink.poll_ready_unpin(cx).is_pending());
        }
        Poll::Ready(())
    })
    .await;
    assert!(tokio::task::coop::has_budget_remaining());
}
