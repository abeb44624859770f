//! A RabbitMQ publisher whose pool of channels grows under load and shrinks when it is quiet.
//!
//! ```text
//! cargo run --release --features amqp --example rabbitmq -- amqp://user:password@localhost
//! ```
//!
//! It publishes to `ringpool.sample`, a queue that keeps 1,000 messages and is deleted at the end.

use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use ringpool::amqp::lapin::options::QueueDeclareOptions;
use ringpool::amqp::lapin::types::FieldTable;
use ringpool::amqp::{BasicProperties, Channel, Channels};
use ringpool::{BoxError, Pool};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

const QUEUE: &str = "ringpool.sample";
const TASKS: usize = 20;
static PAYLOAD: [u8; 5_000] = [b'x'; 5_000];
const BUSY_SECONDS: u64 = 5;
const MOST_QUIET_SECONDS: u64 = 30;

#[tokio::main]
async fn main() -> ExitCode {
    let Some(url) = std::env::args().nth(1) else {
        eprintln!("usage: rabbitmq amqp://user:password@host");
        return ExitCode::FAILURE;
    };
    tracing_subscriber::fmt().init();
    let Err(error) = run(&url).await else {
        return ExitCode::SUCCESS;
    };
    eprintln!("error: {error}");
    for cause in std::iter::successors(error.source(), |&cause| cause.source()) {
        eprintln!("  because: {cause}");
    }
    ExitCode::FAILURE
}

async fn run(url: &str) -> Result<(), BoxError> {
    let mq = Pool::builder("rabbitmq")
        .manager(Channels::new(url)?)
        .min_capacity(5)
        .capacity(10)
        .max_capacity(20)
        .autoscale_acquire_fault(1)
        .scale_timer(50, Duration::from_secs(3))
        .warmup_timeout(Duration::from_secs(5))
        .background_logger()
        .build_warmup()
        .await?;
    declare_queue(&mq).await?;
    let confirmed = Arc::new(AtomicU64::new(0));

    println!("{TASKS} tasks publish {}-byte messages", PAYLOAD.len());
    let end = Instant::now() + Duration::from_secs(BUSY_SECONDS);
    let mut publishers: JoinSet<_> = (0..TASKS)
        .map(|_| publish_until(end, mq.clone(), Arc::clone(&confirmed)))
        .collect();
    for _ in 0..BUSY_SECONDS {
        report_next_second(&mq, &confirmed).await;
    }
    while let Some(outcome) = publishers.join_next().await {
        outcome??;
    }

    println!("all is quiet");
    for _ in 0..MOST_QUIET_SECONDS {
        report_next_second(&mq, &confirmed).await;
        if mq.status().is_min_capacity() {
            break;
        }
    }

    delete_queue(&mq).await?;
    mq.close().await;
    Ok(())
}

async fn publish_until(
    end: Instant,
    mq: Pool<Channel>,
    confirmed: Arc<AtomicU64>,
) -> Result<(), BoxError> {
    while Instant::now() < end {
        let channel = mq.acquire().await?;
        let properties = BasicProperties::default();
        channel.publish("", QUEUE, &PAYLOAD, properties).await?;
        confirmed.fetch_add(1, Ordering::Relaxed);
    }
    Ok(())
}

async fn report_next_second(mq: &Pool<Channel>, confirmed: &AtomicU64) {
    sleep(Duration::from_secs(1)).await;
    let (rate, status) = (confirmed.swap(0, Ordering::Relaxed), mq.status());
    println!(
        "{rate:>8} confirmed/s {:>3} channels {:>3} in use {:>3} waiting",
        status.size, status.in_use, status.waiting
    );
}

async fn declare_queue(mq: &Pool<Channel>) -> Result<(), BoxError> {
    let mut limits = FieldTable::default();
    limits.insert("x-max-length".into(), 1_000.into());
    let channel = mq.acquire().await?;
    let raw = channel.raw();
    let durable = QueueDeclareOptions::durable();
    raw.queue_declare(QUEUE.into(), durable, limits).await?;
    Ok(())
}

async fn delete_queue(mq: &Pool<Channel>) -> Result<(), BoxError> {
    let channel = mq.acquire().await?;
    let raw = channel.raw();
    raw.queue_delete(QUEUE.into(), Default::default()).await?;
    Ok(())
}
