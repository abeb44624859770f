//! Configuring and building a pool.

use std::any::{Any, TypeId};
use std::fmt;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::factory::Factory;
use super::wall_clock::WallClock;
use super::{Config, require};
use crate::budget::{Budget, Membership, OverBudget};
#[cfg(feature = "metrics")]
use crate::observe::Meter;
use crate::observe::{ErrorHook, Event, EventHook, Failure, Logger, Reporter};
use crate::pool::inspection::{Heartbeat, Inspection};
use crate::pool::shared::Shared;
use crate::scale::Timer;
use crate::{BoxError, BuildError, Manager, Pool};

/// Settings for a [`Pool`], from [`Pool::builder`].
///
/// Setters never panic: [`build`](Self::build) names any value that breaks a rule. For every
/// duration, `Duration::MAX` means never, as does a timeout of a year or more.
#[must_use = "a builder does nothing until `build` is called"]
pub struct Builder<T> {
    name: Arc<str>,
    pub(super) config: Config,
    /// The keys that `settings` has applied, so that errors can speak of them as their author did.
    pub(super) keys_given: Vec<&'static str>,
    manager: Option<(Box<dyn Manager<Item = T>>, TypeId)>,
    /// A factory has no check, so its items need never wait for one.
    has_check: bool,
    heartbeat: Option<Heartbeat<T>>,
    on_event: Option<EventHook>,
    on_error: Option<ErrorHook>,
    budget: Option<Budget>,
    #[cfg(feature = "metrics")]
    meter: Option<Meter>,
}

impl<T: Send + 'static> Builder<T> {
    pub(in crate::pool) fn new(name: String) -> Self {
        Self {
            name: name.into(),
            config: Config::default(),
            keys_given: Vec::new(),
            manager: None,
            has_check: false,
            heartbeat: None,
            on_event: None,
            on_error: None,
            budget: None,
            #[cfg(feature = "metrics")]
            meter: None,
        }
    }

    /// Makes items with a closure. To check, reset or close them too, use a
    /// [`manager`](Self::manager).
    pub fn factory<F, Fut, E>(self, factory: F) -> Self
    where
        F: Fn() -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<T, E>> + Send,
        E: Into<BoxError>,
    {
        Self {
            has_check: false,
            ..self.manager(Factory(factory))
        }
    }

    /// Makes and looks after items with a [`Manager`].
    pub fn manager(mut self, manager: impl Manager<Item = T>) -> Self {
        let manager_type = manager.type_id();
        self.manager = Some((Box::new(manager), manager_type));
        self.has_check = true;
        self
    }

    /// The initial size; by default the minimum. On its own it makes a pool of fixed size.
    pub fn capacity(mut self, items: usize) -> Self {
        self.config.capacity = Some(items);
        self
    }

    /// The smallest size, which may be 0; by default the [`capacity`](Self::capacity), or 1.
    pub fn min_capacity(mut self, items: usize) -> Self {
        self.config.min_capacity = Some(items);
        self
    }

    /// The most items that may exist at once, from 1 to 10,000,000; by default the
    /// [`capacity`](Self::capacity), or else 10 or the minimum if that is larger.
    pub fn max_capacity(mut self, items: usize) -> Self {
        self.config.max_capacity = Some(items);
        self
    }

    /// Counts the pool's items toward a cap that it shares with other pools.
    ///
    /// Its minimum is reserved until it closes, so [`build`](Self::build) refuses one that does not
    /// fit. The minimum is 1 by default: set it to 0 if there can be more pools than items.
    ///
    /// ```
    /// # let seven = || async { Ok::<_, std::io::Error>(7) };
    /// let budget = ringpool::Budget::named("db", 10);
    /// let pool = |name| ringpool::Pool::builder(name).factory(seven).min_capacity(6).budget(&budget);
    /// let _first = pool("first").build()?;
    /// assert_eq!(
    ///     pool("second").build().unwrap_err().to_string(),
    ///     "invalid pool setting: `min_capacity` is 6, but budget \"db\" has room for 4: \
    ///      it is 10, and the minimums of its other pools take 6",
    /// );
    /// # Ok::<_, ringpool::BoxError>(())
    /// ```
    pub fn budget(mut self, budget: &Budget) -> Self {
        self.budget = Some(budget.clone());
        self
    }

    /// A surplus must last for `window` before it goes, and use is sampled at least `samples`
    /// times in it, though at most once a millisecond. The defaults are 100 and 30 s.
    pub fn scale_timer(mut self, samples: u32, window: Duration) -> Self {
        self.config.scale_timer = Timer { samples, window };
        self
    }

    /// Changes the size only through [`Pool::switch_to`] and its like.
    pub fn manual_scale(mut self) -> Self {
        self.config.manual_scale = true;
        self
    }

    /// Steps from the minimum to the initial to the maximum capacity when callers wait and a
    /// window has had more than `faults` faults, and back when a window's median use fits.
    ///
    /// An acquire that finds nothing idle is one fault, and each 10 ms that it waits is another.
    pub fn autoscale_acquire_fault(mut self, faults: u32) -> Self {
        self.config.autoscale_acquire_fault = Some(faults);
        self
    }

    /// Makes new acquires wait, within their timeout, until the items for a switch or an
    /// acquire-fault step have all been made. They are let through if creation fails.
    pub fn lock_when_scaling(mut self) -> Self {
        self.config.lock_when_scaling = true;
        self
    }

    /// The limit on a whole acquire, checks and a cold start included; by default 5 s.
    pub fn acquire_timeout(mut self, timeout: Duration) -> Self {
        self.config.acquire_timeout = timeout;
        self
    }

    /// The time after which a create is cancelled; by default 15 s.
    pub fn factory_timeout(mut self, timeout: Duration) -> Self {
        self.config.factory_timeout = timeout;
        self
    }

    /// The clock by which replicas time their experiments; by default the system's.
    ///
    /// Replicas of a service need to agree within about 50 ms to find their shared limit. Set this
    /// where the system's clock is not kept that well, or to simulate one that is not.
    pub fn wall_clock(mut self, now: impl Fn() -> SystemTime + Send + Sync + 'static) -> Self {
        self.config.wall_clock = WallClock::new(now);
        self
    }

    /// How many creates may be under way at once.
    ///
    /// By default it is 8, or one for each waiting caller while an adaptive pool grows. A warm-up
    /// begins with at most 3 if the manager [can be locked out](Manager::can_be_locked_out).
    pub fn create_concurrency(mut self, creates: usize) -> Self {
        self.config.create_concurrency = Some(creates);
        self
    }

    /// How long [`Pool::warmup`] keeps trying; by default 30 s.
    pub fn warmup_timeout(mut self, timeout: Duration) -> Self {
        self.config.warmup_timeout = timeout;
        self
    }

    /// An item idle for longer than this gets a [`Manager::check`] before it is lent; by default
    /// 500 ms. With zero, every acquire waits for a check.
    pub fn check_after_idle(mut self, idle: Duration) -> Self {
        self.config.check_after_idle = idle;
        self
    }

    /// An item that is too busy ever to be [idle for long](Self::check_after_idle) gets a
    /// [`Manager::check`] this often; by default every second, or every `check_after_idle` if that
    /// is longer.
    ///
    /// The check runs in the background when the item is returned, on one item at a time. If it
    /// keeps callers waiting, that item's next is put off so that checks take at most 2% of its time.
    pub fn check_interval(mut self, interval: Duration) -> Self {
        self.config.check_interval = Some(interval);
        self
    }

    /// The limit on each check, reset, heartbeat and destroy; by default 1 s.
    pub fn check_timeout(mut self, timeout: Duration) -> Self {
        self.config.check_timeout = timeout;
        self
    }

    /// At each `pulse`, gives `beat` the idle item that was inspected longest ago. An error
    /// replaces the item. It takes the place of a [`keepalive`](Self::keepalive).
    ///
    /// ```
    /// # use std::time::Duration;
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)]
    /// # async fn main() -> Result<(), ringpool::BoxError> {
    /// let pool = ringpool::Pool::builder("counters")
    ///     .factory(|| async { Ok::<_, std::io::Error>(0) })
    ///     .capacity(1)
    ///     .heartbeat(Duration::from_secs(10), |mut beats| async move {
    ///         *beats += 1;
    ///         Ok::<_, std::io::Error>(())
    ///     })
    ///     .build_warmup()
    ///     .await?;
    ///
    /// tokio::time::sleep(Duration::from_secs(35)).await;
    /// assert_eq!(*pool.acquire().await?, 3);
    /// # Ok(()) }
    /// ```
    pub fn heartbeat<F, Fut, E>(mut self, pulse: Duration, beat: F) -> Self
    where
        F: Fn(Inspection<T>) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<(), E>> + Send + 'static,
        E: Into<BoxError>,
    {
        self.config.pulse = pulse;
        self.heartbeat = Some(Box::new(move |item| {
            let beat = beat(item);
            Box::pin(async move { beat.await.map_err(Into::into) })
        }));
        self
    }

    /// A [`heartbeat`](Self::heartbeat) that runs [`Manager::check`], in place of any other.
    pub fn keepalive(mut self, pulse: Duration) -> Self {
        self.config.pulse = pulse;
        self.heartbeat = None;
        self
    }

    /// Replaces items of this age; by default 30 minutes. Each item's limit is up to a fifth
    /// shorter, so that items made together do not go together. A lease is never cut short.
    pub fn max_lifetime(mut self, lifetime: Duration) -> Self {
        self.config.max_lifetime = lifetime;
        self
    }

    /// With this many callers waiting, an acquire fails at once as overloaded. By default there is
    /// no limit.
    pub fn max_waiters(mut self, callers: usize) -> Self {
        self.config.max_waiters = callers;
        self
    }

    /// During an overload, refuses callers who have waited for this long, so that the items go to
    /// those whose clients are still there. Off by default.
    ///
    /// It is an overload when the pool cannot grow, the first caller has been overdue for a second
    /// without a break, and the wait queue is not draining. So a burst still gets the whole
    /// [`acquire_timeout`](Self::acquire_timeout). The error
    /// [`is_overloaded`](crate::AcquireError::is_overloaded).
    ///
    /// ```
    /// use std::time::Duration;
    /// use ringpool::Pool;
    ///
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)]
    /// # async fn main() -> Result<(), ringpool::BoxError> {
    /// # let seven = || async { Ok::<_, std::io::Error>(7) };
    /// let limit = Duration::from_millis(100);
    /// let pool = Pool::builder("numbers").factory(seven).capacity(1).shed_after(limit).build()?;
    ///
    /// // One caller alone is no overload, however long it waits.
    /// let _held = pool.acquire().await?;
    /// assert!(pool.acquire().await.unwrap_err().is_timeout());
    /// # Ok(()) }
    /// ```
    pub fn shed_after(mut self, wait: Duration) -> Self {
        self.config.shed_after = wait;
        self
    }

    /// Reports each lease held for longer than this, with the file and line that acquired it.
    /// While it is on, every acquire and return takes a lock.
    pub fn leak_warning(mut self, held: Duration) -> Self {
        self.config.leak_warning = held;
        self
    }

    /// Calls `hook` when background work fails. It should be quick; a panic in it harms nothing.
    pub fn on_error(mut self, hook: impl Fn(&Failure) + Send + Sync + 'static) -> Self {
        self.on_error = Some(Box::new(hook));
        self
    }

    /// Calls `hook` with each [`Event`]. It should be quick; a panic in it harms nothing.
    pub fn on_event(mut self, hook: impl Fn(&Event) + Send + Sync + 'static) -> Self {
        self.on_event = Some(Box::new(hook));
        self
    }

    /// Emits log records from a thread of their own, to the `tracing` dispatcher that is current
    /// at [`build`](Self::build). Up to 1,024 can be queued; more are dropped, and counted in the
    /// status. [`Pool::close`] flushes them.
    pub fn background_logger(mut self) -> Self {
        self.config.background_logger = true;
        self
    }

    /// Runs the pool's upkeep on a thread with a runtime of its own, so that the pool and its items
    /// outlive the runtimes of their callers. A `static` pool that `#[tokio::test]`s share needs this.
    ///
    /// Without it, a connection belongs to the runtime where the pool was first used, and dies with
    /// it. The thread starts at the pool's first use and ends when the pool has closed. It drives the
    /// I/O of all the items, and follows the real clock even where a caller's is paused.
    ///
    /// ```
    /// use std::sync::LazyLock;
    /// use ringpool::Pool;
    ///
    /// # async fn connect() -> std::io::Result<u32> { Ok(7) }
    /// static POOL: LazyLock<Pool<u32>> = LazyLock::new(|| {
    ///     Pool::builder("db").factory(connect).dedicated_runtime().build().unwrap()
    /// });
    ///
    /// let lease = tokio::runtime::Runtime::new()?.block_on(POOL.acquire())?;
    /// assert_eq!(*lease, 7);
    /// # Ok::<_, ringpool::BoxError>(())
    /// ```
    pub fn dedicated_runtime(mut self) -> Self {
        self.config.dedicated_runtime = true;
        self
    }

    /// Has the pool report through `meter`, and not under its own name.
    #[cfg(feature = "metrics")]
    pub(crate) fn meter(mut self, meter: Meter) -> Self {
        self.meter = Some(meter);
        self
    }

    /// Builds the pool. It needs no runtime, and creates no item until it is first used.
    ///
    /// ```
    /// let error = ringpool::Pool::builder("numbers")
    ///     .factory(|| async { Ok::<_, std::io::Error>(7) })
    ///     .min_capacity(5)
    ///     .max_capacity(2)
    ///     .build()
    ///     .unwrap_err();
    /// assert_eq!(
    ///     error.to_string(),
    ///     "invalid pool setting: `min_capacity` is 5, but it must not exceed `max_capacity` (2)",
    /// );
    /// ```
    pub fn build(self) -> Result<Pool<T>, BuildError> {
        let Self {
            name, mut config, ..
        } = self;
        require(!name.is_empty(), "name", &name, "it must not be empty")?;
        config.validate(self.heartbeat.is_some(), &self.keys_given)?;
        let sizer = config.sizer()?;
        let manager = self.manager.ok_or(BuildError::NoSource)?;
        let join = |budget| join(budget, &config, sizer.bounds().min);
        let membership = self.budget.as_ref().map(join).transpose()?;
        if !self.has_check {
            config.check_after_idle = Duration::MAX;
            config.check_interval = Some(Duration::MAX);
        }
        config.dedicated_runtime |= manager.0.needs_dedicated_runtime();
        config.can_be_locked_out = manager.0.can_be_locked_out();
        if manager.0.check_before_acquire() {
            config.check_before_acquire = true;
            config.check_after_idle = Duration::ZERO;
            config.check_interval = Some(Duration::MAX);
        }
        let logger = config
            .background_logger
            .then(|| Logger::start(name.clone()));
        let reporter = Reporter {
            #[cfg(feature = "metrics")]
            meter: self.meter.unwrap_or_else(|| Meter::new(name.clone())),
            pool: name,
            on_event: self.on_event,
            on_error: self.on_error,
            logger: logger.transpose().map_err(BuildError::Logger)?,
        };
        let shared = Shared::new(config, sizer, manager, self.heartbeat, reporter, membership);
        shared.publish_metrics();
        Ok(Pool::new(shared))
    }

    /// [`build`](Self::build), then [`Pool::warmup`].
    ///
    /// If it fails or is cancelled, the items already made are destroyed.
    pub async fn build_warmup(self) -> Result<Pool<T>, BuildError> {
        let pool = self.build()?;
        pool.warmup().await?;
        Ok(pool)
    }
}

fn join(budget: &Budget, config: &Config, minimum: usize) -> Result<Membership, BuildError> {
    let status = budget.status();
    let (name, total) = (status.name, status.total);
    require(total > 0, "budget", total, "it must be at least 1")?;
    budget.join(minimum).map_err(
        |OverBudget { total, reserved }| BuildError::InvalidSetting {
            setting: match (config.min_capacity, config.capacity) {
                (None, Some(_)) => "capacity",
                _ => "min_capacity",
            },
            value: minimum.to_string(),
            rule: format!(
                "budget {name:?} has room for {}: it is {total}, and the minimums of its other \
                 pools take {reserved}",
                total - reserved
            ),
        },
    )
}

impl<T> fmt::Debug for Builder<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder")
            .field("name", &self.name)
            .field("config", &self.config)
            .finish_non_exhaustive()
    }
}
