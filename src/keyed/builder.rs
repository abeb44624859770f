//! Configuring and building a keyed pool.

use std::fmt;
use std::hash::Hash;
use std::marker::PhantomData;
use std::time::Duration;

use super::KeyedPool;
use crate::pool::require;
use crate::{BoxError, BuildError, Builder};

#[derive(Clone, Debug)]
pub(super) struct Config {
    pub name: String,
    pub max_keys: usize,
    pub idle_timeout: Duration,
}

impl Config {
    pub fn named(name: String) -> Self {
        Self {
            name,
            max_keys: 10_000,
            idle_timeout: Duration::from_secs(5 * 60),
        }
    }
}

/// Settings for a [`KeyedPool`], from [`KeyedPool::builder`].
///
/// ```
/// use std::time::Duration;
/// use ringpool::{KeyedPool, Pool};
///
/// # let seven = || async { Ok::<_, std::io::Error>(7) };
/// let shards = KeyedPool::builder("shards")
///     .max_keys(64)
///     .idle_timeout(Duration::from_secs(60))
///     .build(move |shard: &u8| Ok(Pool::builder(format!("shard-{shard}")).factory(seven)))?;
/// assert_eq!(shards.name(), "shards");
/// # Ok::<_, ringpool::BoxError>(())
/// ```
#[must_use = "a builder does nothing until `build` is called"]
pub struct KeyedBuilder<K, T> {
    config: Config,
    builds: PhantomData<fn(&K) -> T>,
}

impl<K: Hash + Eq + Clone + Send + Sync + 'static, T: Send + 'static> KeyedBuilder<K, T> {
    pub(super) fn new(name: String) -> Self {
        Self {
            config: Config::named(name),
            builds: PhantomData,
        }
    }

    /// The most keys that may have a pool at once; by default 10,000.
    ///
    /// At the limit, a new key takes the place of the key that has been unused for longest. If
    /// every key has a lease out or a caller waiting, the new one is refused with
    /// [`TooManyKeys`](crate::AcquireError::TooManyKeys).
    pub fn max_keys(mut self, keys: usize) -> Self {
        self.config.max_keys = keys;
        self
    }

    /// A key's pool is closed once it has had no lease and no caller for this long, or up to a
    /// quarter longer; by default 5 minutes. `Duration::MAX` means never.
    pub fn idle_timeout(mut self, idle: Duration) -> Self {
        self.config.idle_timeout = idle;
        self
    }

    /// Builds the keyed pool, with a closure as for [`KeyedPool::new`].
    pub fn build<F>(self, configure: F) -> Result<KeyedPool<K, T>, BuildError>
    where
        F: Fn(&K) -> Result<Builder<T>, BoxError> + Send + Sync + 'static,
    {
        let Config {
            ref name,
            max_keys,
            idle_timeout,
        } = self.config;
        require(!name.is_empty(), "name", name, "it must not be empty")?;
        require(max_keys > 0, "max_keys", max_keys, "it must be at least 1")?;
        require(
            idle_timeout >= Duration::from_millis(1),
            "idle_timeout",
            idle_timeout,
            "it must be at least 1ms (`Duration::MAX` means never)",
        )?;
        Ok(KeyedPool::with(self.config, Box::new(configure)))
    }
}

impl<K, T> fmt::Debug for KeyedBuilder<K, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("KeyedBuilder").field(&self.config).finish()
    }
}
