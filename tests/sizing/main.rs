//! The adaptive policy, driving the real pool on paused time.

mod demand;
#[path = "../../samples/simulator/model.rs"]
mod model;
mod throughput;
