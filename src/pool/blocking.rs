//! Drives an acquire from a plain thread.

use std::time::Instant;

use super::acquire::{Acquire, Acquired};
use crate::queue::wait::on_thread;

pub(super) fn wait<T: Send + 'static>(mut acquire: Acquire<'_, T>) -> Acquired<T> {
    if let Some(lease) = acquire.take_idle() {
        return Ok(lease);
    }
    // A parked thread follows the system's clock, even where tokio's is paused.
    let began = Instant::now();
    on_thread(acquire.timeout(), |waker| acquire.poll_line(waker))
        .unwrap_or_else(|| Err(acquire.give_up(began.elapsed())))
}
