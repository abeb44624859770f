//! Waiting for items: one state machine for the queues in memory, on tasks and on threads.

use std::future::poll_fn;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use super::error::PopError;
use super::wait_list::{Waiter, WaiterId};
use crate::sync::{block_within, consume_budget, within};

/// The consuming end of a queue.
pub(super) trait Source {
    type Item;

    fn take(&self) -> Option<Self::Item>;

    fn take_batch(&self, limit: usize) -> Vec<Self::Item>;

    /// Looks for items and, if there are none, adds the waiter, with no gap between the two in
    /// which a push could go unnoticed. Clears `id` when ready. See [`readiness`].
    fn poll_ready(&self, id: &mut Option<WaiterId>, waiter: Waiter) -> Poll<Result<(), PopError>>;

    /// Removes the waiter, and passes on a wake-up that it did not use.
    fn cancel(&self, id: WaiterId);

    /// Like `take_batch`, but `None` if the caller has to wait.
    fn take_some(&self, limit: usize) -> Option<Vec<Self::Item>> {
        Some(self.take_batch(limit)).filter(|batch| !batch.is_empty() || limit == 0)
    }
}

/// `Ok` if there are items, though another consumer may get to them first.
pub(super) fn readiness(has_items: bool, no_more_coming: bool) -> Poll<Result<(), PopError>> {
    match (has_items, no_more_coming) {
        (true, _) => Poll::Ready(Ok(())),
        (false, true) => Poll::Ready(Err(PopError::Closed)),
        (false, false) => Poll::Pending,
    }
}

/// A caller that wants items. It takes them only as it returns, so dropping it loses none.
pub(super) struct Consumer<S: Source> {
    source: S,
    id: Option<WaiterId>,
    needs: usize,
}

impl<S: Source> Consumer<S> {
    pub fn new(source: S) -> Self {
        Self {
            source,
            id: None,
            needs: 1,
        }
    }

    /// A stream whose `next()` lost a `select!` may be neither polled again nor dropped. So it is
    /// woken as if it needed no item, and the consumer behind it is woken too.
    pub fn for_stream(source: S) -> Self {
        let mut consumer = Self::new(source);
        consumer.needs = 0;
        consumer
    }

    pub fn is_waiting(&self) -> bool {
        self.id.is_some()
    }

    pub fn poll<R>(
        &mut self,
        cx: &Context,
        take: impl Fn(&S) -> Option<R>,
    ) -> Poll<Result<R, PopError>> {
        let (waker, needs) = (cx.waker(), self.needs);
        loop {
            if !self.is_waiting()
                && let Some(taken) = take(&self.source)
            {
                return Poll::Ready(Ok(taken));
            }
            let waiter = Waiter { waker, needs };
            ready!(self.source.poll_ready(&mut self.id, waiter))?;
        }
    }

    pub async fn wait<R>(
        &mut self,
        timeout: Duration,
        take: impl Fn(&S) -> Option<R>,
    ) -> Result<R, PopError> {
        // Yields before taking and never after, so a cancelled call has taken nothing.
        consume_budget().await;
        if let Some(taken) = take(&self.source) {
            return Ok(taken);
        }
        let taken = poll_fn(|cx| self.poll(cx, &take));
        within(timeout, taken).await.ok_or(PopError::Timeout)?
    }

    #[inline]
    pub fn block<R>(
        mut self,
        timeout: Duration,
        take: impl Fn(&S) -> Option<R>,
    ) -> Result<R, PopError> {
        if let Some(taken) = take(&self.source) {
            return Ok(taken);
        }
        block_within(timeout, poll_fn(|cx| self.poll(cx, &take))).ok_or(PopError::Timeout)?
    }
}

impl<S: Source> Drop for Consumer<S> {
    #[inline]
    fn drop(&mut self) {
        if let Some(id) = self.id {
            self.source.cancel(id);
        }
    }
}
