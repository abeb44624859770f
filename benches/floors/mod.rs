//! What any first-come pool has to do, without the pool: the least that a contended cycle can cost.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::hint::black_box;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::task::{Poll, Waker};
use std::time::Instant;

use parking_lot::Mutex;

use crate::contenders::Contender;

pub type Semaphore = Arc<tokio::sync::Semaphore>;

impl Contender for Semaphore {
    const NAME: &str = "Semaphore";

    async fn build(items: usize) -> Self {
        Arc::new(tokio::sync::Semaphore::new(items))
    }

    async fn acquire(&self) -> impl Send {
        tokio::sync::Semaphore::acquire(self).await.unwrap()
    }
}

/// Admits callers in order of arrival. It has no items, no timeouts and no cancellation, keeps
/// a caller's first waker, and never yields unless it must wait. If `TIMED`, it reads the clock
/// before and after each wait, as a pool must that has a timeout and reports the time waited.
pub struct HandOver<const TIMED: bool> {
    queue: Mutex<Queue>,
    /// Tickets below this are admitted. It is written under the lock.
    admitted: AtomicU64,
}

#[derive(Default)]
struct Queue {
    next_ticket: u64,
    wakers: VecDeque<Waker>,
}

struct Permit<'a, const TIMED: bool>(&'a HandOver<TIMED>);

impl<const TIMED: bool> Contender for Arc<HandOver<TIMED>> {
    const NAME: &str = if TIMED {
        "timed hand-over"
    } else {
        "hand-over"
    };

    async fn build(items: usize) -> Self {
        Arc::new(HandOver {
            queue: Mutex::default(),
            admitted: AtomicU64::new(items as u64),
        })
    }

    async fn acquire(&self) -> impl Send {
        let (mut ticket, mut began) = (None, None);
        poll_fn(|cx| {
            let ticket = *ticket.get_or_insert_with(|| self.join(cx.waker()));
            if ticket < self.admitted.load(Acquire) {
                return Poll::Ready(());
            }
            began = TIMED.then(Instant::now);
            Poll::Pending
        })
        .await;
        black_box(began.map(|began| began.elapsed()));
        Permit(self)
    }
}

impl<const TIMED: bool> HandOver<TIMED> {
    fn join(&self, waker: &Waker) -> u64 {
        let mut queue = self.queue.lock();
        let ticket = queue.next_ticket;
        queue.next_ticket += 1;
        if ticket >= self.admitted.load(Relaxed) {
            queue.wakers.push_back(waker.clone());
        }
        ticket
    }
}

impl<const TIMED: bool> Drop for Permit<'_, TIMED> {
    fn drop(&mut self) {
        let HandOver { queue, admitted } = self.0;
        let mut queue = queue.lock();
        admitted.store(admitted.load(Relaxed) + 1, Release);
        let next = queue.wakers.pop_front();
        drop(queue);
        if let Some(waker) = next {
            waker.wake();
        }
    }
}
