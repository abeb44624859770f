//! One budget for many processes, with no server but a store of text records.
//!
//! Each process is a member with a lease. About once a second it renews that: it writes a report of
//! what it holds and needs, and reads its grant. Any member may rebalance: read all the records,
//! work out the next grants, and write them if nobody else has in the meantime. So the rule exists
//! once, here, and a renewal costs the same in a fleet of any size.
//!
//! Permits move in two steps. A member's grant is lowered, and its old permits stay reserved until
//! it reports that it follows the new grant and has closed the items. Only then are they granted to
//! another. A request or a reply that is lost or late therefore only delays things.
//!
//! A store that is new, has lost data or was out of reach is in recovery: nothing is granted and no
//! lease ends until the members have had time to say what they hold. Leases with shares by demand,
//! and this pause, follow the design of YouTube's Doorman.

mod client;
mod format;
mod grants;
mod launch;
mod member;
mod rebalance;
mod shares;
mod store;
mod task;
#[cfg(test)]
mod tests;
mod timing;

use std::sync::Arc;

use self::client::Client;
use self::launch::Launcher;
pub use self::store::{BudgetRecord, BudgetStore};
use self::task::{Progress, Task};
use super::Budget;

impl Budget {
    /// One cap on the items of all the processes that give this `name` to the same store.
    ///
    /// Each process leases a share by its demand, and a task renews the lease until the budget is
    /// dropped. [Close](crate::Pool::close) the pools before the process exits, or its share is
    /// out of use for 10 s.
    ///
    /// - A process has no permits until it has reached the store. A budget that is new, or that no
    ///   process has used in the last 3 s, grants none for about 4 s.
    /// - A process that cannot renew keeps serving on what it has, and does not grow. If it is cut
    ///   off alone, or paused, for over 10 s, it can put the total over by its own share until it
    ///   is back.
    /// - If the processes disagree on `total`, the smallest holds.
    ///
    /// `docs/budgets.md` has the rest.
    ///
    /// ```
    /// # #[cfg(feature = "postgres")] {
    /// use ringpool::postgres::{BudgetTable, Connections, NoTls};
    /// use ringpool::{Budget, Pool};
    ///
    /// let connections = || Connections::from_url("postgres://app@localhost/shop", NoTls);
    /// let budget = Budget::shared("orders", 100, BudgetTable::new(connections()?));
    /// let db = Pool::builder("db").manager(connections()?).budget(&budget).build()?;
    /// assert_eq!(budget.status().limit, 0); // The store has granted nothing yet
    /// # }
    /// # Ok::<(), ringpool::BoxError>(())
    /// ```
    pub fn shared(name: impl Into<String>, total: usize, store: impl BudgetStore) -> Self {
        let name: Arc<str> = name.into().into();
        let client = Client::new(Arc::clone(&name), Box::new(store));
        let progress = Arc::<Progress>::default();
        let task = Task::new(Arc::clone(&name), total, client, Arc::clone(&progress));
        let budget = Self::with_driver(name, total, Box::new(Launcher::new(task, progress)));
        // Within a runtime, this has the share ready by the time that a pool is first used.
        if let Some(driver) = &budget.0.driver {
            driver.ensure_running(&budget);
        }
        budget
    }
}
