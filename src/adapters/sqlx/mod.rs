//! Connections through sqlx.
