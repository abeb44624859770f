//! A metric and its labels.
