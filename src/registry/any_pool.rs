//! A pool with its item type erased.

use std::any::{Any, type_name};
use std::time::Duration;

use async_trait::async_trait;

use crate::{Pool, Scale, ScaleError, Status, TargetChange, WarmupError};

/// What can be done with a [`Pool`] without knowing the type of its items.
#[cfg_attr(not(feature = "admin"), allow(dead_code))]
#[async_trait]
pub(crate) trait AnyPool: Any + Send + Sync {
    fn name(&self) -> &str;
    fn item_type(&self) -> &'static str;
    fn status(&self) -> Status;
    async fn warmup_within(&self, timeout: Duration) -> Result<(), WarmupError>;
    async fn close(&self);
    fn target_changes(&self) -> Vec<TargetChange>;
    fn switch_for(&self, scale: Scale, duration: Duration) -> Result<(), ScaleError>;
    fn resume_autoscale(&self);
    fn invalidate_all(&self);
}

#[async_trait]
impl<T: Send + 'static> AnyPool for Pool<T> {
    fn name(&self) -> &str {
        Pool::name(self)
    }

    fn item_type(&self) -> &'static str {
        type_name::<T>()
    }

    fn status(&self) -> Status {
        Pool::status(self)
    }

    async fn warmup_within(&self, timeout: Duration) -> Result<(), WarmupError> {
        Pool::warmup_within(self, timeout).await
    }

    async fn close(&self) {
        Pool::close(self).await;
    }

    fn target_changes(&self) -> Vec<TargetChange> {
        Pool::target_changes(self)
    }

    fn switch_for(&self, scale: Scale, duration: Duration) -> Result<(), ScaleError> {
        Pool::switch_for(self, scale, duration)
    }

    fn resume_autoscale(&self) {
        Pool::resume_autoscale(self);
    }

    fn invalidate_all(&self) {
        Pool::invalidate_all(self);
    }
}
