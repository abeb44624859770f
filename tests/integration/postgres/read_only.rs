//! A primary that turns read-only under its connections.

use ringpool::Manager;
use ringpool::postgres::tokio_postgres::error::SqlState;
use ringpool::postgres::{Connection, Connections, NoTls};

use crate::database::{Database, StoppedClock, backend, eventually, insert, pool_of, server_admin};
use crate::load::Load;
use crate::server::Server;

async fn demote(server: &Server) {
    let admin = server_admin(server).await;
    let read_only = "alter system set default_transaction_read_only = on";
    admin.batch_execute(read_only).await.unwrap();
    admin
        .batch_execute("select pg_reload_conf()")
        .await
        .unwrap();
}

async fn is_read_only(conn: &Connection) -> bool {
    let sql = "select current_setting('transaction_read_only')::bool";
    conn.query_one(sql, &[]).await.unwrap().get(0)
}

#[tokio::test(flavor = "multi_thread")]
async fn writes_move_to_the_server_that_accepts_them() {
    let (old, new) = (Server::start(&[], &[]), Server::start(&[], &[]));
    let both = format!("{}?host=127.0.0.1&port={}", old.url(), new.port());
    let manager = Connections::from_url(&both, NoTls).unwrap();
    let pool = pool_of(4, manager.require_writable()).await;
    let load = Load::start(&pool, &[&old, &new]).await;

    demote(&old).await;
    // A periodic check can retire every connection before any write has failed.
    tokio::select! {
        () = load.await_failure() => {}
        () = eventually("a check fails", async || pool.status().check_failures > 0) => {}
    }
    load.expect_service().await;
    load.finish(&[&old, &new]).await;
}

#[tokio::test]
async fn one_failed_check_retires_every_connection_that_must_write() {
    let server = Server::start(&[], &[]);
    let url = format!("{}?target_session_attrs=read-write", server.url());
    let strict = Connections::from_url(&url, NoTls).unwrap();
    let lenient = Connections::from_url(&server.url(), NoTls).unwrap();
    let mut checked = strict.create().await.unwrap();
    let sibling = strict.create().await.unwrap();
    let mut reader = lenient.create().await.unwrap();
    strict.check(&mut checked).await.unwrap();

    demote(&server).await;
    for conn in [&checked, &reader] {
        eventually("read-only", async || is_read_only(conn).await).await;
    }
    assert!(!strict.is_broken(&sibling));
    let error = strict.check(&mut checked).await.unwrap_err();
    assert!(error.to_string().contains("read-only"), "{error}");
    assert!(strict.is_broken(&sibling));
    strict.create().await.unwrap_err();
    lenient.check(&mut reader).await.unwrap();
}

#[tokio::test]
async fn a_borrowers_own_read_only_session_is_undone_and_retires_nothing() {
    let _clock = StoppedClock::new();
    let db = Database::create().await;
    let pool = pool_of(1, db.connections().require_writable()).await;
    let conn = pool.acquire().await.unwrap();
    let session = backend(&conn).await;
    let read_only = "set session characteristics as transaction read only";
    conn.batch_execute(read_only).await.unwrap();
    assert!(is_read_only(&conn).await);
    drop(conn);

    let next = pool.acquire().await.unwrap();
    insert(&next, 1).await;
    assert_eq!(backend(&next).await, session);
}

#[tokio::test]
async fn a_borrowers_own_read_only_transaction_retires_nothing() {
    let _clock = StoppedClock::new();
    let db = Database::create().await;
    let pool = pool_of(1, db.connections().require_writable()).await;
    let mut conn = pool.acquire().await.unwrap();
    let session = backend(&conn).await;
    let report = conn.transaction_with("read only").await.unwrap();
    let error = report.execute("delete from t", &[]).await.unwrap_err();
    assert_eq!(error.code(), Some(&SqlState::READ_ONLY_SQL_TRANSACTION));
    drop(report);
    drop(conn);

    let next = pool.acquire().await.unwrap();
    insert(&next, 1).await;
    assert_eq!(backend(&next).await, session);
}
