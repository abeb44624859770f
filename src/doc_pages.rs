//! Has the Rust examples in each page under `docs/` run as doctests.

macro_rules! pages {
    ($($name:ident: $file:literal $(with $($feature:literal),+)?;)*) => {$(
        #[cfg(all($($(feature = $feature),+)?))]
        #[doc = include_str!(concat!("../docs/", $file))]
        mod $name {}
    )*};
}

pages! {
    architecture: "architecture.md";
    bridges: "bridges.md" with "bb8", "deadpool", "r2d2", "sqlx";
    custom_manager: "custom-manager.md";
    durable_queue: "durable-queue.md" with "durable";
    guarantees: "guarantees.md";
    metrics: "metrics.md" with "metrics";
    migrating: "migrating.md" with "postgres-rustls";
    operating: "operating.md" with "admin", "sqlite";
    postgres: "postgres.md" with "postgres-rustls";
    queues: "queues.md";
    rabbitmq: "rabbitmq.md" with "amqp", "durable";
    sizing: "sizing.md";
    sqlite: "sqlite.md" with "sqlite";
}
