//! A queue as a `Sink`.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures_sink::Sink;

use super::buffer::One;
use super::reservation::Reservation;
use super::shared::Shared;
use crate::queue::PushError;
use crate::sync::poll_budget;

/// A `Sink` that pushes to a queue, and is ready only when there is room.
///
/// It buffers nothing: `poll_ready` reserves room for one item, and `start_send` puts the item in
/// the queue or hands it back. A cancelled `send` leaves that reservation with the sink, until the
/// sink is used again, closed or dropped.
///
/// Closing the sink leaves the queue open for its other producers. The queue's `close` ends it.
///
/// ```
/// use futures_util::SinkExt;
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), ringpool::BoxError> {
/// let queue = ringpool::queue::Queue::builder().build()?;
/// queue.sink().send(1).await?;
/// assert_eq!(queue.try_pop(), Some(1));
/// # Ok(()) }
/// ```
#[must_use = "sinks do nothing unless polled"]
pub struct PushSink<T>(Reservation<T, Arc<Shared<T>>>);

impl<T> PushSink<T> {
    pub(super) fn new(shared: Arc<Shared<T>>, level: usize) -> Self {
        Self(Reservation::new(shared, level, 1))
    }
}

impl<T> Sink<T> for PushSink<T> {
    type Error = PushError<T>;

    fn poll_ready(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        if !self.0.has_begun() {
            ready!(poll_budget(cx));
        }
        ready!(self.0.poll(cx));
        // A closed queue is reported by `start_send`, which has an item to hand back.
        Poll::Ready(Ok(()))
    }

    fn start_send(mut self: Pin<&mut Self>, item: T) -> Result<(), Self::Error> {
        self.0.push::<One>(item)
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        Poll::Ready(Ok(()))
    }

    fn poll_close(mut self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        self.0.release();
        Poll::Ready(Ok(()))
    }
}

impl<T> fmt::Debug for PushSink<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PushSink").finish_non_exhaustive()
    }
}
