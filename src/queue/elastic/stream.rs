//! A queue as a `Stream`.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures_core::{FusedStream, Stream};

use super::shared::{Receiver, Scope, Shared};
use crate::queue::consumer::{Consumer, Source};
use crate::sync::poll_budget;

/// The items of a queue as a `Stream`, which ends once the queue is closed and empty.
///
/// It holds no item between polls, so dropping it or its `next()` loses none. As an idle stream
/// must not keep a wake-up from other consumers, one item may wake several streams; for a large
/// group of workers, a loop on `pop` is cheaper.
///
/// ```
/// use futures_util::StreamExt;
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), ringpool::BoxError> {
/// let queue = ringpool::queue::Queue::builder().build()?;
/// queue.try_push_batch(vec![1, 2])?;
/// queue.close();
/// assert_eq!(queue.stream().collect::<Vec<_>>().await, [1, 2]);
/// # Ok(()) }
/// ```
#[must_use = "streams do nothing unless polled"]
pub struct PopStream<T> {
    consumer: Consumer<Receiver<Arc<Shared<T>>>>,
    ended: bool,
}

impl<T> PopStream<T> {
    pub(super) fn new(shared: Arc<Shared<T>>, scope: Scope) -> Self {
        Self {
            consumer: Consumer::for_stream(Receiver(shared, scope)),
            ended: false,
        }
    }
}

impl<T> Stream for PopStream<T> {
    type Item = T;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<T>> {
        if !self.consumer.is_waiting() {
            ready!(poll_budget(cx));
        }
        let item = ready!(self.consumer.poll(cx, Source::take)).ok();
        self.ended = item.is_none();
        Poll::Ready(item)
    }
}

impl<T> FusedStream for PopStream<T> {
    fn is_terminated(&self) -> bool {
        self.ended
    }
}

impl<T> fmt::Debug for PopStream<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PopStream").finish_non_exhaustive()
    }
}
