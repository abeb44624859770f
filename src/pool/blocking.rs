//! Drives an acquire from a plain thread.

use std::sync::Arc;
use std::task::{Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::Instant;

use super::acquire::{Acquire, Acquired};

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

pub(super) fn wait<T: Send + 'static>(mut acquire: Acquire<'_, T>) -> Acquired<T> {
    if let Some(lease) = acquire.take_idle() {
        return Ok(lease);
    }
    // A parked thread follows the system's clock, even where tokio's is paused.
    let began = Instant::now();
    let waker = Waker::from(Arc::new(Unpark(thread::current())));
    loop {
        if let Poll::Ready(acquired) = acquire.poll_line(&waker) {
            return acquired;
        }
        let waited = began.elapsed();
        match acquire.timeout().checked_sub(waited) {
            Some(left) => thread::park_timeout(left),
            None => return Err(acquire.give_up(waited)),
        }
    }
}
