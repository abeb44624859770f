//! The in-memory queues, through their public API.

mod closing;
mod consumers;
mod items;
mod memory;
mod model;
mod priority;
mod producers;
mod ring;
mod settings;
mod streams;
mod support;
mod threads;
mod yielding;
