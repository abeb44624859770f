//! RabbitMQ channels, through [`lapin`].
//!
//! [`Channels`] is the manager, and the pool lends [`Channel`]s that share a few connections. A
//! publish succeeds only once the broker has confirmed it, and one borrower's mistake closes no
//! channel but its own. Consumers need [a pool of their own](Channels::consume_only).
//!
//! ```no_run
//! use ringpool::Pool;
//! use ringpool::amqp::{BasicProperties, Channels};
//!
//! # async fn run() -> Result<(), ringpool::BoxError> {
//! let mq = Pool::builder("mq")
//!     .manager(Channels::new("amqp://localhost")?)
//!     .max_capacity(20)
//!     .build_warmup()
//!     .await?;
//!
//! let channel = mq.acquire().await?;
//! channel.publish("", "log", b"text", BasicProperties::default()).await?;
//! # Ok(()) }
//! ```

mod channel;
mod direct_reply;
mod endpoint;
mod error;
mod health;
mod link;
mod manager;
mod message;
mod publish;
mod returns;

pub use channel::Channel;
pub use error::{BatchError, ConfigError, PublishError};
pub use lapin::{self, BasicProperties};
pub use manager::Channels;
pub use message::Message;
