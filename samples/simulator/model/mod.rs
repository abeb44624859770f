//! Made-up servers and callers around real pools. On paused time, a run takes no real waiting and
//! depends on its seed alone.

mod outcome;
mod pools;
mod run;
mod scenario;
mod server;

pub use outcome::Outcome;
pub use pools::Contender;
pub use scenario::{Client, Load, Quirk, Replica, Scenario, Spread, Steps, Work};
pub use server::Capacity;
