//! An outbox that outlives both its broker and its own process.
//!
//! ```text
//! cargo run --features amqp,durable --example outbox -- amqp://localhost ./outbox 5000
//! ```
//!
//! Producers store that many orders in a durable queue in the directory. Workers publish them to
//! RabbitMQ's queue `ringpool.outbox`, and remove each only after its confirm. Stop the broker, or
//! kill this and run it again: every order printed as accepted arrives at least once.

use std::process::ExitCode;
use std::time::Duration;

use ringpool::amqp::lapin::options::QueueDeclareOptions;
use ringpool::amqp::{BasicProperties, Channel, Channels, PublishError};
use ringpool::queue::{DurableQueue, SyncMode};
use ringpool::{BoxError, Pool};
use tokio::task::JoinSet;
use tokio::time::sleep;

pub(crate) const QUEUE: &str = "ringpool.outbox";
pub(crate) const WORKERS: usize = 8;
const PRODUCERS: usize = 4;
const ORDER_INTERVAL: Duration = Duration::from_millis(10);
const RETRY_INTERVAL: Duration = Duration::from_millis(200);
const PERSISTENT: u8 = 2;

#[tokio::main]
async fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let Err(error) = run(&arguments).await else {
        return ExitCode::SUCCESS;
    };
    eprintln!("error: {}", explain(&error));
    ExitCode::FAILURE
}

pub(crate) async fn run(arguments: &[String]) -> Result<(), BoxError> {
    let [url, dir, orders] = arguments else {
        return Err("usage: outbox amqp://user:password@host DIRECTORY ORDERS".into());
    };
    let orders: usize = orders.parse().map_err(|_| "ORDERS must be a number")?;

    // No warm-up: orders must be accepted while the broker is down.
    let mq = Pool::builder("outbox")
        .manager(Channels::new(url)?)
        .max_capacity(WORKERS)
        .build()?;
    let outbox = DurableQueue::<String>::builder(dir)
        .sync_mode(SyncMode::EveryWrite)
        .open()?;
    eprintln!("{} orders are left from earlier runs", outbox.len());

    let mut tasks = JoinSet::new();
    tasks.spawn(take_orders(outbox.clone(), orders));
    for _ in 0..WORKERS {
        tasks.spawn(relay(outbox.clone(), mq.clone()));
    }
    while let Some(outcome) = tasks.join_next().await {
        outcome??;
    }
    mq.close().await;
    eprintln!("the broker has confirmed every order");
    Ok(())
}

/// Runs the producers, then closes the outbox, so that the workers end once it is empty.
async fn take_orders(outbox: DurableQueue<String>, orders: usize) -> Result<(), BoxError> {
    let mut producers = JoinSet::new();
    for producer in 0..PRODUCERS {
        let share = (producer..orders).step_by(PRODUCERS).len();
        producers.spawn(produce(outbox.clone(), share));
    }
    while let Some(outcome) = producers.join_next().await {
        outcome??;
    }
    outbox.close();
    Ok(())
}

async fn produce(outbox: DurableQueue<String>, orders: usize) -> Result<(), BoxError> {
    for _ in 0..orders {
        let order = format!("order-{:016x}", fastrand::u64(..));
        outbox.push(&order).await?;
        println!("accepted {order}");
        sleep(ORDER_INTERVAL).await;
    }
    Ok(())
}

async fn relay(outbox: DurableQueue<String>, mq: Pool<Channel>) -> Result<(), BoxError> {
    while let Some(order) = outbox.receive().await? {
        while let Err(error) = publish(&mq, &order).await {
            eprintln!("{} must wait: {}", *order, explain(&error));
            sleep(RETRY_INTERVAL).await;
        }
        // Dying here sends the order twice. Acknowledging any earlier could lose it.
        order.ack_async().await?;
    }
    Ok(())
}

async fn publish(mq: &Pool<Channel>, order: &str) -> Result<(), BoxError> {
    let channel = mq.acquire().await?;
    let send = || {
        // The id lets a consumer recognise a duplicate.
        let properties = BasicProperties::default()
            .with_message_id(order.into())
            .with_delivery_mode(PERSISTENT);
        channel.publish("", QUEUE, order.as_bytes(), properties)
    };
    match send().await {
        Err(PublishError::Unroutable) => {
            let (raw, durable) = (channel.raw(), QueueDeclareOptions::durable());
            let declare = raw.queue_declare(QUEUE.into(), durable, Default::default());
            declare.await?;
            Ok(send().await?)
        }
        outcome => Ok(outcome?),
    }
}

fn explain(error: &BoxError) -> String {
    let causes = std::iter::successors(error.source(), |&cause| cause.source());
    causes.fold(error.to_string(), |text, cause| format!("{text}: {cause}"))
}
