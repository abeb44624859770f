//! Writers that keep going through a fault, and remember what they were told was committed.

use std::collections::HashSet;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI32};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::future::join_all;
use ringpool::postgres::Connection;
use ringpool::postgres::tokio_postgres::Client;
use ringpool::{BoxError, Pool};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use crate::database::{PATIENCE, eventually, server_admin};
use crate::server::Server;

const WRITERS: usize = 8;
const WRITE_TIMEOUT: Duration = Duration::from_secs(1);
const RECOVERY: Duration = Duration::from_secs(5);

pub struct Load {
    pool: Pool<Connection>,
    ledger: Arc<Ledger>,
    writers: JoinSet<()>,
}

#[derive(Default)]
struct Ledger {
    next: AtomicI32,
    committed: Mutex<HashSet<i32>>,
    failed: AtomicBool,
    stop: AtomicBool,
}

impl Load {
    /// Creates the table on each server, and returns once rows are being committed.
    pub async fn start(pool: &Pool<Connection>, servers: &[&Server]) -> Self {
        for server in servers {
            create_table(&server_admin(server).await).await;
        }
        Self::start_on_existing_table(pool).await
    }

    pub async fn start_on_existing_table(pool: &Pool<Connection>) -> Self {
        let ledger = Arc::new(Ledger::default());
        let writers = (0..WRITERS).map(|_| keep_writing(pool.clone(), Arc::clone(&ledger)));
        let load = Self {
            writers: writers.collect(),
            pool: pool.clone(),
            ledger,
        };
        load.await_commits().await;
        load.ledger.failed.store(false, Relaxed);
        load
    }

    /// Waits until the fault has been felt.
    pub async fn await_failure(&self) {
        eventually("a write fails", async || self.ledger.failed.load(Relaxed)).await;
    }

    /// Requires that writes begun from now on are committed, and soon.
    pub async fn expect_service(&self) {
        let since = Instant::now();
        self.await_commits().await;
        let took = since.elapsed();
        assert!(took < RECOVERY, "service resumed only after {took:?}");
    }

    async fn await_commits(&self) {
        let first = self.ledger.next.load(Relaxed);
        eventually("writes are committed", async || {
            let committed = self.ledger.committed.lock().unwrap();
            committed.iter().filter(|&&n| n >= first).count() >= 2 * WRITERS
        })
        .await;
    }

    /// Requires that the whole pool can write again, and that each committed row is there once.
    pub async fn finish(self, servers: &[&Server]) {
        self.ledger.stop.store(true, Relaxed);
        self.writers.join_all().await;

        eventually("every connection can write", async || {
            let all = (0..self.pool.status().max_capacity).map(|_| self.pool.acquire());
            let leases = join_all(all).await;
            let writes = leases.iter().map(|lease| {
                let write = lease
                    .as_ref()
                    .unwrap()
                    .execute("delete from writes where false", &[]);
                timeout(WRITE_TIMEOUT, write)
            });
            let results = join_all(writes).await;
            results.iter().all(|result| matches!(result, Ok(Ok(_))))
        })
        .await;
        timeout(PATIENCE, self.pool.close()).await.unwrap();

        let mut stored = HashSet::new();
        for server in servers {
            let admin = server_admin(server).await;
            let rows: Vec<i32> = admin.query_scalar("table writes", &[]).await.unwrap();
            for n in rows {
                assert!(stored.insert(n), "{n} was written twice");
            }
        }
        let committed = self.ledger.committed.lock().unwrap();
        let lost: Vec<_> = committed.difference(&stored).collect();
        assert!(lost.is_empty(), "committed but missing: {lost:?}");
    }
}

pub async fn create_table(admin: &Client) {
    let create = "create table writes (n int); grant all on writes to public";
    admin.batch_execute(create).await.unwrap();
}

async fn keep_writing(pool: Pool<Connection>, ledger: Arc<Ledger>) {
    while !ledger.stop.load(Relaxed) {
        let n = ledger.next.fetch_add(1, Relaxed);
        if let Ok(Ok(())) = timeout(WRITE_TIMEOUT, write(&pool, n)).await {
            ledger.committed.lock().unwrap().insert(n);
        } else {
            ledger.failed.store(true, Relaxed);
        }
        sleep(Duration::from_millis(10)).await;
    }
}

/// Odd rows go in through a transaction.
async fn write(pool: &Pool<Connection>, n: i32) -> Result<(), BoxError> {
    const INSERT: &str = "insert into writes select $1 from pg_sleep(0.01)";
    let mut conn = pool.acquire().await?;
    if n % 2 == 0 {
        conn.execute(INSERT, &[&n]).await?;
    } else {
        let transaction = conn.transaction().await?;
        transaction.execute(INSERT, &[&n]).await?;
        transaction.commit().await?;
    }
    Ok(())
}
