//! Which level of a priority queue is served next.

use super::level::Level;

pub(super) struct Scheduler {
    /// How many items may pass a waiting lower level. `None` is strict priority.
    max_consecutive: Option<usize>,
    /// Items served in a row while a lower level waited.
    streak: usize,
    last_served: usize,
}

impl Scheduler {
    pub fn new(max_consecutive: Option<usize>) -> Self {
        Self {
            max_consecutive,
            streak: 0,
            last_served: 0,
        }
    }

    /// Picks a level that has items. The caller must take one from it.
    #[inline]
    pub fn next<T>(&mut self, levels: &[Level<T>]) -> Option<usize> {
        let highest_below = |end: usize| levels[..end].iter().rposition(Level::has_items);
        let Some(max_consecutive) = self.max_consecutive else {
            return highest_below(levels.len());
        };
        if self.streak >= max_consecutive {
            // Every lower level gets an item. Serving only the next one down would let two busy
            // levels starve a third.
            if let Some(level) = highest_below(self.last_served) {
                self.last_served = level;
                return Some(level);
            }
            self.streak = 0;
        }
        let level = highest_below(levels.len())?;
        self.last_served = level;
        self.streak = highest_below(level).map_or(0, |_| self.streak + 1);
        Some(level)
    }
}
