//! Managers that were written for bb8, deadpool or r2d2, each behind the feature of that name.
//!
//! A bridge wraps such a manager, and calls it as its home pool would. The pool lends the manager's
//! own connection type.
//!
//! A bridge knows no more about a connection than the manager tells it. A manager that does not
//! notice a transaction opened by plain SQL hands it on here as it does at home, unless a
//! `before_acquire` hook rolls it back.

#[cfg(feature = "bb8")]
mod bb8;
#[cfg(feature = "deadpool")]
mod deadpool;
#[cfg(any(feature = "bb8", feature = "deadpool"))]
mod hooks;
#[cfg(feature = "r2d2")]
mod r2d2;

#[cfg(feature = "bb8")]
pub use self::bb8::Bb8;
#[cfg(feature = "deadpool")]
pub use self::deadpool::Deadpool;
#[cfg(feature = "r2d2")]
pub use self::r2d2::R2d2;
