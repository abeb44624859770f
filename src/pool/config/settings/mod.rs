//! A pool's settings as data, for files and environment variables.

mod read;
mod text;

use std::time::Duration;

use serde::Serialize;

#[cfg(feature = "admin")]
pub(crate) use self::text::parse_duration;
use super::Builder;

/// Settings for [`Builder::settings`], read from any self-describing `serde` format.
///
/// Every key is optional and means what the builder's method of that name does. The keys are flat,
/// so that they fit environment variables too. A duration is text with a unit, such as `"250ms"`,
/// `"5s"` or `"1h 30m"`, or `"never"`. Letter case and the white space around a value do not matter.
///
/// An unknown key is an error that names it. To keep that, give the settings a table of their own in
/// a larger configuration: under `#[serde(flatten)]`, serde hides unknown keys.
///
/// ```
/// use ringpool::{Pool, Settings};
///
/// # let seven = || async { Ok::<_, std::io::Error>(7) };
/// let settings: Settings = toml::from_str("max_capacity = 64\nacquire_timeout = '2s'")?;
/// let pool = Pool::builder("numbers").factory(seven).settings(settings).build()?;
/// assert_eq!(pool.status().max_capacity, 64);
///
/// let error = toml::from_str::<Settings>("max_capacty = 64").unwrap_err();
/// assert!(error.to_string().contains("unknown field `max_capacty`"));
/// # Ok::<_, ringpool::BoxError>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Settings {
    // Some formats know a field by its position, so new ones go at the end.
    /// The initial size: [`Builder::capacity`].
    pub capacity: Option<usize>,
    /// The smallest size: [`Builder::min_capacity`].
    pub min_capacity: Option<usize>,
    /// The largest size: [`Builder::max_capacity`].
    pub max_capacity: Option<usize>,
    /// The samples of [`Builder::scale_timer`].
    pub scale_samples: Option<u32>,
    /// The window of [`Builder::scale_timer`].
    #[serde(serialize_with = "text::write_duration")]
    pub scale_window: Option<Duration>,
    /// Whether only switches change the size: [`Builder::manual_scale`].
    pub manual_scale: Option<bool>,
    /// The faults tolerated before a step up: [`Builder::autoscale_acquire_fault`].
    pub autoscale_acquire_fault: Option<u32>,
    /// Whether acquires wait for a switch to finish: [`Builder::lock_when_scaling`].
    pub lock_when_scaling: Option<bool>,
    /// The limit on an acquire: [`Builder::acquire_timeout`].
    #[serde(serialize_with = "text::write_duration")]
    pub acquire_timeout: Option<Duration>,
    /// The limit on a create: [`Builder::factory_timeout`].
    #[serde(serialize_with = "text::write_duration")]
    pub factory_timeout: Option<Duration>,
    /// Creates under way at once: [`Builder::create_concurrency`].
    pub create_concurrency: Option<usize>,
    /// The limit on a warm-up: [`Builder::warmup_timeout`].
    #[serde(serialize_with = "text::write_duration")]
    pub warmup_timeout: Option<Duration>,
    /// The idle time after which an item is checked: [`Builder::check_after_idle`].
    #[serde(serialize_with = "text::write_duration")]
    pub check_after_idle: Option<Duration>,
    /// The limit on a check: [`Builder::check_timeout`].
    #[serde(serialize_with = "text::write_duration")]
    pub check_timeout: Option<Duration>,
    /// The pulse of [`Builder::keepalive`], or of the [`Builder::heartbeat`] if one is set.
    #[serde(serialize_with = "text::write_duration")]
    pub keepalive: Option<Duration>,
    /// The age at which an item is replaced: [`Builder::max_lifetime`].
    #[serde(serialize_with = "text::write_duration")]
    pub max_lifetime: Option<Duration>,
    /// The most callers that may wait: [`Builder::max_waiters`].
    pub max_waiters: Option<usize>,
    /// How long a lease may be out unreported: [`Builder::leak_warning`].
    #[serde(serialize_with = "text::write_duration")]
    pub leak_warning: Option<Duration>,
    /// Whether a thread emits the log: [`Builder::background_logger`].
    pub background_logger: Option<bool>,
    /// Whether the pool has a runtime of its own: [`Builder::dedicated_runtime`].
    pub dedicated_runtime: Option<bool>,
    /// How often a busy item is checked: [`Builder::check_interval`].
    #[serde(serialize_with = "text::write_duration")]
    pub check_interval: Option<Duration>,
    /// The longest wait during an overload: [`Builder::shed_after`].
    #[serde(serialize_with = "text::write_duration")]
    pub shed_after: Option<Duration>,
}

impl<T: Send + 'static> Builder<T> {
    /// Applies the keys that `settings` has, and leaves the rest as they are. Later calls override
    /// earlier ones, so put the program's defaults first, then a file, then the environment.
    ///
    /// The values are checked by [`build`](Self::build), like any others.
    pub fn settings(mut self, settings: Settings) -> Self {
        fn set<V>(setting: &mut V, given: Option<V>) {
            if let Some(value) = given {
                *setting = value;
            }
        }
        self.keys_given.extend(settings.keys_given());
        let config = &mut self.config;
        set(&mut config.capacity, settings.capacity.map(Some));
        set(&mut config.min_capacity, settings.min_capacity.map(Some));
        set(&mut config.max_capacity, settings.max_capacity.map(Some));
        set(&mut config.scale_timer.samples, settings.scale_samples);
        set(&mut config.scale_timer.window, settings.scale_window);
        set(&mut config.manual_scale, settings.manual_scale);
        let faults = settings.autoscale_acquire_fault;
        set(&mut config.autoscale_acquire_fault, faults.map(Some));
        set(&mut config.lock_when_scaling, settings.lock_when_scaling);
        set(&mut config.acquire_timeout, settings.acquire_timeout);
        set(&mut config.factory_timeout, settings.factory_timeout);
        set(
            &mut config.create_concurrency,
            settings.create_concurrency.map(Some),
        );
        set(&mut config.warmup_timeout, settings.warmup_timeout);
        set(&mut config.check_after_idle, settings.check_after_idle);
        set(
            &mut config.check_interval,
            settings.check_interval.map(Some),
        );
        set(&mut config.check_timeout, settings.check_timeout);
        set(&mut config.pulse, settings.keepalive);
        set(&mut config.max_lifetime, settings.max_lifetime);
        set(&mut config.max_waiters, settings.max_waiters);
        set(&mut config.shed_after, settings.shed_after);
        set(&mut config.leak_warning, settings.leak_warning);
        set(&mut config.background_logger, settings.background_logger);
        set(&mut config.dedicated_runtime, settings.dedicated_runtime);
        self
    }
}
