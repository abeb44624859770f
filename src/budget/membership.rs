//! A pool's handle to its budget, and the permits that it gets through it.

use std::sync::Arc;
use std::task::Waker;

use super::state::Key;
use super::{Budget, Demand, OverBudget, Supply};

/// A pool's place in a budget, which lasts until this and the pool's permits have been dropped.
///
/// Only [`set_minimum`](Self::set_minimum) may be called under one of the pool's locks: the other
/// methods, like dropping a permit, can wake any pool of the budget.
pub(crate) struct Membership(Arc<Place>);

/// The right to one item. It is dropped after the item, whichever way that goes.
pub(crate) struct Permit(Arc<Place>);

struct Place {
    budget: Budget,
    key: Key,
}

impl Budget {
    /// Adds a pool, and reserves its minimum.
    pub(crate) fn join(&self, minimum: usize) -> Result<Membership, OverBudget> {
        let (budget, key) = (self.clone(), self.0.lock().join(minimum)?);
        Ok(Membership(Arc::new(Place { budget, key })))
    }
}

impl Membership {
    pub fn budget(&self) -> &Budget {
        &self.0.budget
    }

    pub fn set_minimum(&self, minimum: usize) -> Result<(), OverBudget> {
        self.budget().0.lock().set_minimum(self.0.key, minimum)
    }

    /// `waker` is woken when the pool should report, and must start a supervisor if there is none.
    pub fn supervisor_started(&self, waker: Waker) {
        self.budget().0.lock().supervisor_started(self.0.key, waker);
    }

    pub fn supervisor_stopped(&self) {
        self.budget().0.lock().supervisor_stopped(self.0.key);
    }

    /// How many permits the budget wants back, if any. The next report must then make an offer.
    pub fn recalled(&self) -> Option<usize> {
        self.budget().0.lock().recalled(self.0.key)
    }

    /// Returns permits for at most `demand.creates`. `offered` answers a recall, with the number of
    /// items that the pool could destroy now.
    pub fn report(&self, demand: Demand, offered: Option<usize>) -> (Vec<Permit>, Supply) {
        let Place { budget, key } = &*self.0;
        let (collected, supply) = budget.0.lock().report(*key, demand, offered);
        let permits = Vec::from_iter((0..collected).map(|_| Permit(Arc::clone(&self.0))));
        if let Some(driver) = &budget.0.driver {
            driver.ensure_running(budget);
        }
        (permits, supply)
    }

    /// Whether a permit has been recalled and is still wanted. If so, the caller must drop one now.
    pub fn give_up_one(&self) -> bool {
        self.budget().0.lock().give_up_one(self.0.key)
    }

    /// For a pool that has closed, and whose last item is gone.
    pub async fn leave(&self) {
        let Place { budget, key } = &*self.0;
        budget.0.lock().leave(*key);
        if let Some(driver) = &budget.0.driver {
            driver.pool_closed(budget).await;
        }
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.0.budget.0.lock().release(self.0.key);
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        self.budget.0.lock().remove(self.key);
    }
}
