//! The adaptive policy, driving the real pool on paused time.
//!
//! `RINGPOOL_SIZING_SEEDS` sets how many cases of each family are drawn, and
//! `RINGPOOL_SIZING_FIRST_SEED` where they start. The policy's constants were chosen on seeds under
//! 1000. Run with `--nocapture` to see each result.

mod cases;
mod demand;
#[path = "../../samples/simulator/model/mod.rs"]
mod model;
