//! Publishers that carry on through anything, and remember what the broker confirmed.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use ringpool::amqp::Channel;
use ringpool::{BoxError, Pool};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use crate::fixture::{Queue, eventually, explain, put};

const MOST_MESSAGES_EACH: u32 = 100_000;
const PAUSE: Duration = Duration::from_millis(5);

pub struct Load {
    tasks: JoinSet<()>,
    record: Arc<Mutex<Record>>,
}

struct Record {
    confirmed: Vec<String>,
    failures: Vec<String>,
    /// For each publisher, when its latest confirm came.
    latest: Vec<Option<Instant>>,
}

impl Load {
    pub fn start(pool: &Pool<Channel>, queue: &Queue, publishers: usize) -> Self {
        let record = Arc::new(Mutex::new(Record {
            confirmed: Vec::new(),
            failures: Vec::new(),
            latest: vec![None; publishers],
        }));
        let tasks = (0..publishers)
            .map(|number| publish(pool.clone(), queue.name.clone(), number, record.clone()))
            .collect();
        Self { tasks, record }
    }

    /// Waits until every publisher has had a new confirm, and says how long that took.
    pub async fn all_get_through(&self) -> Duration {
        let start = Instant::now();
        let is_new = |latest: &Option<Instant>| *latest > Some(start);
        let all_did = async || self.record.lock().latest.iter().all(is_new);
        eventually("every publisher gets a confirm", all_did).await;
        start.elapsed()
    }

    pub fn confirmed(&self) -> usize {
        self.record.lock().confirmed.len()
    }

    pub fn failures(&self) -> Vec<String> {
        self.record.lock().failures.clone()
    }

    /// Stops, asserts that every confirmed message is in the queue, and returns the failures.
    pub async fn finish(mut self, queue: &Queue) -> Vec<String> {
        self.tasks.shutdown().await;
        let arrived: HashSet<_> = queue.drain().await.into_iter().collect();
        let record = self.record.lock();
        let lost: Vec<_> = (record.confirmed.iter())
            .filter(|text| !arrived.contains(*text))
            .collect();
        assert!(lost.is_empty(), "confirmed, but lost: {lost:?}");
        record.failures.clone()
    }
}

async fn publish(pool: Pool<Channel>, queue: String, number: usize, record: Arc<Mutex<Record>>) {
    for sequence in 0..MOST_MESSAGES_EACH {
        let text = format!("{number}-{sequence}");
        let attempt = async {
            let channel = pool.acquire().await?;
            Ok::<_, BoxError>(put(&channel, &queue, &text).await?)
        };
        match attempt.await {
            Ok(()) => {
                let mut record = record.lock();
                record.confirmed.push(text);
                record.latest[number] = Some(Instant::now());
            }
            Err(error) => record.lock().failures.push(explain(&*error)),
        }
        sleep(PAUSE).await;
    }
}
