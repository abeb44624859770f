//! The server that a fleet's pools connect to, and what it sees of them.

use std::collections::HashSet;
use std::convert::Infallible;
use std::time::{Duration, Instant};

use ringpool::postgres::tokio_postgres::Error;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use crate::connect;

const SESSIONS: &str = "select pid, application_name from pg_stat_activity \
                        where starts_with(application_name, $1 || '/')";
const SAMPLE_EVERY: Duration = Duration::from_millis(100);

#[derive(Debug, Default)]
struct Seen {
    /// The replica of each session.
    sessions: Vec<String>,
    peak: usize,
}

/// Counts one fleet's sessions until it is dropped.
pub struct Backend {
    url: String,
    fleet: String,
    seen: watch::Receiver<Seen>,
}

impl Backend {
    pub fn watch(url: &str, fleet: &str) -> Self {
        let (sender, seen) = watch::channel(Seen::default());
        let (url, fleet) = (url.to_owned(), fleet.to_owned());
        let backend = Self {
            url: url.clone(),
            fleet: fleet.clone(),
            seen,
        };
        tokio::spawn(async move {
            loop {
                tokio::select! {
                    () = sender.closed() => return,
                    _ = sample(&url, &fleet, &sender) => sleep(SAMPLE_EVERY).await,
                }
                sender.send_modify(|seen| seen.sessions.clear());
            }
        });
        backend
    }

    pub fn url_for(&self, replica: &str) -> String {
        format!("{}?application_name={}/{replica}", self.url, self.fleet)
    }

    pub fn count(&self, replica: &str) -> usize {
        count(&self.seen.borrow(), replica)
    }

    /// The most sessions that the fleet has had.
    pub fn peak(&self) -> usize {
        self.seen.borrow().peak
    }

    /// Waits for the replicas to have these numbers of sessions.
    pub async fn expect(&mut self, what: &str, within_seconds: u64, counts: &[(&str, usize)]) {
        let start = Instant::now();
        let matches = |seen: &Seen| counts.iter().all(|&(name, n)| count(seen, name) == n);
        let limit = Duration::from_secs(within_seconds);
        let is_reached = timeout(limit, self.seen.wait_for(matches)).await.is_ok();
        let (fleet, seen) = (&self.fleet, self.seen.borrow());
        assert!(
            is_reached,
            "{fleet}, {what}: expected {counts:?}, but {seen:?}"
        );
        println!("{fleet}, {what}: {:.1?}", start.elapsed());
    }
}

fn count(seen: &Seen, replica: &str) -> usize {
    seen.sessions.iter().filter(|name| *name == replica).count()
}

/// A session lingers for a moment after its client has gone. So the peak is of those that are in two
/// samples running.
async fn sample(url: &str, fleet: &str, seen: &watch::Sender<Seen>) -> Result<Infallible, Error> {
    let client = connect(url).await?;
    let statement = client.prepare(SESSIONS).await?;
    let mut before = HashSet::new();
    loop {
        let rows = client.query(&statement, &[&fleet]).await?;
        let ids: HashSet<i32> = rows.iter().map(|row| row.get(0)).collect();
        let names = rows.iter().map(|row| row.get::<_, &str>(1));
        seen.send_modify(|seen| {
            seen.sessions = names.map(|name| name[fleet.len() + 1..].into()).collect();
            seen.peak = seen.peak.max(ids.intersection(&before).count());
        });
        before = ids;
        sleep(SAMPLE_EVERY).await;
    }
}
