//! Nothing that one borrower leaves running or open reaches the next.

use std::pin::pin;

use futures_util::future::join_all;
use futures_util::{FutureExt, SinkExt};
use ringpool::postgres::{Connection, Connections, NoTls};
use ringpool::{Lease, Manager};

use crate::database::{Database, StoppedClock, backend, insert, pool_of};

const SLOW_INSERT: &str = "insert into t select 1 from pg_sleep(600)";
const SLEEPING: &str = "wait_event = 'PgSleep'";

#[tokio::test]
async fn a_transaction_left_open_is_rolled_back_however_it_began() {
    let _clock = StoppedClock::new();
    let db = Database::create().await;
    let pool = db.pool().await;
    let session = backend(&pool.acquire().await.unwrap()).await;

    for way in 0..6 {
        let mut conn = pool.acquire().await.unwrap();
        match way {
            0 => conn.batch_execute("select 1; begin").await.unwrap(),
            1 => assert_eq!(conn.execute("/* select */ begin", &[]).await.unwrap(), 0),
            2 => drop(conn.query("start transaction", &[]).await.unwrap()),
            3 => conn.client().batch_execute("begin").await.unwrap(),
            4 => std::mem::forget(conn.client_mut().transaction().await.unwrap()),
            _ => std::mem::forget(conn.transaction().await.unwrap()),
        }
        insert(&conn, -1).await;
        drop(conn);

        let next = pool.acquire().await.unwrap();
        insert(&next, way).await;
        assert_eq!(db.rows().await, Vec::from_iter(0..=way));
        assert_eq!(backend(&next).await, session, "the connection is kept");
    }
}

#[tokio::test]
async fn an_aborted_transaction_is_rolled_back() {
    let _clock = StoppedClock::new();
    let db = Database::create().await;
    let pool = db.pool().await;
    let conn = pool.acquire().await.unwrap();
    let session = backend(&conn).await;
    conn.batch_execute("begin; select 1 / 0").await.unwrap_err();
    drop(conn);

    assert_eq!(backend(&pool.acquire().await.unwrap()).await, session);
}

#[tokio::test]
async fn locks_are_released_without_waiting_for_another_borrower() {
    let db = Database::create().await;
    let pool = db.pool().await;
    let conn = pool.acquire().await.unwrap();
    conn.batch_execute("begin; lock t").await.unwrap();
    db.await_sessions(1, "state = 'idle in transaction'").await;

    drop(conn);
    db.await_sessions(1, "state = 'idle'").await;
}

#[tokio::test]
async fn an_abandoned_query_is_cancelled_however_it_was_sent() {
    let db = Database::create().await;
    let pool = db.pool().await;

    for way in 0..5 {
        let mut conn = pool.acquire().await.unwrap();
        match way {
            0 => db.abandon(conn.execute(SLOW_INSERT, &[])).await,
            1 => db.abandon(conn.batch_execute(SLOW_INSERT)).await,
            2 => db.abandon(conn.client().execute(SLOW_INSERT, &[])).await,
            3 => {
                let transaction = conn.transaction().await.unwrap();
                db.abandon(transaction.execute(SLOW_INSERT, &[])).await;
            }
            _ => {
                let pipelined = (0..3).map(|_| conn.batch_execute(SLOW_INSERT));
                db.abandon(join_all(pipelined)).await;
            }
        }
        drop(conn);

        db.await_sessions(0, SLEEPING).await;
        // Long enough for a stray cancel request to hit it.
        let next = pool.acquire().await.unwrap();
        next.execute("select pg_sleep(0.1)", &[]).await.unwrap();
        assert_eq!(db.rows().await, [0; 0]);
    }
}

#[tokio::test]
async fn an_abandoned_query_is_cancelled_however_the_connection_goes() {
    let db = Database::create().await;
    let endings: [fn(Lease<Connection>); 2] = [Lease::invalidate, |conn| drop(Lease::detach(conn))];
    let pool = db.pool().await;
    for end in endings {
        let conn = pool.acquire().await.unwrap();
        db.abandon(conn.execute(SLOW_INSERT, &[])).await;
        end(conn);
        db.await_sessions(0, SLEEPING).await;
    }

    let conn = pool.acquire().await.unwrap();
    db.abandon(conn.execute(SLOW_INSERT, &[])).await;
    drop((pool, conn));
    db.await_sessions(0, "true").await;
}

#[tokio::test]
async fn a_query_that_outlives_its_row_count_error_is_cancelled() {
    let db = Database::create().await;
    let pool = db.pool().await;
    let conn = pool.acquire().await.unwrap();
    // The rows are wide, so that the server sends the first ones before it stalls.
    let stalls = "select repeat('x', 100000), pg_sleep(n / 4 * 600) from generate_series(1, 4) n";
    conn.query_one(stalls, &[]).await.unwrap_err();
    db.await_sessions(1, SLEEPING).await;

    drop(conn);
    db.await_sessions(0, SLEEPING).await;
}

#[tokio::test]
async fn a_copy_that_outlives_its_lease_does_not_block_the_next_borrower() {
    let db = Database::create().await;
    let pool = db.pool().await;
    let conn = pool.acquire().await.unwrap();
    let mut copy = pin!(conn.client().copy_in("copy t from stdin").await.unwrap());
    copy.send(&b"1\n"[..]).await.unwrap();
    drop(conn);

    insert(&pool.acquire().await.unwrap(), 2).await;
    assert_eq!(db.rows().await, [2]);
}

#[tokio::test]
async fn an_abandoned_query_that_has_finished_costs_no_connection() {
    let db = Database::create().await;
    let manager = db.connections();
    // A reset races a short timer, which a busy machine may lose now and then.
    for _ in 0..20 {
        let mut conn = manager.create().await.unwrap();
        assert!(conn.query("select 1", &[]).now_or_never().is_none());
        assert!(manager.needs_reset(&conn));
        if manager.reset(&mut conn).await.is_ok() {
            assert!(!manager.needs_reset(&conn));
            return;
        }
    }
    panic!("every connection was given up");
}

#[tokio::test]
async fn ordinary_use_sends_the_server_nothing_extra() {
    let db = Database::create().await;
    let mut config = db.config.clone();
    config.options("-c log_statement=all");
    let manager = Connections::new(config, NoTls);
    let pool = pool_of(1, manager).await;

    insert(&pool.acquire().await.unwrap(), 1).await;
    let conn = pool.acquire().await.unwrap();
    conn.query("select 1 / (n - 1) from t", &[])
        .await
        .unwrap_err();
    drop(conn);
    let mut conn = pool.acquire().await.unwrap();
    conn.transaction().await.unwrap().commit().await.unwrap();
    drop(conn);
    pool.acquire()
        .await
        .unwrap()
        .query("table t", &[])
        .await
        .unwrap();

    let (log, prefix) = (db.server.log(), format!("{} LOG:", db.name));
    let received: Vec<_> = log
        .lines()
        .filter_map(|line| Some(line.strip_prefix(&prefix)?.rsplit_once(": ")?.1))
        .collect();
    let sent = [
        // Once, at login.
        "SELECT pg_backend_pid()",
        "insert into t values ($1)",
        "select 1 / (n - 1) from t",
        "BEGIN",
        "SELECT 1; COMMIT",
        "table t",
    ];
    assert_eq!(received, sent);
}
