//! The same database through `Any`, whose reset cannot know which driver it has.

use futures_util::TryStreamExt;
use sqlx::{AnyConnection, query, query_scalar};

use super::*;

#[tokio::test]
async fn nothing_left_on_an_any_connection_reaches_the_next_borrower() {
    sqlx::any::install_default_drivers();
    let db = Database::create().await;
    let manager = Connections::<AnyConnection>::from_url(db.url()).unwrap();
    let pool = pool_of_one(manager).build_warmup().await.unwrap();
    let session = async || -> i64 { query_scalar(SESSION_ID).fetch_one(&pool).await.unwrap() };
    let first = session().await;

    let mut dropped = pool.begin().await.unwrap();
    dropped.execute("insert into t values (1)").await.unwrap();
    drop(dropped);
    let plain_sql = "begin; insert into t values (2)";
    pool.execute(plain_sql).await.unwrap();
    let mut rows = query_scalar::<_, i64>(MANY_ROWS).fetch(&pool);
    assert_eq!(rows.try_next().await.unwrap(), Some(1));
    drop(rows);

    let committed = query("insert into t values (3)").execute(&pool).await;
    assert_eq!(committed.unwrap().rows_affected(), 1);
    assert_eq!(db.rows().await, [3]);
    assert_eq!(session().await, first);
}
