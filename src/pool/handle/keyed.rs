//! What a keyed pool needs of each key's pool.

use std::time::Duration;

use crate::pool::acquire::Acquire;
use crate::pool::leaks::CallSite;
use crate::pool::store::Timeout;
use crate::{AcquireError, Lease, Pool};

impl<T: Send + 'static> Pool<T> {
    /// The fast path of an acquire, and no more.
    #[inline]
    pub(crate) fn lend_idle(&self, site: CallSite) -> Option<Lease<T>> {
        Acquire::new(self, Timeout::Pool, site).take_idle()
    }

    /// An acquire for the call at `site`, within `timeout` or else the pool's own.
    pub(crate) fn acquire_for(
        &self,
        site: CallSite,
        timeout: Option<Duration>,
    ) -> impl Future<Output = Result<Lease<T>, AcquireError>> + Send + '_ {
        Acquire::new(self, timeout.map_or(Timeout::Pool, Timeout::Own), site)
    }

    pub(crate) fn default_timeout(&self) -> Duration {
        self.shared().config.acquire_timeout
    }

    /// It can miss a lease only while an acquire is under way.
    pub(crate) fn has_leases(&self) -> bool {
        self.shared().store.lock().counts().in_use > 0
    }

    /// Frees the pool's minimum in its budget. It runs no user code, so may be called under a lock.
    pub(crate) fn release_minimum(&self) {
        if let Some(membership) = &self.shared().membership {
            let _always_fits = membership.set_minimum(0);
        }
    }

    /// The part of [`close`](Self::close) that does not wait.
    pub(crate) fn start_closing(&self) {
        self.shared().close();
    }
}
