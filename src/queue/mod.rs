//! Queues that grow for a burst and give the memory back.
//!
//! | Type | Use it for |
//! |---|---|
//! | [`Queue`] | Work passed between tasks or threads, with back-pressure |
//! | [`PriorityQueue`] | The same, when some work should go first |
//! | [`LockFreeQueue`] | Producers that never wait for room, or a queue in a `static` |
//! | [`Ring`] | The latest items of a series, with one owner |
//! | `DurableQueue` | Items that survive a restart, with the feature `durable` |
//!
//! The shared queues have one vocabulary. `try_push` and `try_pop` never wait, `push` and `pop`
//! are async, `push_blocking` and `pop_blocking` are for threads, and each waiting form has a
//! `_timeout` twin. All of them mix freely on one queue. A refused push hands the item back.
//!
//! ```
//! use ringpool::queue::Queue;
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), ringpool::BoxError> {
//! let queue = Queue::builder().max_capacity(1 << 20).build()?;
//!
//! let producer = queue.clone();
//! std::thread::spawn(move || {
//!     let pushed = producer.push_blocking("from a thread");
//!     producer.close();
//!     pushed
//! });
//!
//! assert_eq!(queue.pop().await, Some("from a thread"));
//! assert_eq!(queue.pop().await, None);
//! # Ok(()) }
//! ```

mod consumer;
#[cfg(feature = "durable")]
pub mod durable;
mod elastic;
mod error;
mod lock_free;
#[cfg(all(test, ringpool_loom))]
mod loom_tests;
#[cfg(feature = "metrics")]
mod metrics;
mod pop_methods;
pub mod ring;
mod stats;
mod wait_list;

#[cfg(feature = "metrics")]
pub use self::metrics::flush_metrics;
#[cfg(feature = "durable")]
pub use durable::{Delivery, DurableQueue, SyncMode};
pub use elastic::{Builder, Permit, PopStream, PriorityQueue, PushSink, Queue};
pub use error::{BuildError, PopError, PushError};
pub use lock_free::LockFreeQueue;
#[doc(inline)]
pub use ring::Ring;
pub use stats::Stats;
