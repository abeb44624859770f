//! What a pool shows of itself: its status, its events and its log.

mod event;
mod failure;
mod log_record;
mod logger;
#[cfg(feature = "metrics")]
mod metrics;
mod reporter;
mod span;
mod status;

pub use event::{Event, Retirement, TargetChange};
pub(crate) use failure::debug_as_display;
pub use failure::{Failure, Operation};
pub(crate) use logger::Logger;
#[cfg(feature = "metrics")]
pub(crate) use metrics::Meter;
pub(crate) use reporter::{ErrorHook, EventHook, Reporter};
pub(crate) use span::Span;
pub use status::Status;
