//! The managers of diesel-async, deadpool-postgres and r2d2_postgres.

use deadpool_postgres::{ClientWrapper, ManagerConfig, RecyclingMethod};
use diesel::sql_types::Integer;
use diesel_async::pooled_connection::AsyncDieselConnectionManager;
use diesel_async::{
    AnsiTransactionManager, AsyncPgConnection, RunQueryDsl, SimpleAsyncConnection,
    TransactionManager,
};
use r2d2_postgres::{PostgresConnectionManager, postgres};
use ringpool::bridge::{Bb8, Deadpool, R2d2};
use ringpool::{Lease, Manager};
use tokio::task::spawn_blocking;
use tokio_postgres::NoTls;

use crate::cases::{Backend, Client, cases, pool_of};
use crate::postgres_server::Server;

cases! {
    diesel_on_bb8: DieselOnBb8,
    diesel_on_deadpool: DieselOnDeadpool,
    on_deadpool: OnDeadpool,
    on_r2d2: OnR2d2,
}

const SESSION: &str = "select pg_backend_pid()";
/// Ends any transaction, and outside one causes no warning, as a lone `rollback` would.
const ROLL_BACK: &str = "begin; rollback";

fn insert(n: i32) -> String {
    format!("insert into t values ({n})")
}

struct Postgres(Server);

impl Postgres {
    async fn query(&self, sql: &str) -> Vec<tokio_postgres::Row> {
        let (admin, socket) = tokio_postgres::connect(&self.url(), NoTls).await.unwrap();
        tokio::spawn(socket);
        admin.query(sql, &[]).await.unwrap()
    }
}

impl Backend for Postgres {
    async fn start() -> Self {
        let postgres = Self(Server::start(&[], &[]));
        postgres.query("create table t (n int)").await;
        postgres
    }

    fn url(&self) -> String {
        self.0.url()
    }

    fn stop(&mut self) {
        self.0.stop();
    }

    fn resume(&mut self) {
        self.0.resume();
    }

    async fn kill(&self, session: i64) {
        let kill = format!("select pg_terminate_backend({session}, 60000)");
        assert!(self.query(&kill).await[0].get::<_, bool>(0));
    }

    async fn committed(&self) -> Vec<i32> {
        let rows = self.query("select n from t order by n").await;
        rows.iter().map(|row| row.get(0)).collect()
    }
}

fn diesel(url: &str) -> AsyncDieselConnectionManager<AsyncPgConnection> {
    AsyncDieselConnectionManager::new(url)
}

/// Declares a client of diesel-async behind one of the bridges.
macro_rules! diesel_client {
    ($name:ident, $bridge:ident) => {
        struct $name;

        impl Client for $name {
            type Backend = Postgres;
            type Connection = AsyncPgConnection;

            fn manager(url: &str) -> impl Manager<Item = AsyncPgConnection> {
                $bridge::new(diesel(url))
            }

            async fn session(mut lease: Lease<AsyncPgConnection>) -> i64 {
                let pid = diesel::dsl::sql::<Integer>(SESSION).get_result::<i32>(&mut *lease);
                pid.await.unwrap().into()
            }

            async fn write(mut lease: Lease<AsyncPgConnection>, n: i32) {
                lease.batch_execute(&insert(n)).await.unwrap();
            }

            /// This is what a cancelled `transaction` leaves.
            async fn abandon_write(mut lease: Lease<AsyncPgConnection>, n: i32) {
                let begun = AnsiTransactionManager::begin_transaction(&mut *lease).await;
                begun.unwrap();
                Self::write(lease, n).await;
            }
        }
    };
}

diesel_client!(DieselOnBb8, Bb8);
diesel_client!(DieselOnDeadpool, Deadpool);

struct OnDeadpool;

fn verified(url: &str) -> deadpool_postgres::Manager {
    let recycling_method = RecyclingMethod::Verified;
    let config = ManagerConfig { recycling_method };
    deadpool_postgres::Manager::from_config(url.parse().unwrap(), NoTls, config)
}

impl Client for OnDeadpool {
    type Backend = Postgres;
    type Connection = ClientWrapper;

    fn manager(url: &str) -> impl Manager<Item = ClientWrapper> {
        Deadpool::new(verified(url))
    }

    async fn session(lease: Lease<ClientWrapper>) -> i64 {
        let row = lease.query_one(SESSION, &[]).await.unwrap();
        row.get::<_, i32>(0).into()
    }

    async fn write(lease: Lease<ClientWrapper>, n: i32) {
        lease.batch_execute(&insert(n)).await.unwrap();
    }

    async fn abandon_write(mut lease: Lease<ClientWrapper>, n: i32) {
        let transaction = lease.transaction().await.unwrap();
        transaction.batch_execute(&insert(n)).await.unwrap();
    }
}

/// Its client runs a runtime of its own, and so panics if used or dropped on an async worker.
struct OnR2d2;

fn blocking(url: &str) -> PostgresConnectionManager<NoTls> {
    PostgresConnectionManager::new(url.parse().unwrap(), NoTls)
}

async fn run(mut lease: Lease<postgres::Client>, sql: String) {
    let done = spawn_blocking(move || lease.batch_execute(&sql));
    done.await.unwrap().unwrap();
}

impl Client for OnR2d2 {
    type Backend = Postgres;
    type Connection = postgres::Client;

    fn manager(url: &str) -> impl Manager<Item = postgres::Client> {
        R2d2::new(blocking(url))
    }

    async fn session(mut lease: Lease<postgres::Client>) -> i64 {
        let row = spawn_blocking(move || lease.query_one(SESSION, &[]));
        row.await.unwrap().unwrap().get::<_, i32>(0).into()
    }

    async fn write(lease: Lease<postgres::Client>, n: i32) {
        run(lease, insert(n)).await;
    }

    async fn abandon_write(mut lease: Lease<postgres::Client>, n: i32) {
        let done = spawn_blocking(move || lease.transaction()?.batch_execute(&insert(n)));
        done.await.unwrap().unwrap();
    }
}

#[tokio::test]
async fn a_transaction_from_plain_sql_passes_diesel_at_home_and_a_hook_stops_it() {
    let server = Postgres::start().await;
    let home = bb8::Pool::builder().max_size(1);
    let home = home.build(diesel(&server.url())).await.unwrap();
    for sql in ["begin", &insert(1)] {
        home.get().await.unwrap().batch_execute(sql).await.unwrap();
    }
    assert_eq!(server.committed().await, [0; 0]);

    let manager = Bb8::new(diesel(&server.url()))
        .before_acquire(|conn| Box::pin(async { Ok(conn.batch_execute(ROLL_BACK).await?) }));
    let pool = pool_of(1, manager).await;
    for sql in ["begin; insert into t values (2)", &insert(3)] {
        let mut lease = pool.acquire().await.unwrap();
        lease.batch_execute(sql).await.unwrap();
    }
    assert_eq!(server.committed().await, [3]);
}

#[tokio::test]
async fn a_transaction_from_plain_sql_passes_r2d2_at_home_and_a_hook_stops_it() {
    let server = Postgres::start().await;
    let manager = blocking(&server.url());
    let at_home = spawn_blocking(|| {
        let home = r2d2::Pool::builder().max_size(1).build(manager).unwrap();
        for sql in ["begin", &insert(1)] {
            home.get().unwrap().batch_execute(sql).unwrap();
        }
    });
    at_home.await.unwrap();
    assert_eq!(server.committed().await, [0; 0]);

    let manager = R2d2::new(blocking(&server.url()))
        .before_acquire(|client| Ok(client.batch_execute(ROLL_BACK)?));
    let pool = pool_of(1, manager).await;
    for sql in ["begin; insert into t values (2)".into(), insert(3)] {
        run(pool.acquire().await.unwrap(), sql).await;
    }
    assert_eq!(server.committed().await, [3]);
    pool.close().await;
}

#[tokio::test]
async fn a_transaction_from_plain_sql_passes_deadpool_at_home_and_a_hook_stops_it() {
    let server = Postgres::start().await;
    let home = deadpool_postgres::Pool::builder(verified(&server.url()));
    let home = home.max_size(1).build().unwrap();
    for sql in ["begin", &insert(1)] {
        home.get().await.unwrap().batch_execute(sql).await.unwrap();
    }
    assert_eq!(server.committed().await, [0; 0]);

    let manager = Deadpool::new(verified(&server.url()))
        .before_acquire(|client| Box::pin(async { Ok(client.batch_execute(ROLL_BACK).await?) }));
    let pool = pool_of(1, manager).await;
    for sql in ["begin; insert into t values (2)", &insert(3)] {
        let lease = pool.acquire().await.unwrap();
        lease.batch_execute(sql).await.unwrap();
    }
    assert_eq!(server.committed().await, [3]);
}

#[test]
fn a_program_may_end_without_closing_a_pool_of_blocking_clients() {
    let server = Server::start(&[], &[]);
    for _ in 0..10 {
        let runtime = tokio::runtime::Runtime::new().unwrap();
        runtime.block_on(async {
            let pool = pool_of(3, OnR2d2::manager(&server.url())).await;
            assert!(OnR2d2::session(pool.acquire().await.unwrap()).await > 0);
        });
    }
}
