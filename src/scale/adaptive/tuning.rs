//! Every constant of the adaptive policy, with its reason. Shares of a size are logarithmic, so
//! that up and down are alike: 0.7 is a doubling or a halving.

use std::time::Duration;

// Following demand.

/// How often a pool is sampled while callers wait: far finer than the shortest slot.
pub const SAMPLE_INTERVAL: Duration = Duration::from_millis(10);
/// A backlog is watched for one part in this many of a create's time, which adds little to a wait.
pub const PATIENCE_PER_CREATE: u32 = 8;
/// But for this long at least, so that a late wake-up does not pass for a stall.
pub const LEAST_PATIENCE: Duration = Duration::from_millis(5);
/// Shrinking leaves one spare item for this many used, so that the next peak creates nothing.
pub const USED_PER_SPARE: usize = 16;

// Measuring.

/// A rate taken from fewer leases than this is too rough to act on.
pub const LEAST_LEASES: f64 = 24.0;
/// This many leases by a lone caller are too few to learn from, so are not recorded.
pub const LEASES_BEFORE_LIMITER: u64 = 4;
/// How far a real machine's speed drifts from one slot to the next, however much is counted.
pub const DRIFT: f64 = 0.03;
/// How long a finding holds without fresh support.
pub const MEMORY: Duration = Duration::from_secs(120);

// Timing experiments.

/// Well over the 50 ms by which replicas' clocks may differ.
pub const SHORTEST_SLOT: Duration = Duration::from_millis(125);
/// With longer leases a backend changes faster than an experiment can measure it.
pub const LONGEST_LEASE: Duration = Duration::from_secs(8);
/// A pool with a limit tests it this often, or as often as its slots allow.
pub const PERIOD: Duration = Duration::from_secs(1);
/// Replicas that meet a crowd together are ready for a trial within this time of each other.
pub const GATHERING: Duration = Duration::from_secs(8);
/// The share of its throughput that an open pool may spend on trials that find nothing.
pub const TRIAL_COST: f64 = 0.008;
/// How many trials it may be ahead of that, while crowding is likely: it takes a few for replicas
/// to meet. Otherwise it is three quarters of this if callers are failing, or else a quarter.
pub const SPARE_TRIALS: u32 = 8;
/// The most slots between the trials of an open pool. Fewer than 1% of callers then meet one.
pub const LONGEST_REST: u32 = 128;
/// Costly trials are rarer still, unless crowding is likely.
pub const COSTLY_REST: u32 = 4 * LONGEST_REST;
/// For this long after its first use a pool experiments more freely, because the other replicas of
/// a deploy are starting too.
pub const START_UP: Duration = Duration::from_secs(60);

// Sizing experiments.

/// What an experiment on an open pool may add to a wait, unless it is one of the rare costly ones.
pub const ADDED_WAIT: Duration = Duration::from_millis(200);
/// What a costly one may add: about half the default timeout.
pub const COSTLY_WAIT: Duration = Duration::from_secs(3);
/// An open pool tries to do without a third of its items.
pub const DEPTH: f64 = 0.4;
/// Where leases are few it tries up to 60% fewer, or the difference would not show.
pub const DEPTH_FOR_FEW: f64 = 0.9;
/// One whose callers are failing may try a quarter of them: a backend can be crowded many times over.
pub const MOST_DEPTH: f64 = 1.4;
/// A limit is tested this far apart at least: closer sizes drown in noise, and wider ones cost more.
pub const LEAST_SPREAD: f64 = 0.18;
/// And this far apart at most, on the way down from far too many.
pub const MOST_SPREAD: f64 = 0.6;

// Deciding. A gain is the share of throughput won for a share of items added: 1 on a backend with
// room, and 0 or less on a crowded one.

/// A limit is set below this gain, about half way between the two, so that it is found even if
/// some replicas miss the first experiment.
pub const GAIN_TO_LIMIT: f64 = 0.5;
/// Above this gain the backend has room, even if some other measure says that it has none.
pub const CLEAR_GAIN: f64 = 0.75;
/// A limit rises above this gain. It is low, so that little is given up to a neighbour that takes
/// no part.
pub const GAIN_TO_GROW: f64 = 0.15;
/// Until it has found the peak, it rises only above this gain. A wrong turn far above the peak is
/// slow to undo, while below it leases are quick and the way back is short.
pub const GAIN_WHILE_SEARCHING: f64 = 0.4;
/// The log odds at which an experiment is decided. A wrong decision is undone by the next.
pub const DECISIVE: f64 = 1.0;
/// Setting a limit takes more, since a wrong one harms a healthy backend's callers.
pub const DECISIVE_TO_LIMIT: f64 = 2.0;
/// A limit has found the peak once it has been raised this often. One raise or two could be chance,
/// or the work of replicas that take no part.
pub const RAISES_AT_PEAK: u32 = 3;
/// If this many trials do not show crowding, the pool stays open.
pub const MOST_TRIALS: u32 = 4;
/// A limit doubles at once if throughput falls below this share of what it was found at. A smaller
/// fall could be a neighbour's doing, and the next experiments see to it.
pub const COLLAPSE: f64 = 0.125;
