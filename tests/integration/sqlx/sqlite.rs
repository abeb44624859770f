//! sqlx's SQLite driver, which has no server and so runs none of the shared cases.

use std::time::Duration;

use futures_util::TryStreamExt;
use ringpool::Pool;
use ringpool::sqlx::Connections;
use sqlx::{Connection, Executor, query_scalar};
use sqlx_sqlite::{SqliteConnectOptions, SqliteConnection};

const MANY_ROWS: &str =
    "with recursive s (n) as (select 1 union all select n + 1 from s limit 5000) select n from s";

#[tokio::test]
async fn nothing_left_on_a_connection_reaches_the_next_borrower() -> sqlx::Result<()> {
    let directory = tempfile::tempdir()?;
    let options = SqliteConnectOptions::new()
        .filename(directory.path().join("shop.db"))
        .create_if_missing(true);
    let patience = Duration::from_secs(60);
    let pool = Pool::builder("db")
        .manager(Connections::<SqliteConnection>::new(options.clone()))
        .capacity(1)
        .acquire_timeout(patience)
        .check_timeout(patience)
        .build()
        .unwrap();
    pool.execute("create table t (n integer)").await?;

    let mut dropped = pool.begin().await?;
    dropped.execute("insert into t values (1)").await?;
    drop(dropped);
    pool.execute("begin; insert into t values (2)").await?;
    let mut rows = query_scalar::<_, i64>(MANY_ROWS).fetch(&pool);
    assert_eq!(rows.try_next().await?, Some(1));
    drop(rows);
    pool.execute("insert into t values (3)").await?;

    let mut outsider = SqliteConnection::connect_with(&options).await?;
    let committed = query_scalar::<_, i64>("select n from t");
    assert_eq!(committed.fetch_all(&mut outsider).await?, [3]);
    assert_eq!(pool.status().created, 1);
    Ok(())
}
