//! Has the Rust examples in pages under `docs/` run as doctests. The pages that need other
//! projects' crates are listed in `tests/integration/doc_pages.rs` instead.

#[doc = include_str!("../docs/architecture.md")]
mod architecture {}
#[cfg(feature = "durable")]
#[doc = include_str!("../docs/durable-queue.md")]
mod durable_queue {}
#[doc = include_str!("../docs/guarantees.md")]
mod guarantees {}
#[doc = include_str!("../docs/overload.md")]
mod overload {}
#[doc = include_str!("../docs/queues.md")]
mod queues {}
#[doc = include_str!("../docs/sizing.md")]
mod sizing {}
