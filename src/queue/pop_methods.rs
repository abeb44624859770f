//! The `pop` family, written once so that it is the same on every queue.

/// A method's example: these lines, inside an async `main` that is hidden from the reader.
macro_rules! example {
    ($setup:literal, $($line:literal),+) => {
        concat!(
            "```\n# use ringpool::queue::*;\n# use std::time::Duration;\n",
            "# #[tokio::main(flavor = \"current_thread\")]\n",
            "# async fn main() -> Result<(), ringpool::BoxError> {\n",
            $setup, "\n", $($line, "\n",)+
            "# Ok(()) }\n```"
        )
    };
}

/// Expands inside the `impl<T>` of a type that has `fn source(&self) -> impl Source<Item = T>`.
/// `$setup` is example code that makes a `queue` from which 1, 2 and 3 will be popped.
macro_rules! pop_methods {
    ($setup:literal) => {
        /// Takes the next item, if there is one.
        ///
        #[doc = example!($setup, "assert_eq!(queue.try_pop(), Some(1));")]
        #[inline]
        pub fn try_pop(&self) -> Option<T> {
            self.source().take()
        }

        /// Waits for the next item. Returns `None` once the queue is closed and empty.
        ///
        /// Cancelling it loses no item, and passes its wake-up to the next consumer.
        ///
        #[doc = example!($setup, "assert_eq!(queue.pop().await, Some(1));")]
        pub async fn pop(&self) -> Option<T> {
            // Tried here first, since setting up a wait costs more than the pop itself.
            consume_budget().await;
            match self.try_pop() {
                Some(item) => Some(item),
                None => self.pop_timeout(FOREVER).await.ok(),
            }
        }

        /// Like [`pop`](Self::pop), and as safe to cancel, but waits no longer than `timeout`.
        /// Needs a tokio runtime with its timer enabled.
        ///
        #[doc = example!(
            $setup,
            "assert_eq!(queue.pop_timeout(Duration::from_secs(1)).await, Ok(1));"
        )]
        pub async fn pop_timeout(&self, timeout: Duration) -> Result<T, PopError> {
            Consumer::new(self.source()).wait(timeout, Source::take).await
        }

        /// Like [`pop`](Self::pop), but puts the thread to sleep. Not for async code.
        ///
        #[doc = example!($setup, "assert_eq!(queue.pop_blocking(), Some(1));")]
        #[inline]
        pub fn pop_blocking(&self) -> Option<T> {
            self.pop_blocking_timeout(FOREVER).ok()
        }

        /// Like [`pop_blocking`](Self::pop_blocking), but waits no longer than `timeout`.
        ///
        #[doc = example!(
            $setup,
            "assert_eq!(queue.pop_blocking_timeout(Duration::from_secs(1)), Ok(1));"
        )]
        #[inline]
        pub fn pop_blocking_timeout(&self, timeout: Duration) -> Result<T, PopError> {
            Consumer::new(self.source()).block(timeout, Source::take)
        }

        /// Takes the items that are there, up to `limit`.
        ///
        #[doc = example!($setup, "assert_eq!(queue.try_pop_batch(2), [1, 2]);")]
        pub fn try_pop_batch(&self, limit: usize) -> Vec<T> {
            self.source().take_batch(limit)
        }

        /// Waits until there is an item, then takes up to `limit`. The batch is empty only if the
        /// queue is closed and empty, or `limit` is 0.
        ///
        /// Cancelling it loses no item, and passes its wake-up to the next consumer.
        ///
        #[doc = example!($setup, "assert_eq!(queue.pop_batch(100).await, [1, 2, 3]);")]
        pub async fn pop_batch(&self, limit: usize) -> Vec<T> {
            self.pop_batch_timeout(limit, FOREVER).await.unwrap_or_default()
        }

        /// Like [`pop_batch`](Self::pop_batch), and as safe to cancel, but waits no longer than
        /// `timeout`. Needs a tokio runtime with its timer enabled.
        ///
        #[doc = example!(
            $setup,
            "assert_eq!(queue.pop_batch_timeout(2, Duration::from_secs(1)).await?, [1, 2]);"
        )]
        pub async fn pop_batch_timeout(
            &self,
            limit: usize,
            timeout: Duration,
        ) -> Result<Vec<T>, PopError> {
            Consumer::new(self.source()).wait(timeout, |source| source.take_some(limit)).await
        }

        /// Like [`pop_batch`](Self::pop_batch), but puts the thread to sleep. Not for async code.
        ///
        #[doc = example!($setup, "assert_eq!(queue.pop_batch_blocking(2), [1, 2]);")]
        pub fn pop_batch_blocking(&self, limit: usize) -> Vec<T> {
            self.pop_batch_blocking_timeout(limit, FOREVER).unwrap_or_default()
        }

        /// Like [`pop_batch_blocking`](Self::pop_batch_blocking), but waits no longer than
        /// `timeout`.
        ///
        #[doc = example!(
            $setup,
            "assert_eq!(queue.pop_batch_blocking_timeout(2, Duration::from_secs(1))?, [1, 2]);"
        )]
        pub fn pop_batch_blocking_timeout(
            &self,
            limit: usize,
            timeout: Duration,
        ) -> Result<Vec<T>, PopError> {
            Consumer::new(self.source()).block(timeout, |source| source.take_some(limit))
        }

        /// Takes all the items that are there, in the order in which they would be popped.
        ///
        #[doc = example!($setup, "assert_eq!(queue.drain(), [1, 2, 3]);")]
        pub fn drain(&self) -> Vec<T> {
            self.try_pop_batch(usize::MAX)
        }

        /// How many items the queue holds.
        ///
        #[doc = example!($setup, "assert_eq!(queue.len(), 3);")]
        pub fn len(&self) -> usize {
            self.stats().len
        }

        /// Whether the queue holds no items.
        ///
        #[doc = example!($setup, "assert!(!queue.is_empty());")]
        pub fn is_empty(&self) -> bool {
            self.len() == 0
        }
    };
}

pub(super) use {example, pop_methods};

/// The names that the methods use.
pub(super) mod prelude {
    pub(in crate::queue) use std::time::Duration;

    pub(in crate::queue) use super::{example, pop_methods};
    pub(in crate::queue) use crate::queue::PopError;
    pub(in crate::queue) use crate::queue::consumer::{Consumer, Source};
    pub(in crate::queue) use crate::sync::{FOREVER, consume_budget};
}
