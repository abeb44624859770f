//! A pool or a keyed pool, with its types erased.

use std::any::{Any, type_name};
use std::hash::Hash;
use std::time::Duration;

use async_trait::async_trait;

use crate::keyed::Summary;
use crate::{KeyedPool, Pool, Scale, ScaleError, Status, TargetChange, WarmupError};

/// What can be done with a registered pool without knowing the type of its items.
#[cfg_attr(not(feature = "admin"), allow(dead_code))]
#[async_trait]
pub(crate) trait AnyPool: Any + Send + Sync {
    fn name(&self) -> &str;
    /// The type that must be asked for to get it back.
    fn holds(&self) -> &'static str;
    fn kind(&self) -> Kind<'_>;
    fn status(&self) -> Status;
    fn is_ready(&self) -> bool;
    fn is_closed(&self) -> bool;
    async fn warmup_within(&self, timeout: Duration) -> Result<(), WarmupError>;
    async fn close(&self);
    fn invalidate_all(&self);
}

#[cfg_attr(not(feature = "admin"), allow(dead_code))]
pub(crate) enum Kind<'a> {
    Plain(&'a dyn PlainPool),
    Keyed(&'a dyn AnyKeyedPool),
}

/// What only a [`Pool`] can do, since only it has a target of its own.
#[cfg_attr(not(feature = "admin"), allow(dead_code))]
pub(crate) trait PlainPool {
    fn target_changes(&self) -> Vec<TargetChange>;
    fn switch_for(&self, scale: Scale, duration: Duration) -> Result<(), ScaleError>;
    fn resume_autoscale(&self);
}

#[cfg_attr(not(feature = "admin"), allow(dead_code))]
pub(crate) trait AnyKeyedPool {
    fn summary(&self) -> Summary;
}

#[async_trait]
impl<T: Send + 'static> AnyPool for Pool<T> {
    fn name(&self) -> &str {
        Pool::name(self)
    }

    fn holds(&self) -> &'static str {
        type_name::<T>()
    }

    fn kind(&self) -> Kind<'_> {
        Kind::Plain(self)
    }

    fn status(&self) -> Status {
        Pool::status(self)
    }

    fn is_ready(&self) -> bool {
        let status = Pool::status(self);
        status.warm && !status.closed
    }

    fn is_closed(&self) -> bool {
        Pool::status(self).closed
    }

    async fn warmup_within(&self, timeout: Duration) -> Result<(), WarmupError> {
        Pool::warmup_within(self, timeout).await
    }

    async fn close(&self) {
        Pool::close(self).await;
    }

    fn invalidate_all(&self) {
        Pool::invalidate_all(self);
    }
}

impl<T: Send + 'static> PlainPool for Pool<T> {
    fn target_changes(&self) -> Vec<TargetChange> {
        Pool::target_changes(self)
    }

    fn switch_for(&self, scale: Scale, duration: Duration) -> Result<(), ScaleError> {
        Pool::switch_for(self, scale, duration)
    }

    fn resume_autoscale(&self) {
        Pool::resume_autoscale(self);
    }
}

#[async_trait]
impl<K: Hash + Eq + Clone + Send + Sync + 'static, T: Send + 'static> AnyPool for KeyedPool<K, T> {
    fn name(&self) -> &str {
        KeyedPool::name(self)
    }

    fn holds(&self) -> &'static str {
        type_name::<Self>()
    }

    fn kind(&self) -> Kind<'_> {
        Kind::Keyed(self)
    }

    fn status(&self) -> Status {
        KeyedPool::status(self)
    }

    /// A probe needs no token, so it must not cost a walk over the keys.
    fn is_ready(&self) -> bool {
        !KeyedPool::is_closed(self)
    }

    fn is_closed(&self) -> bool {
        KeyedPool::is_closed(self)
    }

    async fn warmup_within(&self, _: Duration) -> Result<(), WarmupError> {
        if KeyedPool::is_closed(self) {
            let pool = self.name().into();
            return Err(WarmupError::Closed { pool });
        }
        Ok(())
    }

    async fn close(&self) {
        KeyedPool::close(self).await;
    }

    fn invalidate_all(&self) {
        KeyedPool::invalidate_all(self);
    }
}

impl<K: Hash + Eq + Clone + Send + Sync + 'static, T: Send + 'static> AnyKeyedPool
    for KeyedPool<K, T>
{
    fn summary(&self) -> Summary {
        KeyedPool::summary(self)
    }
}
