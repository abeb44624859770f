//! Under each fault, with load running: no committed row is lost, and service resumes within 5 s.

use std::time::Duration;

use ringpool::postgres::tokio_postgres::error::SqlState;
use ringpool::postgres::tokio_postgres::{Client, Config};
use ringpool::postgres::{Connection, Connections, NoTls};
use ringpool::{Manager, Pool};
use tokio::time::{sleep, timeout};

use crate::database::{
    Database, PATIENCE, backend, connect, eventually, full_text, pool_of, server_admin,
};
use crate::load::{Load, create_table};
use crate::proxy::Proxy;
use crate::server::{Server, url_at};

/// Long enough for the pool's backoff to have grown.
const OUTAGE: Duration = Duration::from_secs(4);

async fn pool_at(port: u16) -> Pool<Connection> {
    pool_of(4, Connections::from_url(&url_at(port), NoTls).unwrap()).await
}

async fn terminate(admin: &Client, user: &str) {
    let sql = "select pg_terminate_backend(pid) from pg_stat_activity \
               where usename = $1 and backend_type = 'client backend' and pid <> pg_backend_pid()";
    assert!(admin.execute(sql, &[&user]).await.unwrap() > 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn it_recovers_from_a_restart() {
    let mut server = Server::start(&[], &[]);
    let load = Load::start(&pool_at(server.port()).await, &[&server]).await;

    server.stop();
    load.await_failure().await;
    sleep(OUTAGE).await;
    server.resume();
    load.expect_service().await;
    load.finish(&[&server]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn it_recovers_from_terminated_backends() {
    let server = Server::start(&[], &[]);
    let load = Load::start(&pool_at(server.port()).await, &[&server]).await;
    let admin = server_admin(&server).await;

    for _ in 0..3 {
        terminate(&admin, "postgres").await;
        load.expect_service().await;
    }
    load.await_failure().await;
    load.finish(&[&server]).await;
}

async fn recovers_from_network(fault: fn(&Proxy)) {
    let server = Server::start(&[], &[]);
    let proxy = Proxy::start(server.port()).await;
    let load = Load::start(&pool_at(proxy.port()).await, &[&server]).await;

    fault(&proxy);
    load.await_failure().await;
    sleep(OUTAGE).await;
    proxy.heal();
    load.expect_service().await;
    load.finish(&[&server]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn it_recovers_from_a_cut_network() {
    recovers_from_network(Proxy::cut).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn it_recovers_from_a_silent_network() {
    recovers_from_network(Proxy::silence).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn it_serves_with_the_connections_that_a_full_server_allows_and_then_fills_up() {
    let slots = ["max_connections = 8", "superuser_reserved_connections = 2"];
    let server = Server::start(&slots, &[]);
    let mut config: Config = server.url().parse().unwrap();
    let admin = connect(&config).await;
    let role = "create role app login password 'app'";
    admin.batch_execute(role).await.unwrap();
    // Made now, since the pool's attempts may later take even the reserved slots for a moment.
    create_table(&admin).await;
    config.user("app").password("app");
    let mut rivals = Vec::new();
    for _ in 0..5 {
        rivals.push(connect(&config).await);
    }

    let manager = Connections::new(config, NoTls);
    let pool = Pool::builder("full")
        .manager(manager)
        .capacity(4)
        .build()
        .unwrap();
    eventually("a timeout names its cause", async || {
        let refused = pool.acquire_timeout(Duration::from_millis(200)).await;
        full_text(&refused.unwrap_err()).contains(SqlState::TOO_MANY_CONNECTIONS.code())
    })
    .await;

    rivals.pop();
    let load = Load::start_on_existing_table(&pool).await;
    sleep(OUTAGE).await;
    load.expect_service().await;
    // A write that times out costs the connection, until the next attempt.
    eventually("it has one", async || pool.status().size == 1).await;

    rivals.clear();
    load.finish(&[&server]).await;
}

#[tokio::test]
async fn idle_connections_gone_silent_are_never_lent() {
    let db = Database::create().await;
    let proxy = Proxy::start(db.server.port()).await;
    let pool = pool_at(proxy.port()).await;

    proxy.silence();
    proxy.heal();
    // Past `check_after_idle`.
    sleep(Duration::from_millis(1500)).await;
    let served = async { backend(&pool.acquire().await.unwrap()).await };
    timeout(PATIENCE, served).await.unwrap();
}

#[tokio::test]
async fn a_connection_is_broken_from_the_moment_of_a_fatal_error() {
    let db = Database::create().await;
    let manager = db.connections();
    let conn = manager.create().await.unwrap();
    let end_session = "select pg_terminate_backend(pg_backend_pid())";

    let error = conn.execute(end_session, &[]).await.unwrap_err();
    assert!(error.is_closed() || error.code() == Some(&SqlState::ADMIN_SHUTDOWN));
    assert!(manager.is_broken(&conn));
}
