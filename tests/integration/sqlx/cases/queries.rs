//! Code that was written for sqlx's own pool.

use futures_util::TryStreamExt;
use sqlx::{Acquire, Error, SqlSafeStr, Statement, query, query_as, query_scalar};
use tokio::task::JoinSet;

use super::*;

#[tokio::test]
async fn every_way_to_run_a_query_takes_the_pool() {
    let db = Database::create().await;
    let pool = db.pool().await;
    let first = session(&pool).await;

    let inserted = query("insert into t values (1), (2)").execute(&pool).await;
    assert_eq!(inserted.unwrap().rows_affected(), 2);
    let all = || query_scalar::<_, i64>("select n from t order by n");
    assert_eq!(all().fetch_all(&pool).await.unwrap(), [1, 2]);
    assert_eq!(all().fetch_one(&pool).await.unwrap(), 1);
    let streamed: Vec<_> = all().fetch(&pool).try_collect().await.unwrap();
    assert_eq!(streamed, [1, 2]);
    let none = query_as::<_, (i64,)>("select n from t where n = 3");
    assert_eq!(none.fetch_optional(&pool).await.unwrap(), None);
    let statement = pool.prepare(ECHO.into_sql_str()).await.unwrap();
    let echo = statement.query_scalar::<i64>().bind(7_i64);
    assert_eq!(echo.fetch_one(&pool).await.unwrap(), 7);
    let duplicate = insert(&pool, 1).await.unwrap_err();
    assert!(duplicate.as_database_error().unwrap().is_unique_violation());

    assert_eq!(session(&pool).await, first, "none of it cost a connection");
}

#[tokio::test]
async fn spawned_tasks_share_the_pool_and_each_gets_its_own_answers() {
    let db = Database::create().await;
    let pool = db.builder().capacity(3).build().unwrap();
    let caller = |n: i64| {
        let pool = pool.clone();
        async move {
            let mut transaction = pool.begin().await?;
            insert(&mut *transaction, n).await?;
            if n % 2 == 0 {
                transaction.commit().await?;
            } else {
                drop(transaction);
            }
            let echo: i64 = query_scalar(ECHO).bind(n).fetch_one(&pool).await?;
            assert_eq!(echo, n);
            Ok::<_, Error>(())
        }
    };
    for result in JoinSet::from_iter((0..40).map(caller)).join_all().await {
        result.unwrap();
    }
    assert_eq!(db.rows().await, Vec::from_iter((0..40).step_by(2)));
}

#[tokio::test]
async fn a_transaction_commits_rolls_back_and_nests() -> sqlx::Result<()> {
    let db = Database::create().await;
    let pool = db.pool().await;

    let mut kept = pool.begin().await?;
    insert(&mut *kept, 1).await?;
    let mut savepoint = kept.begin().await?;
    insert(&mut *savepoint, 2).await?;
    drop(savepoint);
    assert_eq!(db.rows().await, [0; 0]);
    kept.commit().await?;

    let mut undone = pool.begin().await?;
    insert(&mut *undone, 3).await?;
    undone.rollback().await?;
    assert_eq!(db.rows().await, [1]);
    Ok(())
}

#[tokio::test]
async fn a_transaction_can_begin_with_a_statement_of_the_callers() {
    let db = Database::create().await;
    let pool = db.pool().await;
    let mut read_only = pool.begin_with(BEGIN_READ_ONLY).await.unwrap();
    assert!(insert(&mut *read_only, 1).await.is_err());
    drop(read_only);
    let no_begin = pool.begin_with("select 1").await;
    assert!(matches!(no_begin, Err(Error::BeginFailed)), "{no_begin:?}");
    db.assert_clean(&pool).await;
}

#[tokio::test]
async fn a_lease_and_a_transaction_serve_functions_that_take_acquire() -> sqlx::Result<()> {
    async fn add(source: impl Acquire<'_, Database = Db>, n: i64) -> sqlx::Result<()> {
        let mut connection = source.acquire().await?;
        insert(&mut *connection, n).await
    }
    async fn add_atomically(source: impl Acquire<'_, Database = Db>, n: i64) -> sqlx::Result<()> {
        let mut transaction = source.begin().await?;
        insert(&mut *transaction, n).await?;
        transaction.commit().await
    }

    let db = Database::create().await;
    let pool = db.pool().await;
    let mut lease = pool.acquire().await?;
    add(&mut lease, 1).await?;
    add_atomically(&mut lease, 2).await?;
    drop(lease);

    let mut abandoned = pool.begin().await?;
    add(&mut abandoned, 3).await?;
    add_atomically(&mut abandoned, 4).await?;
    abandoned.rollback().await?;
    assert_eq!(db.rows().await, [1, 2]);
    Ok(())
}

#[tokio::test]
async fn a_busy_pool_and_a_closed_one_give_sqlxs_own_errors() {
    let db = Database::create().await;
    let impatient = db.builder().acquire_timeout(Duration::from_millis(20));
    let pool = impatient.build_warmup().await.unwrap();
    let only = pool.acquire_timeout(PATIENCE).await.unwrap();
    assert!(matches!(insert(&pool, 1).await, Err(Error::PoolTimedOut)));
    drop(only);
    pool.close().await;
    assert!(matches!(insert(&pool, 1).await, Err(Error::PoolClosed)));
    assert!(matches!(pool.begin().await, Err(Error::PoolClosed)));
}
