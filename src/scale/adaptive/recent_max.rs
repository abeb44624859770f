//! The largest value seen within a sliding window of time.

use std::collections::VecDeque;
use std::time::Duration;

#[derive(Debug)]
pub(crate) struct RecentMax {
    window: Duration,
    /// Times rise and values fall from front to back, so there is at most one entry per value.
    candidates: VecDeque<(Duration, usize)>,
}

impl RecentMax {
    pub fn new(window: Duration) -> Self {
        Self {
            window,
            candidates: VecDeque::new(),
        }
    }

    pub fn record(&mut self, now: Duration, value: usize) {
        let candidates = &mut self.candidates;
        while candidates.back().is_some_and(|&(_, old)| old <= value) {
            candidates.pop_back();
        }
        let expired = |&&(at, _): &&(Duration, usize)| now.saturating_sub(at) >= self.window;
        candidates.drain(..candidates.iter().take_while(expired).count());
        candidates.push_back((now, value));
    }

    pub fn window(&self) -> Duration {
        self.window
    }

    /// When the largest value leaves the window, unless it is seen again.
    pub fn falls_at(&self) -> Duration {
        let seen_at = self.candidates.front().map_or(Duration::MAX, |&(at, _)| at);
        seen_at.saturating_add(self.window)
    }

    pub fn get(&self) -> usize {
        self.candidates.front().map_or(0, |&(_, value)| value)
    }
}
