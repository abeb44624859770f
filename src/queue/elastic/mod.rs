//! `Queue` and `PriorityQueue`, whose buffers grow and shrink.
//!
//! Both are handles to a `Shared`, which has one lock around a `Level` for each priority. A plain
//! queue has one level. A level is a `Buffer` and the callers that wait on it.

mod buffer;
mod builder;
mod level;
mod priority;
mod queue;
mod reservation;
mod scheduler;
mod shared;
mod sink;
mod stream;

pub use builder::Builder;
pub use priority::PriorityQueue;
pub use queue::Queue;
pub use reservation::Permit;
pub use sink::PushSink;
pub use stream::PopStream;
