//! The durable queue on real files. Tests that inject I/O errors are beside the source.

#![cfg(feature = "durable")]

mod codecs;
mod damage;
mod delivery;
mod fixture;
mod limits;
mod model;
mod mutation;
mod processes;
mod support;
mod waiting;
