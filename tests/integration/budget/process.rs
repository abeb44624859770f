//! A replica in a process of its own. It takes orders on its standard input.

use std::env;
use std::process::Stdio;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use ringpool::postgres::{BudgetTable, Connection, Connections, NoTls};
use ringpool::redis::BudgetKeys;
use ringpool::{Budget, Pool};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines, stdin};
use tokio::process::{Child, ChildStdout, Command};
use tokio::task::JoinSet;
use tokio::time::sleep;

/// The test that calls [`serve_if_child`].
const TEST: &str = "fleets::processes_share_one_budget";
const SETTINGS: &str = "RINGPOOL_TEST_REPLICA";
/// Tells the child's answers from what the test harness prints.
const ANSWER: &str = "answer: ";
const CALLERS: usize = 16;

/// A busy replica. Dropping it kills it.
pub struct Process {
    child: Child,
    output: Lines<BufReader<ChildStdout>>,
}

impl Process {
    /// Returns once its pool is built.
    pub async fn start(budget: &str, total: usize, store_url: &str, backend_url: &str) -> Self {
        let mut child = Command::new(env::current_exe().unwrap())
            .args([TEST, "--exact", "--nocapture"])
            .env(
                SETTINGS,
                format!("{budget} {total} {store_url} {backend_url}"),
            )
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .kill_on_drop(true)
            .spawn()
            .unwrap();
        let output = BufReader::new(child.stdout.take().unwrap()).lines();
        let mut process = Self { child, output };
        process.ask("served").await;
        process
    }

    /// How many queries it has run.
    pub async fn served(&mut self) -> u64 {
        self.ask("served").await.parse().unwrap()
    }

    pub async fn store_error(&mut self) -> String {
        self.ask("error").await
    }

    pub async fn go_idle(&mut self) {
        self.ask("idle").await;
    }

    /// Has it close its pool and exit.
    pub async fn stop(mut self) {
        // `wait` closes its standard input first.
        assert!(self.child.wait().await.unwrap().success());
    }

    pub async fn signal(&self, name: &str) {
        let id = self.child.id().unwrap().to_string();
        let mut kill = Command::new("sh");
        kill.args(["-c", r#"kill -s "$0" "$1""#, name, &id]);
        assert!(kill.status().await.unwrap().success());
    }

    async fn ask(&mut self, order: &str) -> String {
        let input = self.child.stdin.as_mut().unwrap();
        input
            .write_all(format!("{order}\n").as_bytes())
            .await
            .unwrap();
        loop {
            let line = self.output.next_line().await.unwrap();
            if let Some(answer) = line.expect("the replica is running").strip_prefix(ANSWER) {
                return answer.to_owned();
            }
        }
    }
}

/// Plays the replica, if this process was started as one. Returns whether it was.
pub async fn serve_if_child() -> bool {
    let Ok(settings) = env::var(SETTINGS) else {
        return false;
    };
    let settings: Vec<_> = settings.split(' ').collect();
    let [name, total, store, backend] = settings.try_into().unwrap();
    let total = total.parse().unwrap();
    let connections = |url| Connections::from_url(url, NoTls).unwrap();
    let budget = if store.starts_with("redis") {
        let client = redis::Client::open(store).unwrap();
        Budget::shared(name, total, BudgetKeys::new(client))
    } else {
        Budget::shared(name, total, BudgetTable::new(connections(store)))
    };
    let builder = Pool::builder("db").manager(connections(backend));
    let db = builder
        .max_capacity(CALLERS)
        .budget(&budget)
        .build()
        .unwrap();

    let served = Arc::new(AtomicU64::new(0));
    let mut callers: JoinSet<_> = (0..CALLERS)
        .map(|_| keep_querying(db.clone(), Arc::clone(&served)))
        .collect();
    let mut orders = BufReader::new(stdin()).lines();
    while let Some(order) = orders.next_line().await.unwrap() {
        if order == "idle" {
            callers.shutdown().await;
        }
        let answer = match &*order {
            "error" => budget.status().store_error.unwrap_or_default(),
            _ => served.load(Relaxed).to_string(),
        };
        println!("\n{ANSWER}{}", answer.replace('\n', " "));
    }
    callers.shutdown().await;
    db.close().await;
    true
}

async fn keep_querying(db: Pool<Connection>, served: Arc<AtomicU64>) {
    loop {
        let lease = db.acquire().await;
        if let Ok(connection) = &lease
            && connection.execute("select 1", &[]).await.is_ok()
        {
            served.fetch_add(1, Relaxed);
        }
        sleep(Duration::from_millis(200)).await;
    }
}
