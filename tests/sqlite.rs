//! The SQLite adapter, on real databases.

use std::path::Path;
use std::process::Command;
use std::sync::mpsc;
use std::time::Duration;
use std::{env, fs};

use futures_util::future::try_join_all;
use ringpool::sqlite::{Connection, Connections};
use ringpool::{Manager, Pool, Scale};
use rusqlite::TransactionBehavior;
use tokio::sync::oneshot;

/// Far longer than anything should take, so that a slow disk fails no test.
const PATIENCE: Duration = Duration::from_secs(60);
const RERUN: &str = "RINGPOOL_TEST_RERUN";

async fn pool_with_table(connections: Connections, capacity: usize) -> Pool<Connection> {
    let builder = Pool::builder("lite")
        .manager(connections)
        .min_capacity(0)
        .capacity(capacity)
        .acquire_timeout(PATIENCE)
        .check_timeout(PATIENCE);
    let pool = builder.manual_scale().build_warmup().await.unwrap();
    execute(&pool, "create table t (n)").await;
    pool
}

async fn execute(pool: &Pool<Connection>, sql: &'static str) {
    let lease = pool.acquire().await.unwrap();
    lease.run(move |db| db.execute_batch(sql)).await.unwrap();
}

fn count(db: &Connection) -> rusqlite::Result<i64> {
    db.query_row("select count(*) from t", [], |row| row.get(0))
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

/// Runs a test again in a process of its own, which starts in `dir`, and returns what it printed.
fn rerun_in(dir: &Path, test: &str) -> String {
    let mut command = Command::new(env::current_exe().unwrap());
    command.args(["--exact", test, "--nocapture"]);
    let output = command.env(RERUN, "1").current_dir(dir).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    let printed = String::from_utf8(output.stdout).unwrap();
    assert!(printed.contains("1 passed"), "{printed}");
    printed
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
    fs::write(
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
        assert!(error.contains("retrying will not help"), "{error}");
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

#[tokio::test]
async fn transactions_that_read_and_then_write_wait_for_each_other() {
    let dir = tempfile::tempdir().unwrap();
    for connections in [
        Connections::memory(),
        Connections::file(dir.path().join("a.db")),
    ] {
        // The longest wait that SQLite takes, so that a slow machine fails nothing.
        let longest = Duration::from_millis(i32::MAX as u64);
        let patient = connections.after_connect(move |db| db.busy_timeout(longest));
        let pool = pool_with_table(patient, 2).await;
        let append_counts = async || {
            for _ in 0..100 {
                let append = pool.acquire().await.unwrap().run(|db| {
                    let transaction = db.transaction()?;
                    transaction.execute("insert into t values (?)", [count(&transaction)?])?;
                    transaction.commit()
                });
                append.await.unwrap();
            }
        };
        tokio::join!(append_counts(), append_counts());
        execute(&pool, "create unique index no_count_twice on t (n)").await;
        assert_eq!(rows(&pool).await, 200);
    }
}

#[tokio::test]
async fn readers_have_transactions_while_another_holds_the_write_lock() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("a.db");
    let writers = pool_with_table(Connections::file(&path), 1).await;
    let mut writer = writers.acquire().await.unwrap();
    let writing = writer.transaction().unwrap();
    writing.execute("insert into t values (1)", []).unwrap();

    let read = |db: &mut Connection| count(&*db.transaction()?);
    for connections in [
        Connections::file(format!("file:{}?mode=ro", path.display())),
        Connections::file(&path)
            .after_connect(|db| db.pragma_update(None, "query_only", true))
            .after_connect(move |db| read(db).map(drop)),
        Connections::file(&path).after_connect(|db| {
            db.set_transaction_behavior(TransactionBehavior::Deferred);
            Ok(())
        }),
    ] {
        assert_eq!(read(&mut connections.create().await.unwrap()), Ok(0));
    }
}

#[tokio::test]
async fn a_relative_path_keeps_its_meaning_after_a_change_of_directory() {
    if env::var_os(RERUN).is_none() {
        // Each of these characters means something in a URI.
        let dir = tempfile::TempDir::with_prefix("é %41?#").unwrap();
        let test = "a_relative_path_keeps_its_meaning_after_a_change_of_directory";
        rerun_in(dir.path(), test);
        assert!(dir.path().join("a.db").exists() && dir.path().join("é b.db").exists());
        return;
    }
    let used = pool_with_table(Connections::file("a.db"), 1).await;
    let unused = Connections::file("file:é%20b.db?mode=rwc");
    fs::create_dir("elsewhere").unwrap();
    env::set_current_dir("elsewhere").unwrap();

    used.invalidate_all();
    assert_eq!(rows(&used).await, 0);
    pool_with_table(unused, 1).await;
    assert_eq!(fs::read_dir(".").unwrap().count(), 0);

    fs::remove_dir("../elsewhere").unwrap();
    let error = warmup_error(Connections::file("a.db")).await;
    assert!(error.contains("current directory"), "{error}");
}

#[tokio::test]
async fn a_refused_wal_mode_is_logged_once_and_the_database_works() {
    if env::var_os(RERUN).is_none() {
        let dir = tempfile::tempdir().unwrap();
        let test = "a_refused_wal_mode_is_logged_once_and_the_database_works";
        let log = rerun_in(dir.path(), test);
        let warnings: Vec<_> = log.lines().filter(|it| it.contains("WARN")).collect();
        let [warning] = warnings[..] else {
            panic!("{log}");
        };
        for part in ["WAL", "refused.db", r#"journal_mode="delete""#] {
            assert!(warning.contains(part), "{warning}");
        }
        return;
    }
    tracing_subscriber::fmt().with_ansi(false).init();
    // This file system layer has no shared memory, which WAL needs.
    for path in ["file:refused.db?vfs=unix-dotfile", "granted.db"] {
        let pool = pool_with_table(Connections::file(path), 3).await;
        execute(&pool, "insert into t values (1)").await;
        assert_eq!(rows(&pool).await, 1);
    }
}

#[tokio::test]
async fn a_cached_statement_follows_a_migration_on_another_connection() {
    let dir = tempfile::tempdir().unwrap();
    let pool = pool_with_table(Connections::file(dir.path().join("a.db")), 2).await;
    let old = pool.acquire().await.unwrap();
    let stored_type = || -> String {
        let insert = old.prepare_cached("insert into t (n) values (?) returning typeof(n)");
        insert.unwrap().query_row([7], |row| row.get(0)).unwrap()
    };
    assert_eq!(stored_type(), "integer");
    execute(&pool, "drop table t; create table t (id, n text)").await;
    assert_eq!(stored_type(), "text");
}

#[tokio::test]
async fn only_errors_that_waiting_cannot_cure_are_permanent() {
    let dir = tempfile::tempdir().unwrap();
    let file = |name| Connections::file(dir.path().join(name));
    let hook =
        |connections: Connections, sql| connections.after_connect(move |db| db.execute_batch(sql));
    fs::write(dir.path().join("notes.txt"), "no database ".repeat(20)).unwrap();
    let writer = file("locked.db").create().await.unwrap();
    writer.execute_batch("begin immediate").unwrap();
    let impatient_write = "pragma busy_timeout = 0; create table t (n)";

    for (connections, is_permanent) in [
        (Connections::file(":memory:"), true),
        (Connections::file("file::memory:?cache=shared"), true),
        (file("missing/a.db"), true),
        (file("notes.txt"), true),
        (hook(file("a.db"), "typo"), true),
        (hook(file("a.db"), "select * from not_yet_migrated"), false),
        (hook(file("locked.db"), impatient_write), false),
    ] {
        let error = connections.create().await.unwrap_err();
        assert_eq!(connections.is_permanent(&error), is_permanent, "{error:?}");
    }
}
