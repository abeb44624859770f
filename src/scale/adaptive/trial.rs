//! One experiment: does another size do better than the one before it?

use std::time::Duration;

use super::meter::Reading;

/// Growth must raise throughput by this share of itself, on a logarithmic scale.
const GROWTH_PAYS: f64 = 0.15;
/// A shrink may lower it by this share. The gap between the two keeps a size from flapping.
const SHRINK_MAY_COST: f64 = 0.08;
/// Where throughput cannot tell, growth may slow leases by this much, on a logarithmic scale.
const TOLERATED_SLOWDOWN: f64 = 0.2;
/// A result is clear when it is this many standard errors from the threshold.
pub(super) const CLEAR: f64 = 2.0;
pub(super) const LEAST_SLICES: usize = 2;
/// By then the sizes are so close in throughput that either will do.
pub(super) const MOST_SLICES: usize = 12;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Direction {
    Up,
    Down,
}

impl Direction {
    pub fn reversed(self) -> Self {
        match self {
            Self::Up => Self::Down,
            Self::Down => Self::Up,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Trial {
    pub direction: Direction,
    /// The target to go back to if the trial fails.
    pub from: usize,
    pub to: usize,
    pub baseline: Reading,
    pub began: Duration,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Verdict {
    pub keep: bool,
    /// Whether the result stood out from the noise.
    pub is_clear: bool,
}

impl Trial {
    /// `None` while more measuring could change the answer.
    pub fn judge(&self, reading: &Reading, is_swamped: bool) -> Option<Verdict> {
        let gain = (reading.rate / self.baseline.rate).ln();
        let growth = (self.to as f64 / self.baseline.concurrency.max(1.0)).ln();
        let noise = CLEAR * reading.error.hypot(self.baseline.error);
        let slowdown = (reading.lease_time() / self.baseline.lease_time()).ln();
        let margin = match self.direction {
            // With gaps in the line, demand is what limits throughput.
            Direction::Up if !(reading.is_steady && self.baseline.is_steady) => {
                TOLERATED_SLOWDOWN - slowdown
            }
            Direction::Up => gain - GROWTH_PAYS * growth,
            Direction::Down => gain - SHRINK_MAY_COST * growth,
        };
        let is_clear = margin.abs() > noise;
        let least_margin = match self.direction {
            // Other evidence breaks a tie.
            Direction::Down if is_swamped => -noise / 2.0,
            Direction::Up if is_swamped => noise / 2.0,
            // A wrong shrink holds callers back, so where noise could hide one, ties go against it.
            Direction::Down if noise > growth.abs() / 2.0 => noise / 4.0,
            _ => 0.0,
        };
        let needed = if is_clear { LEAST_SLICES } else { MOST_SLICES };
        (reading.slices >= needed).then_some(Verdict {
            keep: margin >= least_margin,
            is_clear,
        })
    }
}
