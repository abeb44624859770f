//! What one borrower leaves never reaches the next.

use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;

use futures_util::TryStreamExt;
use sqlx::{SqlSafeStr, query, query_scalar};
use tokio::time::timeout;

use super::*;

/// Drops `work` when it has to wait for the `waits + 1`th time. Says whether it ended before that.
async fn cancel_after(mut waits: usize, work: impl Future<Output = sqlx::Result<()>>) -> bool {
    let mut work = pin!(work);
    poll_fn(|cx| match work.as_mut().poll(cx) {
        Poll::Ready(result) => Poll::Ready(result.map(|()| true).unwrap()),
        Poll::Pending if waits == 0 => Poll::Ready(false),
        Poll::Pending => {
            waits -= 1;
            Poll::Pending
        }
    })
    .await
}

/// Cancels `work` at each of its waits in turn.
async fn cancel_everywhere(work: impl AsyncFn(&Pool<Conn>) -> sqlx::Result<()>) {
    let db = Database::create().await;
    // On MySQL, a connection that has lost its place may wait for a reply that never comes.
    let builder = db.builder().check_timeout(Duration::from_secs(3));
    let pool = builder.build_warmup().await.unwrap();
    let mut cancelled = 0;
    // The server may answer before the client has to wait, so one sweep can miss a place.
    for _ in 0..3 {
        for waits in 0.. {
            let ended = cancel_after(waits, work(&pool)).await;
            db.assert_clean(&pool).await;
            if ended {
                break;
            }
            cancelled += 1;
        }
    }
    assert!(cancelled > 0);
}

#[tokio::test]
async fn a_query_may_be_cancelled_at_any_point() {
    cancel_everywhere(async |pool| {
        // New text each time, so that it has to be prepared.
        let sql = AssertSqlSafe(format!("{ECHO}, {}", unique()));
        query(sql).bind(1_i64).fetch_all(pool).await.map(drop)
    })
    .await;
}

#[tokio::test]
async fn a_prepare_may_be_cancelled_at_any_point() {
    cancel_everywhere(async |pool| {
        // With no parameter and no column, MySQL's reply looks like any other success.
        let sql = AssertSqlSafe(format!("delete from t where n = {}", unique()));
        pool.prepare(sql.into_sql_str()).await.map(drop)
    })
    .await;
}

#[tokio::test]
async fn the_pools_transaction_may_be_cancelled_at_any_point() {
    cancel_everywhere(async |pool| {
        let mut transaction = pool.begin().await?;
        insert(&mut *transaction, 1).await?;
        transaction.rollback().await
    })
    .await;
}

#[tokio::test]
async fn a_leases_transaction_may_be_cancelled_at_any_point() {
    cancel_everywhere(async |pool| {
        let mut lease = pool.acquire().await?;
        let mut transaction = lease.begin().await?;
        insert(&mut *transaction, 1).await?;
        transaction.rollback().await
    })
    .await;
}

#[tokio::test]
async fn what_can_be_undone_is_undone_on_the_same_connection() {
    let db = Database::create().await;
    let pool = db.pool().await;
    let first = session(&pool).await;

    let mut dropped = pool.begin().await.unwrap();
    insert(&mut *dropped, 1).await.unwrap();
    drop(dropped);
    db.assert_clean(&pool).await;

    let mut failed = pool.begin().await.unwrap();
    insert(&mut *failed, 1).await.unwrap();
    insert(&mut *failed, 1).await.unwrap_err();
    drop(failed);
    db.assert_clean(&pool).await;

    let plain_sql = "begin; insert into t values (1)";
    pool.execute(plain_sql).await.unwrap();
    db.assert_clean(&pool).await;

    let mut rows = query_scalar::<_, i64>(MANY_ROWS).fetch(&pool);
    assert_eq!(rows.try_next().await.unwrap(), Some(1));
    drop(rows);
    db.assert_clean(&pool).await;

    assert_eq!(session(&pool).await, first);
}

#[tokio::test]
async fn a_script_that_fails_inside_its_own_transaction_is_rolled_back() {
    let db = Database::create().await;
    let pool = db.pool().await;
    let script = "begin; insert into t values (1); insert into t values (1); commit";
    pool.execute(script).await.unwrap_err();
    db.assert_clean(&pool).await;
}

#[tokio::test]
async fn a_leaked_transaction_is_not_handed_on() {
    let db = Database::create().await;
    let pool = db.pool().await;
    let mut lease = pool.acquire().await.unwrap();
    let mut leaked = lease.begin().await.unwrap();
    insert(&mut *leaked, 1).await.unwrap();
    std::mem::forget(leaked);
    drop(lease);
    db.assert_clean(&pool).await;
}

#[tokio::test]
async fn a_dropped_transaction_frees_its_locks_without_another_borrower() {
    let db = Database::create().await;
    let pool = db.pool().await;
    let mut dropped = pool.begin().await.unwrap();
    insert(&mut *dropped, 1).await.unwrap();
    drop(dropped);
    let same_key = db.run("insert into t values (1)".into());
    timeout(PATIENCE, same_key).await.unwrap();
}

#[tokio::test]
async fn nobody_waits_for_the_end_of_a_long_query_that_was_dropped() {
    let db = Database::create().await;
    let builder = db.builder().check_timeout(Duration::from_secs(1));
    let pool = builder.build_warmup().await.unwrap();
    let mut lease = pool.acquire().await.unwrap();
    let sleep = timeout(Duration::from_millis(200), lease.execute(SLEEP));
    sleep.await.unwrap_err();
    drop(lease);
    db.assert_clean(&pool).await;
}

#[tokio::test]
async fn an_ordinary_query_on_the_pool_is_followed_by_no_reset() {
    let db = Database::create().await;
    let builder = db.builder().check_after_idle(Duration::MAX);
    let pool = builder.build_warmup().await.unwrap();
    // On this test's one thread, a reset could not have ended yet.
    let is_idle_at_once = || pool.status().idle == 1;
    session(&pool).await;
    assert!(is_idle_at_once());
    pool.fetch_optional("SELECT n FROM t;").await.unwrap();
    assert!(is_idle_at_once());
    insert(&pool, 1).await.unwrap();
    assert!(is_idle_at_once());
    drop(pool.acquire().await.unwrap());
    assert!(!is_idle_at_once());
}

#[tokio::test]
async fn no_way_to_begin_a_transaction_passes_for_an_ordinary_query() {
    let db = Database::create().await;
    let pool = db.pool().await;
    for sql in [
        "begin",
        "start transaction",
        "/* select */ begin",
        "select 1; begin",
        "select 1;begin;",
        "delete from t; begin; insert into t values (1)",
    ] {
        pool.execute(sql).await.unwrap();
        db.assert_clean(&pool).await;
        pool.fetch_optional(sql).await.unwrap();
        db.assert_clean(&pool).await;
    }
}

#[tokio::test]
async fn the_first_of_many_rows_leaves_none_for_the_next_borrower() {
    let db = Database::create().await;
    let pool = db.pool().await;
    let first: i64 = query_scalar(MANY_ROWS).fetch_one(&pool).await.unwrap();
    assert_eq!(first, 1);
    db.assert_clean(&pool).await;
}
