//! The pool.
//!
//! A [`Pool`] handle lends items through the [exchange](exchange), and one
//! [supervisor](supervisor) task does all that is slow. [`Shared`](shared::Shared) is what they
//! have in common.

mod acquire;
mod blocking;
mod builder;
mod clock;
mod config;
mod control;
mod entry;
mod error;
mod exchange;
mod factory;
mod handle;
mod heartbeat;
mod held;
mod leaks;
mod lease;
mod lifecycle;
mod manager;
mod scaling;
#[cfg(feature = "serde")]
mod settings;
mod shared;
mod supervisor;
mod timeout;
mod wall_clock;

pub use builder::Builder;
pub use error::{AcquireError, BuildError, WarmupError};
pub use handle::Pool;
pub use heartbeat::Inspection;
pub use lease::Lease;
pub use manager::Manager;
#[cfg(feature = "serde")]
pub use settings::Settings;
#[cfg(feature = "admin")]
pub(crate) use settings::parse_duration;
