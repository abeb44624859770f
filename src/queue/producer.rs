//! Waiting for room: one state machine for items and batches, on tasks and on threads.

use std::borrow::Borrow;
use std::fmt;
use std::marker::PhantomData;
use std::task::{Poll, Waker};
use std::time::Duration;

use tokio::task::coop::consume_budget;

use super::level::{Load, One, Terms};
use super::wait_list::{Sleeper, Ticket};
use super::{PushError, Queue, wait};

/// A claim on room for `count` items in a borrowed or an owned queue. Dropping it gives it up.
pub(super) struct Claim<T, Q: Borrow<Queue<T>>> {
    queue: Q,
    count: usize,
    ticket: Option<Ticket>,
    /// Whether `poll` has been ready. Until then a ticket may be only a place in line.
    granted: bool,
    item: PhantomData<fn(T)>,
}

impl<T, Q: Borrow<Queue<T>>> Claim<T, Q> {
    pub fn new(queue: Q, count: usize) -> Self {
        Self {
            queue,
            count,
            ticket: None,
            granted: false,
            item: PhantomData,
        }
    }

    /// Ready once `fill` would not find the queue full.
    pub fn poll(&mut self, waker: &Waker) -> Poll<()> {
        let weight = self.count;
        let room = self.queue.borrow().with_level(|level, due| {
            level.poll_room(&mut self.ticket, Sleeper { waker, weight }, due)
        });
        self.granted = room.is_ready();
        room
    }

    /// Pushes `count` items, into the claimed room if it has been granted.
    pub fn fill<L: Load<T>>(&mut self, value: L::Value) -> Result<(), PushError<L::Value>> {
        let terms = match self.ticket.take_if(|_| self.granted) {
            Some(_) => Terms::Reserved,
            None => Terms::Immediate,
        };
        self.granted = false;
        self.queue.borrow().offer::<L>(value, terms)
    }

    pub fn release(&mut self) {
        self.granted = false;
        if let Some(ticket) = self.ticket.take() {
            let queue = self.queue.borrow();
            queue.with_level(|level, due| level.release_room(ticket, self.count, due));
        }
    }

    /// Ends a wait: pushes if the room was granted, and otherwise reports the timeout.
    fn conclude<L: Load<T>>(mut self, value: L::Value) -> Result<(), PushError<L::Value>> {
        if self.granted {
            return self.fill::<L>(value);
        }
        let queue = self.queue.borrow();
        queue.with_level(|level, _| level.buffer.count_refused(self.count));
        Err(PushError::Timeout(value))
    }
}

impl<T, Q: Borrow<Queue<T>>> Drop for Claim<T, Q> {
    fn drop(&mut self) {
        self.release();
    }
}

impl<T> Queue<T> {
    pub(super) async fn push_on_task<L: Load<T>>(
        &self,
        value: L::Value,
        timeout: Duration,
    ) -> Result<(), PushError<L::Value>> {
        // Yields before the push and never after it, so a cancelled call has pushed nothing.
        consume_budget().await;
        let value = match self.offer::<L>(value, Terms::Patient) {
            Err(PushError::Full(value)) => value,
            outcome => return outcome,
        };
        let mut claim = Claim::new(self, L::count(&value));
        wait::on_task(timeout, |waker| claim.poll(waker)).await;
        claim.conclude::<L>(value)
    }

    #[inline]
    pub(super) fn push_on_thread<L: Load<T>>(
        &self,
        value: L::Value,
        timeout: Duration,
    ) -> Result<(), PushError<L::Value>> {
        match self.offer::<L>(value, Terms::Patient) {
            Err(PushError::Full(value)) => {
                let mut claim = Claim::new(self, L::count(&value));
                wait::on_thread(timeout, |waker| claim.poll(waker));
                claim.conclude::<L>(value)
            }
            outcome => outcome,
        }
    }

    /// Waits for room for one item, and keeps it until the permit is used or dropped.
    ///
    /// Use it in a `select!` instead of [`push`](Self::push): cancelling it gives up only a place
    /// in line, and the item is still yours. On a closed queue it returns at once, and the permit
    /// hands the item back.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), ringpool::BoxError> {
    /// # let shutdown = std::future::pending::<()>();
    /// let queue = ringpool::queue::Queue::builder().build()?;
    /// let job = String::from("precious");
    /// tokio::select! {
    ///     permit = queue.reserve() => permit.push(job)?,
    ///     () = shutdown => println!("not queued: {job}"),
    /// }
    /// assert_eq!(queue.len(), 1);
    /// # Ok(()) }
    /// ```
    pub async fn reserve(&self) -> Permit<'_, T> {
        let mut claim = Claim::new(self, 1);
        wait::on_task(wait::FOREVER, |waker| claim.poll(waker)).await;
        Permit(claim)
    }
}

/// Room for one item, from [`Queue::reserve`]. Dropping it passes the room to the next producer.
#[must_use = "the room is given up when the permit is dropped"]
pub struct Permit<'a, T>(Claim<T, &'a Queue<T>>);

impl<T> Permit<'_, T> {
    /// Pushes without waiting. Fails only if the queue is closed.
    pub fn push(mut self, item: T) -> Result<(), PushError<T>> {
        self.0.fill::<One>(item)
    }
}

impl<T> fmt::Debug for Permit<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Permit").finish_non_exhaustive()
    }
}
