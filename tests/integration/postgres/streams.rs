//! Streams, and the leases that they borrow or own.

use futures_util::{StreamExt, TryStreamExt};
use ringpool::postgres::{Connection, QueryStream};
use ringpool::{Manager, Pool};

use crate::database::{Database, StoppedClock, backend, insert};

/// Wide, so that the rows do not fit in the buffers between the server and the stream.
const WIDE_ROWS: &str = "select n, repeat('x', 10000) from generate_series(1, $1) n";

async fn handler(pool: &Pool<Connection>, count: i32) -> QueryStream<'static> {
    let conn = pool.acquire().await.unwrap();
    conn.query_raw_owned(WIDE_ROWS, [count]).await.unwrap()
}

#[tokio::test]
async fn an_owned_stream_keeps_its_lease_until_the_last_row() {
    let _clock = StoppedClock::new();
    let db = Database::create().await;
    let pool = db.pool().await;
    let session = backend(&pool.acquire().await.unwrap()).await;

    let spawned = pool.clone();
    let mut rows = tokio::spawn(async move { handler(&spawned, 2000).await })
        .await
        .unwrap();
    for n in 1..=2000 {
        assert_eq!(rows.try_next().await.unwrap().unwrap().get::<_, i32>(0), n);
        assert_eq!(pool.status().in_use, 1);
    }
    assert!(rows.next().await.is_none());
    assert_eq!(rows.rows_affected(), Some(2000));
    // The stream has not been dropped.
    assert_eq!(backend(&pool.acquire().await.unwrap()).await, session);
}

#[tokio::test]
async fn an_owned_copy_keeps_its_lease() {
    let db = Database::create().await;
    let pool = db.pool().await;
    let copy = "copy (select repeat('x', 9999) from generate_series(1, 500)) to stdout";
    let data = pool
        .acquire()
        .await
        .unwrap()
        .copy_out_owned(copy)
        .await
        .unwrap();
    assert_eq!(pool.status().in_use, 1);
    assert_eq!(
        data.try_collect::<Vec<_>>().await.unwrap().concat().len(),
        5_000_000
    );
    insert(&pool.acquire().await.unwrap(), 1).await;
}

#[tokio::test]
async fn a_stream_dropped_early_has_its_query_cancelled() {
    let db = Database::create().await;
    let pool = db.pool().await;
    let stalls = "select repeat('x', 100000), pg_sleep(n / $1 * 600) from generate_series(1, 4) n";
    for is_owned in [true, false] {
        let conn = pool.acquire().await.unwrap();
        if is_owned {
            db.abandon(conn.query_raw_owned(stalls, [4]).await.unwrap().count())
                .await;
        } else {
            db.abandon(conn.query_raw(stalls, &[&4]).await.unwrap().count())
                .await;
            drop(conn);
        }
        db.await_sessions(0, "wait_event = 'PgSleep'").await;
    }
}

#[tokio::test]
async fn a_stream_ends_at_its_error_and_needs_no_clean_up_once_ended() {
    let db = Database::create().await;
    let manager = db.connections();
    let conn = manager.create().await.unwrap();
    let fails = "select 1 / (3 - n) from generate_series(1, $1) n";
    let items: Vec<_> = conn.query_raw(fails, [5]).await.unwrap().collect().await;
    assert_eq!(
        Vec::from_iter(items.iter().map(Result::is_ok)),
        [true, true, false]
    );
    assert!(!manager.needs_reset(&conn));

    drop(conn.query_raw(fails, [1]).await.unwrap());
    assert!(manager.needs_reset(&conn));
}
