//! A queue on disk, and the types that go with it. Start at [`DurableQueue`].

// Imports point down this list, and all of it may use the plain types beside it.
//   builder  checks the settings and opens a directory
//   handle   the typed calls: they encode and decode items, and wait for items and for room
//   store    the locks, the front of the queue in memory, group commit and background jobs
//   log      the files and their bytes
mod builder;
mod codec;
mod error;
mod handle;
mod log;
mod settings;
mod stats;
mod store;
#[cfg(test)]
mod tests;

pub use builder::Builder;
#[cfg(feature = "nachricht")]
pub use codec::Nachricht;
pub use codec::{Codec, Postcard, Raw};
pub use error::{Damage, Error};
pub use handle::{Delivery, DurableQueue};
pub use settings::SyncMode;
pub use stats::Stats;
