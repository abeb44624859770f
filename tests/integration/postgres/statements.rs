//! The statement cache.

use std::time::{Duration, SystemTime};

use futures_util::FutureExt;
use ringpool::Manager;
use ringpool::postgres::Connection;
use ringpool::postgres::tokio_postgres::error::SqlState;
use ringpool::postgres::tokio_postgres::types::{FromSql, Kind, Type};

use crate::database::{Database, StoppedClock, backend, insert, pool_of};

/// The server's names for the `select`s that the session has prepared, by their text.
async fn prepared(conn: &Connection) -> Vec<(String, String)> {
    let sql = "SELECT statement, name FROM pg_prepared_statements \
               WHERE statement LIKE 'select%' ORDER BY 1";
    let rows = conn.client().query(sql, &[]).await.unwrap();
    rows.iter().map(|row| (row.get(0), row.get(1))).collect()
}

#[tokio::test]
async fn the_cache_keeps_the_most_recently_used_statements_across_leases() {
    let _clock = StoppedClock::new();
    let db = Database::create().await;
    let pool = pool_of(1, db.connections().statement_cache(2)).await;
    let select = async |n: i32| {
        let conn = pool.acquire().await.unwrap();
        let row = conn.query_one(&format!("select {n}"), &[]).await;
        assert_eq!(row.unwrap().get::<_, i32>(0), n);
        prepared(&conn).await
    };

    let favourite = select(0).await.remove(0);
    for n in 1..10 {
        let kept = select(n).await;
        assert_eq!(kept.len(), 2);
        assert_eq!(kept[0], favourite);
        assert_eq!(select(0).await, kept);
    }
}

#[tokio::test]
async fn the_cache_can_be_off_or_unlimited() {
    let db = Database::create().await;
    for (capacity, kept) in [(0, 0), (usize::MAX, 1)] {
        let pool = pool_of(1, db.connections().statement_cache(capacity)).await;
        let conn = pool.acquire().await.unwrap();
        assert!(
            conn.query_opt("select n from t", &[])
                .await
                .unwrap()
                .is_none()
        );
        assert_eq!(prepared(&conn).await.len(), kept);
    }
}

#[tokio::test]
async fn a_changed_result_type_goes_unnoticed_outside_a_transaction() {
    let db = Database::create().await;
    let conn = db.pool().await.acquire().await.unwrap();
    let add = "insert into t values ($1) returning *";
    assert_eq!(conn.query_one(add, &[&1]).await.unwrap().len(), 1);

    db.run("alter table t add note text").await;
    assert_eq!(conn.query_one(add, &[&2]).await.unwrap().len(), 2);
    assert_eq!(db.rows().await, [1, 2]);
}

#[tokio::test]
async fn a_changed_result_type_fails_one_transaction_with_its_cause() {
    let db = Database::create().await;
    let mut conn = db.pool().await.acquire().await.unwrap();
    insert(&conn, 1).await;
    conn.query("table t", &[]).await.unwrap();
    db.run("alter table t add note text").await;

    let first = conn.transaction().await.unwrap();
    let error = first.query("table t", &[]).await.unwrap_err();
    assert_eq!(error.code(), Some(&SqlState::FEATURE_NOT_SUPPORTED));
    drop(first);

    let second = conn.transaction().await.unwrap();
    assert_eq!(second.query_one("table t", &[]).await.unwrap().len(), 2);
}

#[tokio::test]
async fn a_changed_parameter_type_fails_only_once() {
    let db = Database::create().await;
    let conn = db.pool().await.acquire().await.unwrap();
    let delete = "delete from t where n = $1";
    conn.execute(delete, &[&1]).await.unwrap();
    db.run("alter table t alter n type text; insert into t values ('one')")
        .await;

    conn.execute(delete, &[&"one"]).await.unwrap_err();
    assert_eq!(conn.execute(delete, &[&"one"]).await.unwrap(), 1);
}

#[tokio::test]
async fn a_statement_that_began_to_run_is_never_retried() {
    let db = Database::create().await;
    db.run(
        "create sequence runs;
         create function fail_after_first() returns void language plpgsql as $$
         begin if nextval('runs') > 1 then execute 'execute missing'; end if; end $$",
    )
    .await;
    let conn = db.pool().await.acquire().await.unwrap();
    let call = "select fail_after_first()";
    conn.execute(call, &[]).await.unwrap();
    conn.execute(call, &[]).await.unwrap_err();

    let runs = conn.query_one("select currval('runs')", &[]).await;
    assert_eq!(runs.unwrap().get::<_, i64>(0), 2);
}

#[tokio::test]
async fn discard_all_harms_neither_its_borrower_nor_the_next() {
    let db = Database::create().await;
    let pool = db.pool().await;
    let conn = pool.acquire().await.unwrap();
    let session = backend(&conn).await;
    insert(&conn, 1).await;
    conn.batch_execute("discard all").await.unwrap();
    assert_eq!(backend(&conn).await, session);
    drop(conn);

    let mut next = pool.acquire().await.unwrap();
    let transaction = next.transaction().await.unwrap();
    insert(&transaction, 2).await;
    transaction.commit().await.unwrap();
    assert_eq!(db.rows().await, [1, 2]);
}

#[tokio::test]
async fn a_type_that_has_changed_is_looked_up_again() {
    /// Like a derived enum, it insists on the labels that it knows.
    #[derive(Debug)]
    struct TwoMoods;

    impl FromSql<'_> for TwoMoods {
        fn from_sql(_: &Type, _: &[u8]) -> Result<Self, ringpool::BoxError> {
            Ok(Self)
        }

        fn accepts(mood: &Type) -> bool {
            matches!(mood.kind(), Kind::Enum(labels) if labels.len() == 2)
        }
    }

    let db = Database::create().await;
    let pool = pool_of(1, db.connections()).await;
    let conn = pool.acquire().await.unwrap();
    let sql = "select $1::mood";
    conn.batch_execute("create type mood as enum ('sad')")
        .await
        .unwrap();
    conn.query(sql, &[&1_i32]).await.unwrap_err();
    conn.batch_execute("alter type mood add value 'glad'")
        .await
        .unwrap();
    let row = conn.query_one("select 'glad'::mood", &[]).await.unwrap();
    row.try_get::<_, TwoMoods>(0).unwrap();
}

#[tokio::test]
async fn parameter_types_are_trusted_only_for_the_statements_lifetime() {
    let db = Database::create().await;
    db.run("create table events (at timestamp)").await;
    let conn = db.connections().create().await.unwrap();
    conn.batch_execute("set time zone 'America/New_York'")
        .await
        .unwrap();
    let add = async || {
        let sql = "insert into events values ($1) returning extract(epoch from at)::int";
        conn.query_one(sql, &[&SystemTime::UNIX_EPOCH])
            .await
            .unwrap()
            .get::<_, i32>(0)
    };
    assert_eq!(add().await, 0);
    db.run("alter table events alter at type timestamptz").await;

    tokio::time::pause();
    tokio::time::advance(Duration::from_secs(10)).await;
    tokio::time::resume();
    assert_eq!(add().await, 0);
}

#[tokio::test]
async fn the_lifetime_can_be_nothing_or_for_ever() {
    let db = Database::create().await;
    for (lifetime, is_kept) in [(Duration::ZERO, false), (Duration::MAX, true)] {
        let conn = db
            .connections()
            .statement_lifetime(lifetime)
            .create()
            .await
            .unwrap();
        conn.query("select $1::int", &[&1]).await.unwrap();
        let first = prepared(&conn).await;
        conn.query("select $1::int", &[&1]).await.unwrap();
        let second = prepared(&conn).await;
        assert_eq!((second.len(), first == second), (1, is_kept));
    }
}

#[tokio::test]
async fn dropped_prepares_leave_nothing_on_the_server() {
    let _clock = StoppedClock::new();
    let db = Database::create().await;
    let manager = db.connections();
    let mut conn = manager.create().await.unwrap();
    let held = conn.prepare("select 0").await.unwrap();
    for n in 0..200 {
        assert!(
            conn.query(&format!("select {n}"), &[])
                .now_or_never()
                .is_none()
        );
        if n % 2 == 0 {
            conn.query("values (1)", &[]).await.unwrap();
            conn.prepare("values (2)").await.unwrap();
        }
    }
    assert!(prepared(&conn).await.len() <= 2);
    conn.query_one(&held, &[]).await.unwrap();

    manager.reset(&mut conn).await.unwrap();
    assert_eq!(prepared(&conn).await.len(), 1);
}
