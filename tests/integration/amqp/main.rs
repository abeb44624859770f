//! The RabbitMQ adapter, against private brokers.

#[path = "../support/rabbitmq.rs"]
mod broker;
#[cfg_attr(not(feature = "amqp-rustls"), allow(dead_code))]
#[path = "../support/certificate.rs"]
mod certificate;
#[path = "../support/port.rs"]
mod port;
#[path = "../support/proxy.rs"]
mod proxy;

mod batches;
mod connections;
mod consuming;
mod faults;
mod fixture;
mod handover;
mod isolation;
mod load;
mod logging_in;
mod outbox;
mod publishing;
mod replies;
