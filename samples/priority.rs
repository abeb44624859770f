//! Three producers share one consumer, which serves the most urgent work first.
//!
//! The bulk producer could flood the consumer, but its level holds only four jobs, so it waits
//! for room. Alarms go ahead of that backlog, and the fairness cap keeps the backlog moving.
//!
//! Run it with `cargo run --example priority`.

use std::time::Duration;

use ringpool::BoxError;
use ringpool::queue::{PriorityQueue, PushError};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

/// A source of jobs.
struct Producer {
    name: &'static str,
    jobs: u32,
    pause: Duration,
}

/// Lowest priority first: each producer's index is its level.
static PRODUCERS: [Producer; 3] = [
    Producer {
        name: "report",
        jobs: 12,
        pause: Duration::ZERO,
    },
    Producer {
        name: "order",
        jobs: 8,
        pause: Duration::from_millis(25),
    },
    Producer {
        name: "alarm",
        jobs: 4,
        pause: Duration::from_millis(45),
    },
];

struct Job {
    title: String,
    created: Instant,
}

async fn produce(queue: PriorityQueue<Job>, level: usize) -> Result<(), PushError<Job>> {
    let Producer { name, jobs, pause } = PRODUCERS[level];
    for number in 1..=jobs {
        sleep(pause).await;
        let job = Job {
            title: format!("{name} {number}"),
            created: Instant::now(),
        };
        queue.push(job, level).await?;
    }
    Ok(())
}

async fn consume(queue: PriorityQueue<Job>) {
    while let Some(job) = queue.pop().await {
        println!(
            "{:<10} waited {:>3} ms",
            job.title,
            job.created.elapsed().as_millis()
        );
        sleep(Duration::from_millis(15)).await;
    }
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let queue = PriorityQueue::builder()
        .levels(PRODUCERS.len())
        .max_capacity(4)
        .fair(3)
        .build()?;

    let consumer = tokio::spawn(consume(queue.clone()));
    let producers = (0..PRODUCERS.len()).map(|level| produce(queue.clone(), level));
    for outcome in JoinSet::from_iter(producers).join_all().await {
        outcome?;
    }
    // The consumer finishes what was accepted, and then its loop ends.
    queue.close();
    consumer.await?;

    println!();
    for (producer, level) in PRODUCERS.iter().zip(queue.levels()) {
        let served = level.stats().popped;
        println!("{:<10} {served} of {} served", producer.name, producer.jobs);
    }
    Ok(())
}
