//! A queue on disk, and the types that go with it. Start at [`DurableQueue`].

// From the bottom up: `disk` and `dir` reach the files, `format` and `scan` know their bytes,
// `segment`, `log` and `recover` keep them in order, `line` is the front of the queue in memory,
// and `store` joins log and line. The typed API starts at `handle`.
mod background;
mod builder;
mod claim;
mod codec;
mod commit;
mod deadline;
mod delivery;
mod dir;
mod disk;
mod error;
mod format;
mod handle;
mod line;
mod log;
mod owner;
mod pop;
mod push;
mod receive;
mod recover;
mod scan;
mod segment;
mod stats;
mod store;
#[cfg(test)]
mod tests;

pub use builder::{Builder, SyncMode};
#[cfg(feature = "nachricht")]
pub use codec::Nachricht;
pub use codec::{Codec, Postcard, Raw};
pub use delivery::Delivery;
pub use error::{Damage, Error};
pub use handle::DurableQueue;
pub use stats::Stats;
