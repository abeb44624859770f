//! Wake-ups that are decided under a lock and delivered after it.

use std::task::Waker;

use tokio::sync::Notify;

/// Delivers its wake-ups when dropped, so it must outlive the lock's guard.
///
/// Waking a waker or dropping it runs an executor's code, which may take the same lock.
#[derive(Default)]
pub(crate) struct Wakeups<'a> {
    /// There is seldom a second, so the first needs no allocation.
    first: Option<Waker>,
    rest: Vec<Waker>,
    discarded: Option<Waker>,
    notify: Option<&'a Notify>,
}

impl<'a> Wakeups<'a> {
    #[inline]
    pub fn push(&mut self, waker: Waker) {
        match self.first {
            None => self.first = Some(waker),
            Some(_) => self.rest.push(waker),
        }
    }

    /// Keeps the caller's own outdated waker, to be dropped without being woken.
    pub fn discard(&mut self, waker: Waker) {
        debug_assert!(self.discarded.is_none(), "a caller has only one waker");
        self.discarded = Some(waker);
    }

    /// Has `notify_one` called, once however often this is.
    pub fn notify(&mut self, notify: &'a Notify) {
        debug_assert!(self.notify.is_none_or(|set| std::ptr::eq(set, notify)));
        self.notify = Some(notify);
    }

    #[cold]
    fn wake_rest(&mut self) {
        self.rest.drain(..).for_each(Waker::wake);
    }
}

impl Extend<Waker> for Wakeups<'_> {
    #[inline]
    fn extend<I: IntoIterator<Item = Waker>>(&mut self, wakers: I) {
        wakers.into_iter().for_each(|waker| self.push(waker));
    }
}

impl Drop for Wakeups<'_> {
    #[inline]
    fn drop(&mut self) {
        if let Some(first) = self.first.take() {
            first.wake();
            if !self.rest.is_empty() {
                self.wake_rest();
            }
        }
        if let Some(notify) = self.notify {
            notify.notify_one();
        }
    }
}
