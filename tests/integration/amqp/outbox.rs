//! The `outbox` sample loses nothing when its broker stops and its process is killed.

#[expect(dead_code, reason = "its `main`")]
#[path = "../../../samples/outbox.rs"]
mod sample;

use std::collections::HashSet;
use std::env;
use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, BufReader, Lines};
use tokio::process::{Child, ChildStdout, Command};
use tokio::task::block_in_place;
use tokio::time::{sleep, timeout};

use crate::broker::Broker;
use crate::fixture::{PATIENCE, Queue, eventually, rerun};

const TEST: &str = "outbox::every_accepted_order_arrives_at_least_once";
const ARGUMENTS: &str = "RINGPOOL_TEST_OUTBOX";
/// More than a run gets through before it is killed.
const MANY: u32 = 100_000;

/// The sample, in a process of its own.
struct Run {
    process: Child,
    output: Lines<BufReader<ChildStdout>>,
    accepted: Vec<String>,
}

impl Run {
    fn start(url: &str, dir: &Path, orders: u32) -> Self {
        let mut process = Command::from(rerun(TEST))
            .env(ARGUMENTS, format!("{url}\n{}\n{orders}", dir.display()))
            .stderr(Stdio::null())
            .kill_on_drop(true)
            .spawn()
            .unwrap();
        Self {
            output: BufReader::new(process.stdout.take().unwrap()).lines(),
            process,
            accepted: Vec::new(),
        }
    }

    /// Reads until it has accepted so many more orders, or has ended.
    async fn accept(&mut self, count: u32) {
        let goal = self.accepted.len() + count as usize;
        while self.accepted.len() < goal {
            let line = timeout(PATIENCE, self.output.next_line()).await.unwrap();
            let Some(line) = line.unwrap() else { return };
            let order = line.strip_prefix("accepted ");
            self.accepted.extend(order.map(str::to_owned));
        }
    }

    async fn kill(mut self) -> Vec<String> {
        assert!(self.process.try_wait().unwrap().is_none(), "it has ended");
        self.process.kill().await.unwrap();
        self.accept(MANY).await;
        self.accepted
    }

    async fn finish(mut self) -> Vec<String> {
        self.accept(MANY).await;
        assert!(self.process.wait().await.unwrap().success());
        self.accepted
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn every_accepted_order_arrives_at_least_once() {
    if let Ok(arguments) = env::var(ARGUMENTS) {
        let arguments: Vec<_> = arguments.lines().map(str::to_owned).collect();
        return sample::run(&arguments).await.unwrap();
    }
    let mut broker = block_in_place(Broker::start);
    let (url, dir) = (broker.url(), TempDir::new().unwrap());
    let start = |orders| Run::start(&url, dir.path(), orders);

    // On a fresh broker, it declares its own queue.
    let mut accepted = start(20).finish().await;
    assert_eq!(accepted.len(), 20);
    let queue = Queue::declare(&url, sample::QUEUE).await;

    // The orderly stop comes first: a broker killed just after a declaration can forget the queue.
    for end in [Broker::stop, Broker::kill] {
        // The broker goes mid-stream. Orders are accepted all the same, until the process dies too.
        let (before, _) = queue.counts().await;
        let mut run = start(MANY);
        eventually("orders flow", async || {
            queue.counts().await.0 > before + 100
        })
        .await;
        block_in_place(|| end(&mut broker));
        run.accept(200).await;
        accepted.extend(run.kill().await);

        // It starts with no broker and a backlog, and finds the broker when that is back.
        let run = start(200);
        block_in_place(|| broker.resume());
        accepted.extend(run.finish().await);
    }

    // It dies with publishes, confirms and acknowledgements under way.
    let mut rng = fastrand::Rng::with_seed(8);
    for _ in 0..8 {
        let (before, _) = queue.counts().await;
        let run = start(MANY);
        eventually("orders flow", async || queue.counts().await.0 > before).await;
        sleep(Duration::from_millis(rng.u64(..100))).await;
        accepted.extend(run.kill().await);
    }
    assert_eq!(start(0).finish().await, [""; 0]);

    let arrived = queue.drain().await;
    let distinct: HashSet<_> = arrived.iter().collect();
    let lost: Vec<_> = (accepted.iter().filter(|it| !distinct.contains(it))).collect();
    assert!(lost.is_empty(), "accepted, but lost: {lost:?}");
    let duplicates = arrived.len() - distinct.len();
    println!("{} accepted, {duplicates} duplicates", accepted.len());
    // Each of the twelve interruptions can repeat only what the workers had in hand.
    assert!(duplicates <= 12 * sample::WORKERS, "{duplicates}");
}
