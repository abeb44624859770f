//! The handle's methods that change the pool's size.

use std::time::Duration;

use tokio::runtime::Handle;

use crate::observe::TargetChange;
use crate::pool::{Pool, supervisor};
use crate::scale::{Bounds, Change, Scale, ScaleError, Sizer};

impl<T: Send + 'static> Pool<T> {
    /// Sets the target size, which the pool reaches in the background. An adaptive pool keeps it
    /// until [`resume_autoscale`](Self::resume_autoscale).
    ///
    /// Shrinking takes idle items now, and leased ones as they come back.
    ///
    /// ```
    /// use ringpool::{Pool, Scale};
    ///
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), ringpool::BoxError> {
    /// # let seven = || async { Ok::<_, std::io::Error>(7) };
    /// let pool = Pool::builder("numbers").factory(seven).max_capacity(20).build()?;
    /// pool.switch_to(Scale::Max)?;
    /// pool.settled().await;
    /// assert_eq!(pool.status().size, 20);
    /// assert!(pool.switch_to(Scale::Exactly(21)).is_err());
    /// # Ok(()) }
    /// ```
    pub fn switch_to(&self, scale: Scale) -> Result<(), ScaleError> {
        self.switch_for(scale, Duration::MAX)
    }

    /// A [`switch_to`](Self::switch_to) that ends by itself after `duration`: an adaptive pool
    /// then sizes itself again, and a manual one returns to the size that it had before.
    pub fn switch_for(&self, scale: Scale, duration: Duration) -> Result<(), ScaleError> {
        self.rescale(|sizer, now| sizer.switch(scale, now, duration))
    }

    /// Ends a switch now, as [`switch_for`](Self::switch_for) does when its time is up.
    pub fn resume_autoscale(&self) {
        // The only possible error is a closed pool, which has no switch to end.
        let _ = self.rescale(|sizer, now| Ok(sizer.resume(now)));
    }

    /// Changes the minimum and maximum, and moves the target and the initial capacity within them.
    /// A fixed pool becomes adaptive if they differ. The minimum must fit in the pool's
    /// [budget](crate::Builder::budget), if it has one.
    ///
    /// ```
    /// # let seven = || async { Ok::<_, std::io::Error>(7) };
    /// let pool = ringpool::Pool::builder("numbers").factory(seven).capacity(2).build()?;
    /// pool.set_limits(4, 100)?;
    /// assert_eq!(pool.status().target, 4);
    /// # Ok::<_, ringpool::BoxError>(())
    /// ```
    pub fn set_limits(&self, min: usize, max: usize) -> Result<(), ScaleError> {
        self.rescale(|sizer, now| {
            // Invalid limits must reserve nothing.
            Bounds::new(min, min, max)?;
            self.shared().reserve(min)?;
            sizer.set_limits(min, max, now)
        })
    }

    /// The last 32 changes of target with their reasons, newest first.
    pub fn target_changes(&self) -> Vec<TargetChange> {
        self.shared().control.target_changes()
    }

    fn rescale(
        &self,
        decide: impl FnOnce(&mut Sizer, Duration) -> Result<Option<Change>, ScaleError>,
    ) -> Result<(), ScaleError> {
        let shared = self.shared();
        if shared.store.is_closed() {
            return Err(ScaleError::Closed);
        }
        // Outside a runtime this may be mere set-up, which is no reason to start a thread.
        let start = Handle::try_current().is_ok();
        shared.try_resize(decide)?;
        if start {
            supervisor::ensure_running(shared);
        }
        shared.store.work.notify_one();
        Ok(())
    }
}
