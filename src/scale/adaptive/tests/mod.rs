//! The policy without a pool. `tests/sizing` judges it inside the real one.

mod decisions;
mod workers;

use std::time::Duration;

use crate::scale::Bounds;

const BOUNDS: Bounds = Bounds {
    min: 1,
    initial: 1,
    max: 40,
};

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}
