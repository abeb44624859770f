//! Replicas in separate processes, with their connections counted by the server.

use std::time::Duration;

use tokio::task::block_in_place;
use tokio::time::sleep;

use crate::backend::Backend;
use crate::daemon::Daemon;
use crate::pgbouncer::PgBouncer;
use crate::process::{self, Process};
use crate::server::Server;
use crate::{connect, redis_server};

const TOTAL: usize = 6;
/// For what has no stated limit.
const PATIENCE: u64 = 40;
const LONGER_THAN_A_LEASE: Duration = Duration::from_secs(12);

/// One test, because nearly all of its time is spent waiting for leases, which can overlap.
#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn processes_share_one_budget() {
    if process::serve_if_child().await {
        return;
    }
    let (server, redis) = (Server::start(&[], &[]), redis_server::start());
    let pooler = PgBouncer::start(server.port(), &[], &[]);
    let failing_postgres = Store::Postgres(Server::start(&[], &[]));
    let failing_redis = Store::Redis(redis_server::start());
    let full_server = Server::start(&[&format!("max_connections = {}", TOTAL + 3)], &[]);

    let (postgres, redis_url) = (server.url(), redis_server::url_at(redis.port()));
    let fleet = |name, store: &str| Fleet::new(name, store, &postgres);
    tokio::join!(
        come_and_go(fleet("postgres", &postgres)),
        come_and_go(fleet("redis", &redis_url)),
        pause(fleet("pgbouncer-pause", &pooler.url("postgres"))),
        pause(fleet("redis-pause", &redis_url)),
        lose_the_store(
            fleet("postgres-outage", &failing_postgres.url()),
            failing_postgres
        ),
        lose_the_store(fleet("redis-outage", &failing_redis.url()), failing_redis),
        fill_and_crash(full_server),
    );
}

async fn come_and_go(mut fleet: Fleet) {
    let _a = fleet.start("a").await;
    fleet
        .backend
        .expect("first start", PATIENCE, &[("a", 6)])
        .await;
    let b = fleet.start("b").await;
    fleet
        .backend
        .expect("newcomer", 5, &[("a", 3), ("b", 3)])
        .await;

    let c = fleet.start_with_total("c", 3).await;
    let thirds = [("a", 1), ("b", 1), ("c", 1)];
    fleet.backend.expect("smaller total", 5, &thirds).await;
    c.stop().await;
    fleet
        .backend
        .expect("clean stop", 5, &[("a", 3), ("b", 3)])
        .await;

    b.signal("KILL").await;
    fleet
        .backend
        .expect("kill", 20, &[("a", 6), ("b", 0)])
        .await;
    fleet.expect_peak(TOTAL).await;
}

async fn pause(mut fleet: Fleet) {
    let (_a, b) = (fleet.start("a").await, fleet.start("b").await);
    let halves = [("a", 3), ("b", 3)];
    fleet.settle(&halves).await;

    b.signal("STOP").await;
    fleet
        .backend
        .expect("pause", 20, &[("a", 6), ("b", 3)])
        .await;
    fleet.expect_peak(TOTAL + 3).await;
    b.signal("CONT").await;
    fleet.backend.expect("return", 5, &halves).await;
    fleet.expect_peak(TOTAL + 3).await;
}

async fn lose_the_store(mut fleet: Fleet, mut store: Store) {
    let (mut a, b) = (fleet.start("a").await, fleet.start("b").await);
    let halves = [("a", 3), ("b", 3), ("c", 0)];
    fleet.settle(&halves).await;

    store.crash();
    let mut c = fleet.start("c").await;
    sleep(LONGER_THAN_A_LEASE).await;
    let served = a.served().await;
    sleep(Duration::from_secs(1)).await;
    assert!(a.served().await > served);
    assert_eq!(
        halves,
        halves.map(|(name, _)| (name, fleet.backend.count(name)))
    );
    let error = c.store_error().await;
    assert!(error.contains("refused"), "{error}");

    store.resume();
    let thirds = [("a", 2), ("b", 2), ("c", 2)];
    fleet.backend.expect("restart", PATIENCE, &thirds).await;
    assert_eq!(c.store_error().await, "");

    b.stop().await;
    store.erase().await;
    let _d = fleet.start("d").await;
    let thirds = [("a", 2), ("c", 2), ("d", 2)];
    fleet.backend.expect("data lost", PATIENCE, &thirds).await;
    fleet.expect_peak(TOTAL).await;
}

/// The store is the backend, with room for the budget, a connection for each process, and the count.
async fn fill_and_crash(mut server: Server) {
    let mut fleet = Fleet::new("full-server", &server.url(), &server.url());
    let (mut a, mut b) = (fleet.start("a").await, fleet.start("b").await);
    let halves = [("a", 3), ("b", 3)];
    fleet.settle(&halves).await;
    let refusal = connect(&server.url()).await.unwrap_err();
    assert!(
        format!("{refusal:?}").contains("too many clients"),
        "{refusal:?}"
    );

    block_in_place(|| server.stop());
    fleet
        .backend
        .expect("crash", PATIENCE, &[("a", 0), ("b", 0)])
        .await;
    block_in_place(|| server.resume());
    fleet.backend.expect("restart", PATIENCE, &halves).await;

    b.go_idle().await;
    fleet
        .backend
        .expect("one goes idle", PATIENCE, &[("a", 5), ("b", 1)])
        .await;
    assert_eq!(a.store_error().await, "");
}

struct Fleet {
    name: &'static str,
    store_url: String,
    backend: Backend,
}

impl Fleet {
    fn new(name: &'static str, store_url: &str, backend_url: &str) -> Self {
        Self {
            name,
            store_url: store_url.to_owned(),
            backend: Backend::watch(backend_url, name),
        }
    }

    async fn start(&self, replica: &str) -> Process {
        self.start_with_total(replica, TOTAL).await
    }

    async fn start_with_total(&self, replica: &str, total: usize) -> Process {
        Process::start(
            self.name,
            total,
            &self.store_url,
            &self.backend.url_for(replica),
        )
        .await
    }

    /// Shares can move for a moment after a start, while the pools find out their demand.
    async fn settle(&mut self, counts: &[(&str, usize)]) {
        self.backend.expect("first start", PATIENCE, counts).await;
        sleep(Duration::from_secs(2)).await;
        self.backend.expect("settled", PATIENCE, counts).await;
    }

    async fn expect_peak(&self, peak: usize) {
        sleep(Duration::from_secs(1)).await;
        assert_eq!(self.backend.peak(), peak, "{}", self.name);
    }
}

enum Store {
    Postgres(Server),
    Redis(Daemon),
}

impl Store {
    fn url(&self) -> String {
        match self {
            Self::Postgres(server) => server.url(),
            Self::Redis(server) => redis_server::url_at(server.port()),
        }
    }

    fn crash(&mut self) {
        block_in_place(|| match self {
            Self::Postgres(server) => server.stop(),
            Self::Redis(server) => server.stop(),
        });
    }

    fn resume(&mut self) {
        block_in_place(|| match self {
            Self::Postgres(server) => server.resume(),
            Self::Redis(server) => server.resume(),
        });
    }

    async fn erase(&self) {
        match self {
            Self::Postgres(_) => {
                let client = connect(&self.url()).await.unwrap();
                client
                    .batch_execute("drop table ringpool_budgets")
                    .await
                    .unwrap();
            }
            Self::Redis(_) => {
                let mut client = redis::Client::open(self.url()).unwrap();
                redis::cmd("FLUSHALL").exec(&mut client).unwrap();
            }
        }
    }
}
