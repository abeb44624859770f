//! The SQLite adapter, on real databases.

use std::sync::mpsc;
use std::time::Duration;

use futures_util::future::try_join_all;
use ringpool::sqlite::{Connection, Connections};
use ringpool::{Pool, Scale};
use tokio::sync::oneshot;

async fn pool_with_table(connections: Connections, capacity: usize) -> Pool<Connection> {
    let builder = Pool::builder("lite")
        .manager(connections)
        .min_capacity(0)
        .capacity(capacity);
    let pool = builder.manual_scale().build_warmup().await.unwrap();
    execute(&pool, "create table t (n)").await;
    pool
}

async fn execute(pool: &Pool<Connection>, sql: &'static str) {
    let lease = pool.acquire().await.unwrap();
    lease.run(move |db| db.execute_batch(sql)).await.unwrap();
}

fn count(db: &Connection) -> rusqlite::Result<i64> {
    db.query_one("select count(*) from t", [], |row| row.get(0))
}

async fn rows(pool: &Pool<Connection>) -> i64 {
    pool.acquire()
        .await
        .unwrap()
        .run(|db| count(db))
        .await
        .unwrap()
}

async fn warmup_error(connections: Connections) -> String {
    let builder = Pool::builder("lite").manager(connections);
    let pool = builder
        .warmup_timeout(Duration::from_secs(1))
        .build_warmup();
    pool.await.unwrap_err().to_string()
}

#[tokio::test]
async fn connections_opened_at_once_share_a_file_in_wal_mode() {
    let dir = tempfile::tempdir().unwrap();
    let pool = pool_with_table(Connections::file(dir.path().join("a.db")), 16).await;
    execute(&pool, "insert into t values (1)").await;
    for lease in try_join_all((0..16).map(|_| pool.acquire())).await.unwrap() {
        let mode = lease.pragma_query_value(None, "journal_mode", |row| row.get::<_, String>(0));
        assert_eq!((mode.unwrap().as_str(), count(&lease)), ("wal", Ok(1)));
    }
    assert_eq!(pool.status().create_failures, 0);
}

#[tokio::test]
async fn a_memory_database_is_shared_and_outlives_every_connection() {
    let pool = pool_with_table(Connections::memory(), 4).await;
    execute(&pool, "insert into t values (1)").await;
    pool.switch_to(Scale::Min).unwrap();
    pool.settled().await;
    assert_eq!(pool.status().size, 0);
    pool.switch_to(Scale::Max).unwrap();
    for lease in try_join_all((0..4).map(|_| pool.acquire())).await.unwrap() {
        assert_eq!(count(&lease), Ok(1));
    }
}

#[tokio::test]
async fn two_memory_pools_have_a_database_each() {
    let first = pool_with_table(Connections::memory(), 1).await;
    let second = pool_with_table(Connections::memory(), 1).await;
    execute(&first, "insert into t values (1)").await;
    assert_eq!((rows(&first).await, rows(&second).await), (1, 0));
}

#[tokio::test]
async fn concurrent_writers_lose_no_row() {
    let dir = tempfile::tempdir().unwrap();
    for connections in [
        Connections::memory(),
        Connections::file(dir.path().join("a.db")),
    ] {
        let pool = pool_with_table(connections, 4).await;
        let inserts = (0..40).map(|_| execute(&pool, "insert into t values (1)"));
        futures_util::future::join_all(inserts).await;
        assert_eq!(rows(&pool).await, 40);
    }
}

#[tokio::test]
async fn run_rolls_back_what_it_leaves_open_and_keeps_the_connection() {
    let pool = pool_with_table(Connections::memory(), 1).await;
    execute(&pool, "begin; insert into t values (1)").await;
    assert_eq!(rows(&pool).await, 0);
    assert_eq!(pool.status().created, 1);
}

#[tokio::test]
async fn a_transaction_left_open_by_direct_use_never_reaches_the_next_borrower() {
    let pool = pool_with_table(Connections::memory(), 1).await;
    let lease = pool.acquire().await.unwrap();
    lease
        .execute_batch("begin; insert into t values (1)")
        .unwrap();
    drop(lease);
    let next = pool.acquire().await.unwrap();
    assert!(next.is_autocommit());
    assert_eq!(count(&next), Ok(0));
}

#[tokio::test]
async fn a_caller_that_gives_up_does_not_free_the_connection_early() {
    let pool = pool_with_table(Connections::memory(), 1).await;
    let (started, has_started) = oneshot::channel();
    let (finish, may_finish) = mpsc::channel();
    let caller = tokio::spawn(pool.acquire().await.unwrap().run(move |db| {
        started.send(()).unwrap();
        may_finish.recv().unwrap();
        db.execute("insert into t values (1)", [])
    }));
    has_started.await.unwrap();
    caller.abort();
    assert!(caller.await.unwrap_err().is_cancelled());

    assert!(pool.try_acquire().is_none());
    finish.send(()).unwrap();
    assert_eq!(rows(&pool).await, 1);
}

#[tokio::test]
async fn a_panic_in_run_reaches_the_caller_and_costs_only_that_connection() {
    let pool = pool_with_table(Connections::memory(), 1).await;
    let work = pool.acquire().await.unwrap().run::<()>(|db| {
        db.execute_batch("begin; insert into t values (1)")?;
        panic!("in the borrower");
    });
    assert!(tokio::spawn(work).await.unwrap_err().is_panic());
    assert_eq!(rows(&pool).await, 0);
    assert_eq!(pool.status().created, 2);
}

#[tokio::test(start_paused = true)]
async fn a_path_that_cannot_hold_a_shared_database_is_refused_with_the_cause() {
    let dir = tempfile::tempdir().unwrap();
    let text_file = dir.path().join("notes.txt");
    std::fs::write(
        &text_file,
        "not a database, though long enough to have a header",
    )
    .unwrap();
    for (path, cause) in [
        (":memory:".into(), "use `Connections::memory()`"),
        ("".into(), "names no file"),
        (dir.path().join("missing/a.db"), "unable to open"),
        (text_file, "not a database"),
    ] {
        let error = warmup_error(Connections::file(&path)).await;
        assert!(
            error.contains(cause) && error.contains(&format!("{path:?}")),
            "{error}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_failing_set_up_fails_the_create() {
    let error =
        warmup_error(Connections::memory().after_connect(|db| db.execute_batch("typo"))).await;
    assert!(error.contains("syntax error"), "{error}");
}

#[tokio::test]
async fn every_set_up_hook_runs_in_the_order_added() {
    let connections = Connections::memory()
        .after_connect(|db| db.execute_batch("create temp table t (n)"))
        .after_connect(|db| db.execute_batch("insert into t values (1)"));
    let builder = Pool::builder("lite").manager(connections);
    assert_eq!(rows(&builder.build().unwrap()).await, 1);
}

#[tokio::test]
async fn a_leaked_statement_does_not_keep_the_write_lock() {
    let dir = tempfile::tempdir().unwrap();
    let pool = pool_with_table(Connections::file(dir.path().join("db")), 1).await;
    let lease = pool.acquire().await.unwrap();
    lease
        .execute_batch("begin; insert into t values (1)")
        .unwrap();
    std::mem::forget(lease.prepare("select n from t").unwrap());
    drop(lease);
    execute(&pool, "insert into t values (2)").await;
    assert_eq!(rows(&pool).await, 1);
}
