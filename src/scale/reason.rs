//! Why the target is what it is, in an operator's words.

use std::fmt;

use super::Experiment;

/// Why a pool chose its target. Its text is for people, and may change between releases.
#[derive(Clone, Copy, PartialEq)]
pub struct Reason(pub(super) Why);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Why {
    Initial,
    Keyed,
    WarmUp,
    Switched,
    SwitchEnded,
    NewLimits,
    Faults { faults: u64 },
    LowMedianUse { tier: usize },
    LowPeakUse { peak: usize },
    NoReturns { waiting: usize },
    SlowReturns { waiting: usize },
    TryingMore,
    TryingFewer,
    BetweenExperiments,
    MoreDidNotHelp(Experiment),
    FewerCostThroughput(Experiment),
    ExperimentAbandoned,
    NearTimeout,
    ThroughputFell,
    LimitExpired,
}

impl Reason {
    pub(crate) const KEYED: Self = Self(Why::Keyed);

    /// Whether this is one of the steps that experiments can take several times a second.
    pub(crate) fn is_routine(self) -> bool {
        matches!(
            self.0,
            Why::TryingMore
                | Why::TryingFewer
                | Why::BetweenExperiments
                | Why::NearTimeout
                | Why::MoreDidNotHelp(_)
                | Why::FewerCostThroughput(_)
        )
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Why::Initial => f.write_str("the initial capacity"),
            Why::Keyed => f.write_str("the sum of the targets of its keys"),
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
            Why::TryingMore => f.write_str("trying whether more items raise throughput"),
            Why::TryingFewer => f.write_str("trying whether fewer items do as well"),
            Why::BetweenExperiments => f.write_str("resting between the trials of an experiment"),
            Why::MoreDidNotHelp(found) if found.high_rate > 1.1 * found.low_rate => {
                write!(
                    f,
                    "more items added less than their share of throughput ({found})"
                )
            }
            Why::MoreDidNotHelp(found) => {
                write!(f, "more items did not raise throughput ({found})")
            }
            Why::FewerCostThroughput(found) => write!(f, "fewer items cost throughput ({found})"),
            Why::ExperimentAbandoned => f.write_str("an experiment was called off"),
            Why::NearTimeout => f.write_str("a caller was about to time out under the limit"),
            Why::ThroughputFell => {
                f.write_str("throughput fell far below what the limit was found at")
            }
            Why::LimitExpired => f.write_str("no recent experiment supports the limit"),
        }
    }
}

impl fmt::Debug for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&self.to_string(), f)
    }
}
