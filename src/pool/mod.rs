//! The pool.

mod manager;

pub use manager::{BoxError, Manager};
