//! Why the target is what it is, in an operator's words.

use std::fmt;

/// Why a pool chose its target. Its text is for people, and may change between releases.
#[derive(Clone, Copy, PartialEq)]
pub struct Reason(pub(super) Why);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Why {
    Initial,
    WarmUp,
    Switched,
    SwitchEnded,
    NewLimits,
    Faults { faults: u64 },
    LowMedianUse { tier: usize },
    LowPeakUse { peak: usize },
    NoReturns { waiting: usize },
    SlowReturns { waiting: usize },
    TryingMore { waiting: usize, rate: f64 },
    TryingFewer { rate: f64 },
    MoreHelped { before: f64, after: f64 },
    FewerSufficed { before: f64, after: f64 },
    MoreDidNotHelp { before: f64, after: f64 },
    FewerCostTooMuch { before: f64, after: f64 },
    TrialAbandoned,
    ReturnsResumed,
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut compare = |verdict: &str, before: f64, after: f64| {
            write!(
                f,
                "{verdict} ({} to {} leases/s)",
                Rate(before),
                Rate(after)
            )
        };
        match self.0 {
            Why::MoreHelped { before, after } => {
                compare("more items helped; trying more again", before, after)
            }
            Why::FewerSufficed { before, after } => {
                compare("fewer items were enough; trying fewer again", before, after)
            }
            Why::MoreDidNotHelp { before, after } => {
                compare("more items did not raise throughput enough", before, after)
            }
            Why::FewerCostTooMuch { before, after } => {
                compare("fewer items cost throughput", before, after)
            }
            Why::Initial => f.write_str("the initial capacity"),
            Why::WarmUp => f.write_str("warming up to the initial capacity"),
            Why::Switched => f.write_str("switched on request"),
            Why::SwitchEnded => f.write_str("a temporary switch ended"),
            Why::NewLimits => f.write_str("the limits changed"),
            Why::Faults { faults } => write!(f, "{faults} acquire faults while callers waited"),
            Why::LowMedianUse { tier } => {
                write!(f, "median use over the last window was {tier} or less")
            }
            Why::LowPeakUse { peak } => write!(f, "peak use over the last window was {peak}"),
            Why::NoReturns { waiting } => {
                write!(f, "{waiting} waiting, and no item is coming back")
            }
            Why::SlowReturns { waiting } => {
                write!(
                    f,
                    "{waiting} waiting, and items come back too slowly to serve them"
                )
            }
            Why::TryingMore { waiting, rate } => {
                write!(
                    f,
                    "{waiting} waiting at {} leases/s; trying more items",
                    Rate(rate)
                )
            }
            Why::TryingFewer { rate } => {
                write!(
                    f,
                    "busy at {} leases/s; trying whether fewer items do as well",
                    Rate(rate)
                )
            }
            Why::ReturnsResumed => {
                f.write_str("items are coming back after all; growing in stages")
            }
            Why::TrialAbandoned => f.write_str("a trial of another size could not be finished"),
        }
    }
}

impl fmt::Debug for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&self.to_string(), f)
    }
}

/// Shows a decimal only where it matters.
struct Rate(f64);

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.*}", usize::from(self.0 < 100.0), self.0)
    }
}
