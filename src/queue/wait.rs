//! Parks a thread for the pool's blocking acquire.

use std::future::poll_fn;
use std::task::{Poll, Waker};
use std::time::Duration;

pub(crate) fn on_thread<R>(
    timeout: Duration,
    mut poll: impl FnMut(&Waker) -> Poll<R>,
) -> Option<R> {
    crate::sync::block_within(timeout, poll_fn(|cx| poll(cx.waker())))
}
