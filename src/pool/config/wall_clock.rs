//! The time of day, by which replicas run their experiments together.

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use crate::unwind::contain;

#[derive(Clone, Default)]
pub(in crate::pool) struct WallClock(Option<Arc<dyn Fn() -> SystemTime + Send + Sync>>);

impl WallClock {
    pub fn new(now: impl Fn() -> SystemTime + Send + Sync + 'static) -> Self {
        Self(Some(Arc::new(now)))
    }

    /// Runs user code, so not for holders of a lock.
    pub fn since_epoch(&self) -> Duration {
        let given = self.0.as_ref().and_then(|now| contain(&**now).ok());
        let now = given.unwrap_or_else(system_time);
        now.duration_since(UNIX_EPOCH).unwrap_or_default()
    }
}

/// The system's time, moved by as much as tokio's clock has been paused or advanced. Pools on one
/// paused runtime then agree, whenever each was built.
fn system_time() -> SystemTime {
    let (now, real) = (SystemTime::now(), Instant::now());
    let paused = tokio::time::Instant::now().into_std();
    let moved = match paused.checked_duration_since(real) {
        Some(ahead) => now.checked_add(ahead),
        None => now.checked_sub(real - paused),
    };
    moved.unwrap_or(now)
}

impl fmt::Debug for WallClock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.0.is_some() { "custom" } else { "system" })
    }
}
