//! A lock for sections that last a few nanoseconds.
//!
//! A mutex that parks needs a second atomic read-modify-write to unlock, to learn whether anyone
//! sleeps. This one unlocks with a plain store. In return nobody is woken, so a thread that finds
//! it held has to look again by itself, and threads get it in no particular order.

use std::hint::spin_loop;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use spin::mutex::{SpinMutex, SpinMutexGuard};

use super::coop::is_async_thread;

/// The first pause outlasts one call, and the second a short burst of them.
const SPINS: [u32; 2] = [16, 512];
/// The pauses for which a burst is left alone if it goes on: some tens of microseconds in all.
/// They begin short, because a burst ends as soon as a small queue is full or empty.
const BURST_SPINS: [u32; 8] = [16, 32, 64, 128, 256, 512, 512, 512];
const YIELDS: usize = 8;
const FIRST_SLEEP: Duration = Duration::from_micros(16);
const LONGEST_SLEEP: Duration = Duration::from_millis(1);

/// In this order, so that the count lies beside the lock's flag rather than behind its data.
#[repr(C)]
pub(crate) struct SpinLock<T> {
    /// Written under the lock, and read by those who wait for it. It wraps.
    steps: AtomicU32,
    mutex: SpinMutex<T>,
}

impl<T> SpinLock<T> {
    pub const fn new(value: T) -> Self {
        Self {
            steps: AtomicU32::new(0),
            mutex: SpinMutex::new(value),
        }
    }

    #[inline]
    pub fn lock(&self) -> SpinMutexGuard<'_, T> {
        self.mutex
            .try_lock()
            .unwrap_or_else(|| self.wait_for_lock())
    }

    /// Lets the holder report a step of useful work, such as moving an item. A loop that only
    /// polls must not, since others would wait for it to finish.
    #[inline]
    pub fn count_step(&self) {
        let steps = self.steps.load(Relaxed);
        self.steps.store(steps.wrapping_add(1), Relaxed);
    }

    #[cold]
    fn wait_for_lock(&self) -> SpinMutexGuard<'_, T> {
        self.wait_out_burst();
        let mut pause = Pause::default();
        loop {
            // A failed attempt would take the cache line from the holder; a look only shares it.
            if !self.mutex.is_locked()
                && let Some(guard) = self.mutex.try_lock()
            {
                return guard;
            }
            pause.take();
        }
    }

    /// Stays away while another thread takes the lock in a tight loop. Moving the cache lines
    /// between cores costs as much as dozens of steps, so both finish sooner by taking long turns.
    fn wait_out_burst(&self) {
        for spins in BURST_SPINS {
            let before = self.steps.load(Relaxed);
            spin(spins);
            // A holder who needs more than a spin for each step does other work too.
            if self.steps.load(Relaxed).wrapping_sub(before) < spins {
                return;
            }
        }
    }
}

fn spin(times: u32) {
    (0..times).for_each(|_| spin_loop());
}

/// Spins, then yields. A thread that runs tasks never does more, since they would wait out a sleep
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
            spin(spins);
        } else if self.taken < SPINS.len() + YIELDS {
            thread::yield_now();
        } else if is_async_thread() {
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
    use futures_util::FutureExt;

    use super::*;
    use crate::queue::Queue;

    fn sleep_after_long_wait() -> Duration {
        let mut pause = Pause::default();
        (0..SPINS.len() + YIELDS + 10).for_each(|_| pause.take());
        pause.sleep
    }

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
        assert_eq!(sleep_after_long_wait(), Duration::ZERO);
    }

    #[test]
    fn a_thread_of_another_executor_never_sleeps() {
        let queue = Queue::builder().build().unwrap();
        assert_eq!(queue.push(1).now_or_never(), Some(Ok(())));
        assert_eq!(sleep_after_long_wait(), Duration::ZERO);
    }
}
