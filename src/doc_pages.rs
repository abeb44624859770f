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
    custom_manager: "custom-manager.md";
    durable_queue: "durable-queue.md" with "durable";
    guarantees: "guarantees.md";
    migrating: "migrating.md";
    operating: "operating.md" with "admin", "sqlite";
    postgres: "postgres.md" with "postgres";
    queues: "queues.md";
    rabbitmq: "rabbitmq.md" with "amqp", "durable";
    sizing: "sizing.md";
}
