//! The sizes that a pool may take, and requests for one of them.

/// The largest `max_capacity`.
pub(crate) const CAPACITY_LIMIT: usize = 10_000_000;

/// A size to switch to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Scale {
    /// The minimum capacity.
    Min,
    /// The initial capacity.
    Initial,
    /// The maximum capacity.
    Max,
    /// This many items, between the minimum and the maximum.
    Exactly(usize),
}

/// Why a pool refused to change its size or limits. Nothing was changed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ScaleError {
    /// The size is not within the pool's limits.
    #[error("cannot switch to {size} items: the size must be from {min} to {max}")]
    #[non_exhaustive]
    OutOfRange {
        /// The size asked for.
        size: usize,
        /// The pool's minimum.
        min: usize,
        /// The pool's maximum.
        max: usize,
    },
    /// The limits contradict each other, or the maximum is zero or too large.
    #[error(
        "cannot set limits of min {min} and max {max}: \
         max must be from 1 to {CAPACITY_LIMIT}, and no less than min"
    )]
    #[non_exhaustive]
    InvalidLimits {
        /// The minimum asked for.
        min: usize,
        /// The maximum asked for.
        max: usize,
    },
    /// The pool scales on acquire faults, which would undo a switch.
    #[error("cannot switch scale: `autoscale_acquire_fault` decides this pool's size")]
    AcquireFaultMode,
    /// The pool is closed.
    #[error("cannot scale a closed pool")]
    Closed,
    /// The minimum does not fit in the pool's budget, beside those of its other pools.
    #[error(
        "cannot set a minimum of {min}: the budget is {total}, \
         and the minimums of its other pools take {reserved}"
    )]
    #[non_exhaustive]
    OverBudget {
        /// The minimum asked for.
        min: usize,
        /// The budget's total.
        total: usize,
        /// The sum of the other pools' minimums.
        reserved: usize,
    },
}

/// Always `min <= initial <= max`, and `max` is from 1 to [`CAPACITY_LIMIT`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Bounds {
    pub min: usize,
    pub initial: usize,
    pub max: usize,
}

impl Bounds {
    /// `initial` is moved within the limits.
    pub(crate) fn new(min: usize, initial: usize, max: usize) -> Result<Self, ScaleError> {
        if min > max || !(1..=CAPACITY_LIMIT).contains(&max) {
            return Err(ScaleError::InvalidLimits { min, max });
        }
        let initial = initial.clamp(min, max);
        Ok(Self { min, initial, max })
    }

    /// The fewest items that can serve anybody.
    pub(super) fn floor(self) -> usize {
        self.min.max(1)
    }

    pub(super) fn clamp(self, size: usize) -> usize {
        size.clamp(self.min, self.max)
    }

    pub(super) fn resolve(self, scale: Scale) -> Result<usize, ScaleError> {
        let Self { min, initial, max } = self;
        match scale {
            Scale::Min => Ok(min),
            Scale::Initial => Ok(initial),
            Scale::Max => Ok(max),
            Scale::Exactly(size) if (min..=max).contains(&size) => Ok(size),
            Scale::Exactly(size) => Err(ScaleError::OutOfRange { size, min, max }),
        }
    }
}
