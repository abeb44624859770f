//! What the adaptive policy has found out, for the status.

use std::fmt;

/// The throughput that an adaptive pool measured at two sizes.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Experiment {
    /// The mean number of items in use at the lower size.
    pub low_size: f64,
    /// Leases a second at the lower size.
    pub low_rate: f64,
    /// The mean number of items in use at the higher size.
    pub high_size: f64,
    /// Leases a second at the higher size.
    pub high_rate: f64,
}

impl fmt::Display for Experiment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let figures = [self.low_rate, self.low_size, self.high_rate, self.high_size];
        let [low_rate, low_size, high_rate, high_size] = figures.map(Rounded);
        write!(
            f,
            "{low_rate} leases/s with {low_size} items, {high_rate} with {high_size}"
        )
    }
}

/// Shows a decimal only where it matters.
struct Rounded(f64);

impl fmt::Display for Rounded {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 < 10.0 {
            true => write!(f, "{}", (self.0 * 10.0).round() / 10.0),
            false => write!(f, "{:.0}", self.0),
        }
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Evidence {
    /// The size past which items have been found to add no throughput.
    pub limit: Option<usize>,
    /// Whether a second experiment has agreed with the one that set the limit.
    pub is_limit_confirmed: bool,
    /// The latest experiment to end in a decision.
    pub experiment: Option<Experiment>,
    /// Whether the limit or an experiment is keeping the target from growing.
    pub is_holding_back: bool,
}
