//! One cap on the items of several pools.
//!
//! A create needs a [`Permit`], which stays with its item and goes back when that is gone. So the
//! budget is never on the path of an acquire. Each pool's supervisor reports its [`Demand`] in every
//! round, and the [state](state) decides who gets the next permit and who gives one up.

mod driver;
#[cfg(all(test, ringpool_loom))]
mod loom_tests;
mod member;
mod membership;
#[cfg(feature = "metrics")]
mod metrics;
mod shared;
mod state;
mod status;

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use tokio::sync::Notify;

pub(crate) use self::driver::{Driver, Usage};
pub(crate) use self::member::Demand;
pub(crate) use self::membership::{Membership, Permit};
pub use self::shared::{BudgetRecord, BudgetStore};
use self::state::{Locked, State};
pub(crate) use self::state::{NEED_LASTS, OverBudget, Supply};
pub use self::status::BudgetStatus;
use crate::sync::Mutex;

/// One cap on all the items of several pools, which join it with
/// [`Builder::budget`](crate::Builder::budget). Cloning the handle is cheap.
///
/// Items count from the start of their create to the end of their destroy. Capacity follows demand:
/// a pool that has callers and no item takes an idle item's place from another pool, or that of the
/// next item to be returned. Busy pools get equal shares, and take turns if they outnumber the
/// items. An acquire that finds an idle item never touches the budget.
///
/// ```
/// use ringpool::{Budget, Pool};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), ringpool::BoxError> {
/// # let connect = || async { Ok::<_, std::io::Error>(()) };
/// let budget = Budget::new(1);
/// let pool = |name| Pool::builder(name).factory(connect).min_capacity(0).budget(&budget).build();
/// let (orders, reports) = (pool("orders")?, pool("reports")?);
///
/// drop(orders.acquire().await?);
/// let _connection = reports.acquire().await?;
/// assert_eq!((orders.status().size, reports.status().size), (0, 1));
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Budget(Arc<Inner>);

struct Inner {
    id: u64,
    name: Arc<str>,
    /// No other lock is taken, and no user code runs, under it. Pools are woken after the unlock.
    state: Mutex<State>,
    driver: Option<Box<dyn Driver>>,
    /// Notified, if there is a driver, when the [`Usage`] has changed.
    changed: Notify,
    #[cfg(feature = "metrics")]
    series: crate::series::Series<BudgetStatus>,
    /// The thread that publishes metrics is on the system's clock, which must then expire nothing.
    #[cfg(feature = "metrics")]
    has_met_paused_clock: std::sync::atomic::AtomicBool,
}

impl Budget {
    /// A budget of `total` items, which is named `budget-1`, `budget-2` and so on. No pool can be
    /// built on a total of zero.
    pub fn new(total: usize) -> Self {
        static UNNAMED: AtomicU64 = AtomicU64::new(1);
        Self::named(format!("budget-{}", UNNAMED.fetch_add(1, Relaxed)), total)
    }

    /// A budget with a name of your choice, which appears in errors, metrics and the dashboard.
    ///
    /// ```
    /// let budget = ringpool::Budget::named("primary", 100);
    /// assert_eq!(&*budget.status().name, "primary");
    /// ```
    pub fn named(name: impl Into<String>, total: usize) -> Self {
        Self::build(name.into().into(), State::new(total, total), None)
    }

    /// The budget's counts at this moment. It takes a lock briefly, however many pools there are.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), ringpool::BoxError> {
    /// # let seven = || async { Ok::<_, std::io::Error>(7) };
    /// let budget = ringpool::Budget::new(10);
    /// let builder = ringpool::Pool::builder("numbers").factory(seven).capacity(3);
    /// let _pool = builder.budget(&budget).build_warmup().await?;
    /// let status = budget.status();
    /// assert_eq!((status.in_use, status.total, status.pools), (3, 10, 1));
    /// # Ok(()) }
    /// ```
    pub fn status(&self) -> BudgetStatus {
        self.0.status()
    }

    fn build(name: Arc<str>, state: State, driver: Option<Box<dyn Driver>>) -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        let inner = Arc::new(Inner {
            id: NEXT_ID.fetch_add(1, Relaxed),
            #[cfg(feature = "metrics")]
            series: metrics::series(&name),
            #[cfg(feature = "metrics")]
            has_met_paused_clock: false.into(),
            name,
            state: Mutex::new(state),
            driver,
            changed: Notify::new(),
        });
        #[cfg(feature = "metrics")]
        metrics::watch(&inner);
        Self(inner)
    }
}

impl Inner {
    fn lock(&self) -> Locked<'_> {
        #[cfg(feature = "metrics")]
        if metrics::is_clock_paused() {
            self.has_met_paused_clock.store(true, Relaxed);
        }
        let changed = self.driver.as_ref().map(|_| &self.changed);
        Locked::new(self.state.lock(), changed)
    }

    fn status(&self) -> BudgetStatus {
        self.status_under(Self::lock)
    }

    fn status_under(&self, lock: fn(&Self) -> Locked<'_>) -> BudgetStatus {
        let store_error = self.driver.as_ref().and_then(|driver| driver.error());
        let locked = lock(self);
        let (usage, sums) = (locked.usage(), locked.sums());
        BudgetStatus {
            id: self.id,
            name: Arc::clone(&self.name),
            total: locked.total(),
            limit: usage.limit,
            in_use: usage.held,
            demand: usage.demand,
            reserved: usage.minimum,
            pools: usage.pools,
            pools_waiting: sums.pools_waiting,
            callers_waiting: sums.callers_waiting,
            store_error,
        }
    }
}

impl fmt::Debug for Budget {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let status = self.status();
        f.debug_struct("Budget")
            .field("name", &status.name)
            .field("total", &status.total)
            .field("in_use", &status.in_use)
            .field("pools", &status.pools)
            .finish_non_exhaustive()
    }
}
