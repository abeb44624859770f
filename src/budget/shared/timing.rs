//! The protocol's times. Processes of different releases share a budget, so those that
//! `docs/budget-format.md` gives are part of the format.

use std::time::{Duration, SystemTime};

/// The longest pause between a member's renewals.
pub(super) const RENEWAL: Duration = Duration::from_secs(1);
/// The longest pause after a renewal that failed.
pub(super) const RETRY: Duration = Duration::from_millis(500);
/// How long a renewal may take, and how long a rebalance.
pub(super) const TIMEOUT: Duration = Duration::from_secs(2);

/// A member that has not renewed for this long loses its permits.
pub(super) const LEASE: Duration = Duration::from_secs(10);
/// How long a member relies on a renewal, from sending it. The rest of the lease allows for clocks
/// that run at different rates.
pub(super) const LEASE_RELIED_ON: Duration = Duration::from_secs(8);
/// A member that has not renewed for this long is given no more. A budget that nobody has
/// rebalanced for this long has been out of reach.
pub(super) const SILENCE: Duration = Duration::from_secs(3);
/// How long a store that is new, or back, listens before it grants. It outlasts a request or a
/// login that was lost just before.
pub(super) const RECOVERY: Duration = Duration::from_millis(3500);
/// With more processes than permits, how long one keeps its permit while others wait.
pub(super) const TIME_SLICE: Duration = Duration::from_secs(3);

/// In a fleet of up to this many, each renewal is followed by a rebalance.
pub(super) const SMALL_FLEET: u64 = 16;
/// In a larger fleet, one member rebalances this often.
pub(super) const REBALANCE: Duration = Duration::from_millis(300);

/// The pause between the renewals of a member that has news, or expects some.
pub(super) fn short_pause(members: u64) -> Duration {
    Duration::from_millis(if members <= SMALL_FLEET { 200 } else { 500 })
}

/// A reading of the store's clock, in milliseconds since 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct StoreTime(pub u64);

impl StoreTime {
    /// In either direction, so that a clock that is set back makes nothing last longer.
    pub(super) fn distance(self, other: Self) -> Duration {
        Duration::from_millis(self.0.abs_diff(other.0))
    }

    pub(super) fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

impl From<SystemTime> for StoreTime {
    fn from(time: SystemTime) -> Self {
        let since_epoch = time.duration_since(SystemTime::UNIX_EPOCH);
        let millis = since_epoch.unwrap_or_default().as_millis();
        Self(millis.try_into().unwrap_or(u64::MAX))
    }
}
