//! A pool's settings: their defaults, their rules, and what follows from them.

mod builder;
mod factory;
#[cfg(feature = "serde")]
pub(super) mod settings;
mod wall_clock;

use std::fmt::Debug;
use std::time::Duration;

pub use self::builder::Builder;
use self::wall_clock::WallClock;
use super::BuildError;
use crate::scale::{Bounds, CAPACITY_LIMIT, Sizer, Timer};

/// The finest time that tokio's timer can tell.
const RESOLUTION: Duration = Duration::from_millis(1);
const COARSEST_TICK: Duration = Duration::from_millis(100);
const DEFAULT_MAX: usize = 10;
const DEFAULT_CHECK_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Clone, Debug)]
pub(super) struct Config {
    pub capacity: Option<usize>,
    pub min_capacity: Option<usize>,
    pub max_capacity: Option<usize>,
    pub scale_timer: Timer,
    pub manual_scale: bool,
    pub autoscale_acquire_fault: Option<u32>,
    pub lock_when_scaling: bool,
    pub acquire_timeout: Duration,
    pub factory_timeout: Duration,
    pub create_concurrency: Option<usize>,
    pub warmup_timeout: Duration,
    pub check_after_idle: Duration,
    pub check_interval: Option<Duration>,
    /// The manager's demand, not a setting.
    pub check_before_acquire: bool,
    /// The manager's word, not a setting.
    pub can_be_locked_out: bool,
    pub check_timeout: Duration,
    /// Of the heartbeat or the keepalive.
    pub pulse: Duration,
    pub max_lifetime: Duration,
    pub max_waiters: usize,
    pub shed_after: Duration,
    pub leak_warning: Duration,
    pub background_logger: bool,
    pub dedicated_runtime: bool,
    pub wall_clock: WallClock,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            capacity: None,
            min_capacity: None,
            max_capacity: None,
            scale_timer: Timer {
                samples: 100,
                window: Duration::from_secs(30),
            },
            manual_scale: false,
            autoscale_acquire_fault: None,
            lock_when_scaling: false,
            acquire_timeout: Duration::from_secs(5),
            factory_timeout: Duration::from_secs(15),
            create_concurrency: None,
            warmup_timeout: Duration::from_secs(30),
            check_after_idle: Duration::from_millis(500),
            check_interval: None,
            check_before_acquire: false,
            can_be_locked_out: false,
            check_timeout: Duration::from_secs(1),
            pulse: Duration::MAX,
            max_lifetime: Duration::from_secs(30 * 60),
            max_waiters: usize::MAX,
            shed_after: Duration::MAX,
            leak_warning: Duration::MAX,
            background_logger: false,
            dedicated_runtime: false,
            wall_clock: WallClock::default(),
        }
    }
}

impl Config {
    /// Checks every rule. A setting among `keys_given` is named by its key, any other by its method.
    pub fn validate(&self, has_heartbeat: bool, keys_given: &[&str]) -> Result<(), BuildError> {
        let is_given = |key| keys_given.contains(&key);
        let name = |key| match key {
            _ if is_given(key) => key,
            "scale_window" => "scale_timer window",
            "scale_samples" => "scale_timer samples",
            "keepalive" if has_heartbeat => "heartbeat",
            _ => key,
        };
        for (key, duration) in [
            ("scale_window", self.scale_timer.window),
            ("acquire_timeout", self.acquire_timeout),
            ("factory_timeout", self.factory_timeout),
            ("warmup_timeout", self.warmup_timeout),
            ("check_interval", self.check_interval()),
            ("check_timeout", self.check_timeout),
            ("keepalive", self.pulse),
            ("max_lifetime", self.max_lifetime),
            ("shed_after", self.shed_after),
            ("leak_warning", self.leak_warning),
        ] {
            let rule = match is_given(key) {
                true => "it must be at least 1ms, or \"never\"",
                false => "it must be at least 1ms (`Duration::MAX` means never)",
            };
            require(duration >= RESOLUTION, name(key), duration, rule)?;
        }
        for (key, count) in [
            ("scale_samples", self.scale_timer.samples as usize),
            ("create_concurrency", self.create_concurrency.unwrap_or(1)),
        ] {
            require(count > 0, name(key), count, "it must be at least 1")?;
        }
        let rule = match is_given("max_waiters") {
            true => "it must be at least 1, or left out for no limit",
            false => "it must be at least 1 (`try_acquire` never waits)",
        };
        require(self.max_waiters > 0, "max_waiters", self.max_waiters, rule)?;
        if let Some(faults) = self.autoscale_acquire_fault {
            let rule = "it cannot be combined with `manual_scale`";
            require(!self.manual_scale, "autoscale_acquire_fault", faults, rule)?;
        }
        Ok(())
    }

    pub fn sizer(&self) -> Result<Sizer, BuildError> {
        let bounds = self.bounds()?;
        Ok(match self.autoscale_acquire_fault {
            Some(faults) => Sizer::acquire_fault(bounds, self.scale_timer, faults),
            None if self.manual_scale => Sizer::manual(bounds),
            None => Sizer::adaptive(bounds, self.scale_timer),
        })
    }

    fn bounds(&self) -> Result<Bounds, BuildError> {
        for (setting, given) in [
            ("capacity", self.capacity),
            ("min_capacity", self.min_capacity),
            ("max_capacity", self.max_capacity),
        ] {
            let size = given.unwrap_or_default();
            let rule = format!("it must be at most {CAPACITY_LIMIT}");
            require(size <= CAPACITY_LIMIT, setting, size, rule)?;
        }
        let min = self.min_capacity.or(self.capacity).unwrap_or(1);
        let initial = self.capacity.unwrap_or(min);
        let max = self
            .max_capacity
            .or(self.capacity)
            .unwrap_or(min.max(DEFAULT_MAX));
        let max_setting = self.max_capacity.map_or("capacity", |_| "max_capacity");
        require(max > 0, max_setting, max, "the maximum must be at least 1")?;
        if self.min_capacity.is_some() {
            let rule = format!("it must not exceed `{max_setting}` ({max})");
            require(min <= max, "min_capacity", min, rule)?;
        }
        let rule = format!("it must not exceed `max_capacity` ({max})");
        require(initial <= max, "capacity", initial, rule)?;
        let rule = format!("it must be at least `min_capacity` ({min})");
        require(initial >= min, "capacity", initial, rule)?;
        Ok(Bounds { min, initial, max })
    }

    /// Whether the pool is configured to start with any items.
    pub fn keeps_items(&self) -> bool {
        self.capacity.or(self.min_capacity) != Some(0)
    }

    /// By default a busy item is trusted for at least as long as an idle one.
    pub fn check_interval(&self) -> Duration {
        let default = DEFAULT_CHECK_INTERVAL.max(self.check_after_idle);
        self.check_interval.unwrap_or(default)
    }

    /// How often the supervisor advances the clock while the pool is in use: finely enough for
    /// every setting that is measured with it.
    pub fn tick(&self) -> Duration {
        [
            self.check_after_idle / 8,
            self.check_interval() / 8,
            self.max_lifetime / 64,
            self.leak_warning / 8,
            self.scale_timer.interval(),
        ]
        .into_iter()
        .filter(|tick| !tick.is_zero())
        .fold(COARSEST_TICK, Duration::min)
        .max(RESOLUTION)
    }

    /// Idle time by the pool's clock after which an item is checked. The clock can be a tick and
    /// the timer's rounding behind, so this errs toward checking early.
    pub fn stale_after(&self) -> Duration {
        self.check_after_idle
            .saturating_sub(self.tick() + RESOLUTION)
    }
}

pub(crate) fn require(
    holds: bool,
    setting: &'static str,
    value: impl Debug,
    rule: impl Into<String>,
) -> Result<(), BuildError> {
    if holds {
        return Ok(());
    }
    Err(BuildError::InvalidSetting {
        setting,
        value: format!("{value:?}"),
        rule: rule.into(),
    })
}
