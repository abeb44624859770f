//! The pool.
//!
//! A [`Pool`] handle lends items from the [store](store), and one [supervisor](supervisor) task does
//! all that is slow. [`Shared`](shared::Shared) is what they have in common.

mod acquire;
mod clock;
mod config;
mod control;
mod entry;
mod error;
mod handle;
mod inspection;
mod leaks;
mod lease;
mod manager;
mod shared;
mod store;
mod supervisor;

pub use config::Builder;
pub(crate) use config::require;
#[cfg(feature = "serde")]
pub use config::settings::Settings;
#[cfg(feature = "admin")]
pub(crate) use config::settings::parse_duration;
pub use error::{AcquireError, BuildError, WarmupError};
pub use handle::Pool;
pub use inspection::Inspection;
pub use lease::Lease;
pub use manager::Manager;
