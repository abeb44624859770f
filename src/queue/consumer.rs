//! Waiting for items: one state machine for every queue, on tasks and on threads.

use std::task::{Poll, Waker, ready};
use std::time::Duration;

use tokio::task::coop::consume_budget;

use super::wait_list::{Sleeper, Ticket};
use super::{PopError, wait};

/// The consuming end of a queue.
pub(super) trait Source {
    type Item;

    fn take(&self) -> Option<Self::Item>;

    fn take_batch(&self, limit: usize) -> Vec<Self::Item>;

    /// Looks for items and, if there are none, joins the sleepers, with no gap between the two in
    /// which a push could go unnoticed. Clears `ticket` when ready.
    fn poll_supply(&self, ticket: &mut Option<Ticket>, sleeper: Sleeper<'_>) -> Poll<Supply>;

    /// Leaves the sleepers, and passes on a wake-up that was not used.
    fn give_up(&self, ticket: Ticket);

    /// `take_batch` in the shape that waiting needs: `None` if the caller has to wait.
    fn take_some(&self, limit: usize) -> Option<Vec<Self::Item>> {
        Some(self.take_batch(limit)).filter(|batch| !batch.is_empty() || limit == 0)
    }
}

pub(super) enum Supply {
    /// There are items, though another consumer may get to them first.
    Available,
    /// The queue is closed and empty.
    Ended,
}

impl Supply {
    pub fn of(has_items: bool, no_more_coming: bool) -> Poll<Self> {
        match (has_items, no_more_coming) {
            (true, _) => Poll::Ready(Self::Available),
            (false, true) => Poll::Ready(Self::Ended),
            (false, false) => Poll::Pending,
        }
    }
}

/// A caller that wants items. It takes them only as it returns, so dropping it loses none.
pub(super) struct Consumer<S: Source> {
    source: S,
    ticket: Option<Ticket>,
    weight: usize,
}

impl<S: Source> Consumer<S> {
    pub fn new(source: S) -> Self {
        Self {
            source,
            ticket: None,
            weight: 1,
        }
    }

    /// A consumer that may never be polled again although it is not dropped, as is a stream whose
    /// `next()` lost a `select!`. It uses up no wake-up, so it cannot keep one from the others.
    pub fn unreliable(source: S) -> Self {
        Self {
            source,
            ticket: None,
            weight: 0,
        }
    }

    /// Ready with `None` once the queue is closed and empty.
    pub fn poll<R>(&mut self, waker: &Waker, take: impl Fn(&S) -> Option<R>) -> Poll<Option<R>> {
        let weight = self.weight;
        loop {
            if self.ticket.is_none()
                && let Some(taken) = take(&self.source)
            {
                return Poll::Ready(Some(taken));
            }
            let sleeper = Sleeper { waker, weight };
            if let Supply::Ended = ready!(self.source.poll_supply(&mut self.ticket, sleeper)) {
                return Poll::Ready(None);
            }
        }
    }

    pub async fn wait<R>(
        mut self,
        timeout: Duration,
        take: impl Fn(&S) -> Option<R>,
    ) -> Result<R, PopError> {
        // Yields before taking and never after, so a cancelled call has taken nothing.
        consume_budget().await;
        match take(&self.source) {
            Some(taken) => Ok(taken),
            None => explain(wait::on_task(timeout, |waker| self.poll(waker, &take)).await),
        }
    }

    #[inline]
    pub fn block<R>(
        mut self,
        timeout: Duration,
        take: impl Fn(&S) -> Option<R>,
    ) -> Result<R, PopError> {
        match take(&self.source) {
            Some(taken) => Ok(taken),
            None => explain(wait::on_thread(timeout, |waker| self.poll(waker, &take))),
        }
    }
}

fn explain<R>(waited: Option<Option<R>>) -> Result<R, PopError> {
    waited.ok_or(PopError::Timeout)?.ok_or(PopError::Closed)
}

impl<S: Source> Drop for Consumer<S> {
    #[inline]
    fn drop(&mut self) {
        if let Some(ticket) = self.ticket {
            self.source.give_up(ticket);
        }
    }
}
