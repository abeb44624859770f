//! The settings of `Queue` and `PriorityQueue`, and their rules.

use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;

use super::buffer::{Buffer, Growth};
use super::level::Level;
use super::scheduler::Scheduler;
use super::shared::Shared;
use super::{PriorityQueue, Queue};
use crate::queue::BuildError;
#[cfg(feature = "metrics")]
use crate::queue::metrics;

const DEFAULT_MIN_CAPACITY: usize = 1024;
const DEFAULT_MAX_CAPACITY: usize = 65_536;
/// Any closer to 1, and a buffer would be copied for every few items that it gains.
const MIN_GROWTH_FACTOR: f64 = 1.01;
const MAX_GROWTH_FACTOR: f64 = 16.0;
const MAX_LEVELS: usize = 256;

/// Configures a [`Queue`] or a [`PriorityQueue`]. In a priority queue, the capacities apply to
/// each level.
///
/// Setters accept anything; `build` checks it all, and says which rule a setting breaks.
///
/// ```
/// use ringpool::queue::Queue;
///
/// let queue = Queue::builder()
///     .min_capacity(2)
///     .initial_capacity(4)
///     .max_capacity(100)
///     .growth_factor(1.5)
///     .shrink_threshold(0.2)
///     .build()?;
///
/// queue.try_push_batch(vec!['x'; 5])?;
/// assert_eq!(queue.capacity(), 6);
/// # Ok::<(), ringpool::BoxError>(())
/// ```
#[must_use = "a builder does nothing until `build` is called"]
pub struct Builder<Q> {
    settings: Settings,
    queue: PhantomData<fn() -> Q>,
}

#[derive(Clone, Debug, Default)]
struct Settings {
    initial_capacity: Option<usize>,
    min_capacity: Option<usize>,
    max_capacity: Option<usize>,
    growth_factor: Option<f64>,
    shrink_threshold: Option<f64>,
    drop_oldest: bool,
    levels: Option<usize>,
    max_consecutive: Option<usize>,
    #[cfg(feature = "metrics")]
    name: Option<String>,
}

impl<Q> Builder<Q> {
    pub(super) fn new() -> Self {
        Self {
            settings: Settings::default(),
            queue: PhantomData,
        }
    }

    /// The capacity allocated at the start. Defaults to the minimum.
    pub fn initial_capacity(mut self, items: usize) -> Self {
        self.settings.initial_capacity = Some(items);
        self
    }

    /// The capacity below which the buffer never shrinks. Defaults to 1,024, or to the initial or
    /// maximum capacity if that is smaller. With 0, the buffer is freed whenever it runs empty.
    pub fn min_capacity(mut self, items: usize) -> Self {
        self.settings.min_capacity = Some(items);
        self
    }

    /// The most items held; at least 1, and `usize::MAX` for no limit. Defaults to 65,536, or to
    /// the initial or minimum capacity if that is larger.
    pub fn max_capacity(mut self, items: usize) -> Self {
        self.settings.max_capacity = Some(items);
        self
    }

    /// What the capacity is multiplied by to grow, and divided by to shrink: from 1.01 to 16.
    /// Defaults to 2.
    pub fn growth_factor(mut self, factor: f64) -> Self {
        self.settings.growth_factor = Some(factor);
        self
    }

    /// The share of the capacity in use at which the buffer shrinks: between 0 and 1. Defaults to
    /// 0.25.
    ///
    /// It also waits until the items would fill no more than three quarters of the smaller buffer,
    /// so that a length that hovers at one value does not make it shrink and grow by turns.
    pub fn shrink_threshold(mut self, share: f64) -> Self {
        self.settings.shrink_threshold = Some(share);
        self
    }

    /// Makes a push to a full queue drop the oldest items, instead of failing or waiting.
    ///
    /// ```
    /// let queue = ringpool::queue::Queue::builder().max_capacity(2).drop_oldest().build()?;
    /// for reading in 1..=3 {
    ///     queue.try_push(reading)?;
    /// }
    /// assert_eq!(queue.drain(), [2, 3]);
    /// assert_eq!(queue.stats().dropped, 1);
    /// # Ok::<(), ringpool::BoxError>(())
    /// ```
    pub fn drop_oldest(mut self) -> Self {
        self.settings.drop_oldest = true;
        self
    }

    /// Reports the queue to the `metrics` recorder under this name; see
    /// [`flush_metrics`](crate::queue::flush_metrics).
    #[cfg(feature = "metrics")]
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.settings.name = Some(name.into());
        self
    }
}

impl<T: Send + 'static> Builder<Queue<T>> {
    /// Checks the settings and allocates the initial capacity.
    pub fn build(self) -> Result<Queue<T>, BuildError> {
        Ok(Queue::new(self.settings.build()?, 0))
    }
}

impl<T: Send + 'static> Builder<PriorityQueue<T>> {
    /// The number of levels, from 1 to 256. Defaults to 3.
    pub fn levels(mut self, levels: usize) -> Self {
        self.settings.levels = Some(levels);
        self
    }

    /// Lets no level starve: once `max_consecutive` items in a row have gone ahead of a waiting
    /// lower level, each lower level that has items gets one turn. At least 1.
    ///
    /// ```
    /// let queue = ringpool::queue::PriorityQueue::builder().fair(2).build()?;
    /// queue.try_push_batch(vec!['l'; 2], 0)?;
    /// queue.try_push_batch(vec!['m'; 2], 1)?;
    /// queue.try_push_batch(vec!['H'; 5], 2)?;
    /// assert_eq!(String::from_iter(queue.drain()), "HHmlHHmlH");
    /// # Ok::<(), ringpool::BoxError>(())
    /// ```
    pub fn fair(mut self, max_consecutive: usize) -> Self {
        self.settings.max_consecutive = Some(max_consecutive);
        self
    }

    /// Checks the settings and allocates each level's initial capacity.
    pub fn build(mut self) -> Result<PriorityQueue<T>, BuildError> {
        self.settings.levels.get_or_insert(3);
        Ok(PriorityQueue::new(self.settings.build()?))
    }
}

impl Settings {
    fn build<T: Send + 'static>(self) -> Result<Arc<Shared<T>>, BuildError> {
        let growth = self.growth()?;
        let levels = self.levels.unwrap_or(1);
        let rule = format_args!("be from 1 to {MAX_LEVELS}");
        BuildError::unless((1..=MAX_LEVELS).contains(&levels), "levels", levels, rule)?;
        BuildError::unless(self.max_consecutive != Some(0), "fair", 0, "be at least 1")?;

        let levels = (0..levels)
            .map(|_| self.level(growth))
            .collect::<Result<_, _>>()?;
        let shared = Shared::new(levels, Scheduler::new(self.max_consecutive));

        #[cfg(feature = "metrics")]
        if let Some(name) = &self.name {
            let series = match self.levels {
                Some(levels) => (0..levels)
                    .map(|n| metrics::series(name, Some(n)))
                    .collect(),
                None => vec![metrics::series(name, None)],
            };
            return Ok(metrics::watch(shared.with_series(series)));
        }
        Ok(Arc::new(shared))
    }

    fn level<T>(&self, growth: Growth) -> Result<Level<T>, BuildError> {
        let setting = match self.initial_capacity {
            Some(_) => "initial_capacity",
            None => "min_capacity",
        };
        let buffer = Buffer::new(growth)
            .map_err(|source| BuildError::no_memory(setting, growth.initial, source))?;
        Ok(Level::new(buffer, self.drop_oldest))
    }

    fn growth(&self) -> Result<Growth, BuildError> {
        let given = [self.initial_capacity, self.min_capacity, self.max_capacity];
        let given = || given.into_iter().flatten();
        let min = self
            .min_capacity
            .unwrap_or_else(|| given().fold(DEFAULT_MIN_CAPACITY, usize::min));
        let max = self
            .max_capacity
            .unwrap_or_else(|| given().fold(DEFAULT_MAX_CAPACITY, usize::max));
        let initial = self.initial_capacity.unwrap_or(min);
        let growth_factor = self.growth_factor.unwrap_or(2.0);
        let shrink_threshold = self.shrink_threshold.unwrap_or(0.25);

        BuildError::unless(max >= 1, "max_capacity", max, "be at least 1")?;
        BuildError::unless(
            min <= max,
            "min_capacity",
            min,
            format_args!("be at most max_capacity ({max})"),
        )?;
        BuildError::unless(
            (min..=max).contains(&initial),
            "initial_capacity",
            initial,
            format_args!("be from min_capacity ({min}) to max_capacity ({max})"),
        )?;
        BuildError::unless(
            (MIN_GROWTH_FACTOR..=MAX_GROWTH_FACTOR).contains(&growth_factor),
            "growth_factor",
            growth_factor,
            format_args!("be from {MIN_GROWTH_FACTOR} to {MAX_GROWTH_FACTOR}"),
        )?;
        BuildError::unless(
            shrink_threshold > 0.0 && shrink_threshold < 1.0,
            "shrink_threshold",
            shrink_threshold,
            "be above 0 and below 1",
        )?;
        Ok(Growth {
            initial,
            min,
            max,
            growth_factor,
            shrink_threshold,
        })
    }
}

impl<Q> Clone for Builder<Q> {
    fn clone(&self) -> Self {
        Self {
            settings: self.settings.clone(),
            queue: PhantomData,
        }
    }
}

impl<Q> fmt::Debug for Builder<Q> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Builder").field(&self.settings).finish()
    }
}
