//! Transactions and savepoints.

use futures_util::FutureExt;
use ringpool::postgres::tokio_postgres::error::SqlState;

use crate::database::{Database, insert};

#[tokio::test]
async fn only_a_committed_transaction_takes_effect() {
    let db = Database::create().await;
    let mut conn = db.pool().await.acquire().await.unwrap();

    let dropped = conn.transaction().await.unwrap();
    insert(&dropped, 1).await;
    drop(dropped);

    let rolled_back = conn.transaction().await.unwrap();
    insert(&rolled_back, 2).await;
    rolled_back.rollback().await.unwrap();

    let committed = conn.transaction().await.unwrap();
    insert(&committed, 3).await;
    assert_eq!(db.rows().await, [0; 0]);
    committed.commit().await.unwrap();
    assert_eq!(db.rows().await, [3]);
}

#[tokio::test]
async fn committing_an_aborted_transaction_is_an_error() {
    let db = Database::create().await;
    let mut conn = db.pool().await.acquire().await.unwrap();
    let transaction = conn.transaction().await.unwrap();
    insert(&transaction, 1).await;
    transaction.query("select 1 / 0", &[]).await.unwrap_err();

    let error = transaction.commit().await.unwrap_err();
    assert_eq!(error.code(), Some(&SqlState::IN_FAILED_SQL_TRANSACTION));
    insert(&conn, 2).await;
    assert_eq!(db.rows().await, [2]);
}

#[tokio::test]
async fn a_nested_transaction_fails_alone() {
    let db = Database::create().await;
    let mut conn = db.pool().await.acquire().await.unwrap();
    let mut outer = conn.transaction().await.unwrap();
    insert(&outer, 1).await;

    let mut failed = outer.transaction().await.unwrap();
    let innermost = failed.transaction().await.unwrap();
    insert(&innermost, 2).await;
    innermost.commit().await.unwrap();
    failed.query("select 1 / 0", &[]).await.unwrap_err();
    failed.commit().await.unwrap_err();

    let kept = outer.transaction().await.unwrap();
    insert(&kept, 3).await;
    kept.commit().await.unwrap();
    outer.commit().await.unwrap();
    assert_eq!(db.rows().await, [1, 3]);
}

#[tokio::test]
async fn cancelling_a_begin_or_an_end_leaves_no_transaction_open() {
    let db = Database::create().await;
    let mut conn = db.pool().await.acquire().await.unwrap();

    assert!(conn.transaction().now_or_never().is_none());
    insert(&conn, 1).await;
    assert_eq!(db.rows().await, [1]);

    let aborted = conn.transaction().await.unwrap();
    aborted.query("select 1 / 0", &[]).await.unwrap_err();
    assert!(aborted.commit().now_or_never().is_none());
    insert(&conn, 2).await;
    assert_eq!(db.rows().await, [1, 2]);

    let mut outer = conn.transaction().await.unwrap();
    let nested = outer.transaction().await.unwrap();
    insert(&nested, 3).await;
    assert!(nested.commit().now_or_never().is_none());
    outer.commit().await.unwrap();
    assert_eq!(db.rows().await, [1, 2, 3]);
}

#[tokio::test]
async fn modes_apply_to_the_transaction() {
    let db = Database::create().await;
    let mut conn = db.pool().await.acquire().await.unwrap();
    let modes = "isolation level serializable, read only";
    let report = conn.transaction_with(modes).await.unwrap();

    let level = report.query_one("show transaction_isolation", &[]).await;
    assert_eq!(level.unwrap().get::<_, &str>(0), "serializable");
    let error = report.execute("delete from t", &[]).await.unwrap_err();
    assert_eq!(error.code(), Some(&SqlState::READ_ONLY_SQL_TRANSACTION));
}
