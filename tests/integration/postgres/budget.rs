//! Pools that share a role's connection limit through a budget.

use std::sync::Arc;
use std::time::Duration;

use ringpool::postgres::tokio_postgres::Client;
use ringpool::postgres::{Connection, Connections, NoTls};
use ringpool::{BoxError, Budget, Manager, Pool, async_trait};
use tokio::task::JoinSet;

use crate::database::{Database, PATIENCE, backend, connect, eventually};

/// The server counts a closed connection until its process has exited, so this destroy waits for
/// that. A busy machine could otherwise have any number of them linger.
struct AwaitingExit {
    connections: Connections<NoTls>,
    admin: Arc<Client>,
}

#[async_trait]
impl Manager for AwaitingExit {
    type Item = Connection;

    async fn create(&self) -> Result<Connection, BoxError> {
        self.connections.create().await
    }

    async fn destroy(&self, conn: Connection) {
        let pid = backend(&conn).await;
        self.connections.destroy(conn).await;
        // Unlike `pg_stat_activity`, this looks in the list by which the limit is counted.
        let is_listed = "select pg_cancel_backend($1)";
        while (self.admin.query_one(is_listed, &[&pid]).await).is_ok_and(|row| row.get(0)) {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    }
}

/// The server itself refuses connections past the budget and one more, which is for a slow create
/// that the budget cancels.
async fn pools(database: &Database, count: usize, total: usize) -> Vec<Pool<Connection>> {
    let (role, limit) = (&database.name, total + 1);
    let create = format!("create role {role} login password 'secret' connection limit {limit}");
    database.run(&create).await;
    let (mut config, budget) = (database.config.clone(), Budget::new(total));
    config.user(role).password("secret");
    let admin = Arc::new(connect(&database.config).await);
    let build = |_| {
        let builder = Pool::builder("tenant").manager(AwaitingExit {
            connections: Connections::new(config.clone(), NoTls),
            admin: Arc::clone(&admin),
        });
        let builder = builder.min_capacity(0).max_capacity(total).budget(&budget);
        builder
            .acquire_timeout(PATIENCE)
            .check_timeout(PATIENCE)
            .build()
            .unwrap()
    };
    (0..count).map(build).collect()
}

async fn query(pool: Pool<Connection>, times: usize) {
    for _ in 0..times {
        let conn = pool.acquire().await.unwrap();
        conn.execute("select pg_sleep(0.005)", &[]).await.unwrap();
    }
}

fn assert_none_was_refused(pools: &[Pool<Connection>]) {
    for pool in pools {
        let error = pool.status().last_error.map(|error| error.to_string());
        assert!(
            !error.as_ref().is_some_and(|it| it.contains("too many")),
            "{error:?}"
        );
    }
}

#[tokio::test]
async fn a_second_busy_pool_gets_its_half_and_then_all_of_the_limit() {
    let database = Database::create().await;
    let pools = pools(&database, 2, 12).await;
    let load = |at: usize| JoinSet::from_iter((0..24).map(|_| query(pools[at].clone(), 100_000)));
    let has = async |sizes: [usize; 2]| pools.iter().map(|it| it.status().size).eq(sizes);

    let mut first = load(0);
    eventually("the first has all", async || has([12, 0]).await).await;
    let _second = load(1);
    eventually("each has half", async || has([6, 6]).await).await;
    first.shutdown().await;
    eventually("the second has all", async || has([0, 12]).await).await;
    assert_none_was_refused(&pools);
}

#[tokio::test]
async fn more_pools_than_connections_take_turns_and_the_server_refuses_none() {
    let database = Database::create().await;
    let pools = pools(&database, 12, 3).await;
    let caller = |pool: Pool<Connection>| async move {
        for _ in 0..8 {
            query(pool.clone(), 1).await;
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    };
    JoinSet::from_iter(pools.iter().cloned().map(caller))
        .join_all()
        .await;
    assert_none_was_refused(&pools);
}
