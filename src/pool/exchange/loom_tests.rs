//! Loom models of the hand-over protocols.
