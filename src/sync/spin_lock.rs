//! A lock for sections that last a few nanoseconds.
//!
//! A mutex that parks needs a second atomic read-modify-write to unlock, to learn whether anyone
//! sleeps. This one unlocks with a plain store. In return nobody is woken, so a thread that finds
//! it held has to look again by itself, and threads get it in no particular order.

use std::hint::spin_loop;
use std::thread;
use std::time::Duration;

use spin::mutex::{SpinMutex, SpinMutexGuard};
use tokio::runtime::Handle;

/// The first pause outlasts one call. Finding the lock held again points to a thread in a tight
/// loop, so the second lets it get through a run of calls while it has the cache lines.
const SPINS: [u32; 2] = [16, 512];
const YIELDS: usize = 8;
const FIRST_SLEEP: Duration = Duration::from_micros(16);
const LONGEST_SLEEP: Duration = Duration::from_millis(1);

pub(crate) struct SpinLock<T>(SpinMutex<T>);

impl<T> SpinLock<T> {
    pub const fn new(value: T) -> Self {
        Self(SpinMutex::new(value))
    }

    #[inline]
    pub fn lock(&self) -> SpinMutexGuard<'_, T> {
        self.0.try_lock().unwrap_or_else(|| self.wait_for_lock())
    }

    #[cold]
    fn wait_for_lock(&self) -> SpinMutexGuard<'_, T> {
        let mut pause = Pause::default();
        loop {
            pause.take();
            // A failed attempt would take the cache line from the holder; a look only shares it.
            if !self.0.is_locked()
                && let Some(guard) = self.0.try_lock()
            {
                return guard;
            }
        }
    }
}

/// Spins, then yields. A runtime's thread never does more, since its tasks would wait out a sleep
/// after the lock had come free. Other threads go on to sleep: they may have real-time priority,
/// and then only a sleep lets an ordinary thread that holds the lock run.
#[derive(Default)]
struct Pause {
    taken: usize,
    sleep: Duration,
}

impl Pause {
    fn take(&mut self) {
        if let Some(&spins) = SPINS.get(self.taken) {
            (0..spins).for_each(|_| spin_loop());
        } else if self.taken < SPINS.len() + YIELDS {
            thread::yield_now();
        } else if Handle::try_current().is_ok() {
            return thread::yield_now();
        } else {
            self.sleep = (self.sleep * 2).clamp(FIRST_SLEEP, LONGEST_SLEEP);
            return thread::sleep(self.sleep);
        }
        self.taken += 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_wait_ends_in_sleeps_of_bounded_length() {
        let mut pause = Pause::default();
        (0..SPINS.len() + YIELDS).for_each(|_| pause.take());
        assert_eq!(pause.sleep, Duration::ZERO);
        (0..10).for_each(|_| pause.take());
        assert_eq!(pause.sleep, LONGEST_SLEEP);
    }

    #[tokio::test]
    async fn a_runtimes_thread_never_sleeps() {
        let mut pause = Pause::default();
        (0..SPINS.len() + YIELDS + 10).for_each(|_| pause.take());
        assert_eq!(pause.sleep, Duration::ZERO);
    }
}
