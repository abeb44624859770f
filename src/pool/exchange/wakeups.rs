//! Wake-ups that are decided under the lock and delivered after it.

use std::task::Waker;

use tokio::sync::Notify;

/// Delivers its wake-ups when dropped, so that nobody wakes only to find the lock still held.
pub(in crate::pool) struct Wakeups<'a> {
    /// There is seldom a second, so the first needs no allocation.
    first: Option<Waker>,
    rest: Vec<Waker>,
    bell: &'a Notify,
    ring_bell: bool,
}

impl<'a> Wakeups<'a> {
    #[inline]
    pub(super) fn new(bell: &'a Notify) -> Self {
        Self {
            first: None,
            rest: Vec::new(),
            bell,
            ring_bell: false,
        }
    }

    pub(super) fn add_supervisor(&mut self) {
        self.ring_bell = true;
    }
}

impl Extend<Waker> for Wakeups<'_> {
    #[inline]
    fn extend<I: IntoIterator<Item = Waker>>(&mut self, wakers: I) {
        for waker in wakers {
            match self.first {
                None => self.first = Some(waker),
                Some(_) => self.rest.push(waker),
            }
        }
    }
}

impl Drop for Wakeups<'_> {
    #[inline]
    fn drop(&mut self) {
        if let Some(first) = self.first.take() {
            first.wake();
            self.rest.drain(..).for_each(Waker::wake);
        }
        if self.ring_bell {
            self.bell.notify_one();
        }
    }
}
