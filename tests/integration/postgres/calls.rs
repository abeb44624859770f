//! The driver's calls, on a pooled connection.

use std::borrow::Cow;
use std::ops::Deref;
use std::pin::pin;
use std::rc::Rc;
use std::sync::{Arc, LazyLock};

use futures_util::SinkExt;
use ringpool::Manager;
use ringpool::postgres::Connection;
use ringpool::postgres::tokio_postgres::binary_copy::BinaryCopyInWriter;
use ringpool::postgres::tokio_postgres::error::SqlState;
use ringpool::postgres::tokio_postgres::types::Type;
use ringpool::postgres::tokio_postgres::{GenericClient, IsolationLevel, Row, SimpleQueryMessage};
use tokio::time::timeout;

use crate::database::{Database, PATIENCE, StoppedClock, backend, full_text, insert, pool_of};

fn numbers(rows: &[Row]) -> Vec<i32> {
    rows.iter().map(|row| row.get(0)).collect()
}

#[tokio::test]
async fn whatever_derefs_to_text_or_a_statement_is_accepted_in_a_spawned_task() {
    static STATIC: LazyLock<String> = LazyLock::new(|| "select 1".into());
    let db = Database::create().await;
    let conn = db.pool().await.acquire().await.unwrap();
    let task = tokio::spawn(async move {
        let statement = conn.prepare("select 1").await?;
        tokio::try_join!(
            conn.execute(&STATIC, &[]),
            conn.execute(&statement, &[]),
            async { conn.execute(&&statement, &[]).await },
            async { conn.execute(&&"select 1", &[]).await },
            async { conn.execute(&String::from("select 1"), &[]).await },
            async { conn.execute(&Cow::from("select 1"), &[]).await },
            async { conn.execute(&Arc::<str>::from("select 1"), &[]).await },
        )
    });
    assert_eq!(task.await.unwrap().unwrap(), (1, 1, 1, 1, 1, 1, 1));
}

#[tokio::test]
async fn text_is_accepted_in_the_forms_that_a_str_parameter_takes() {
    struct Sql(String);
    impl Deref for Sql {
        type Target = String;
        fn deref(&self) -> &String {
            &self.0
        }
    }
    async fn run_any(conn: &Connection, sql: impl AsRef<str>) -> u64 {
        conn.execute(sql.as_ref(), &[]).await.unwrap()
    }
    let db = Database::create().await;
    let conn = db.pool().await.acquire().await.unwrap();
    let text = "select 1";
    let (mut string, boxed) = (String::from(text), Box::<str>::from(text));
    let (cow, shared) = (Cow::from(text), Arc::<str>::from(text));

    macro_rules! each_call_takes {
        ($($sql:expr),+) => {$(
            assert_eq!(numbers(&conn.query($sql, &[]).await.unwrap()), [1]);
            assert_eq!(numbers(&[conn.query_one($sql, &[]).await.unwrap()]), [1]);
            assert!(conn.query_opt($sql, &[]).await.unwrap().is_some());
            assert_eq!(conn.execute($sql, &[]).await.unwrap(), 1);
        )+};
    }
    each_call_takes!(&&text, &string, &&string, &mut string, string.as_mut_str());
    each_call_takes!(&boxed, &cow, &shared, &Rc::new(string.clone()));
    each_call_takes!(boxed.as_ref(), cow.as_ref(), shared.as_ref());
    each_call_takes!(&Sql(text.into()));
    assert_eq!(run_any(&conn, string).await, 1);
}

#[tokio::test]
async fn prepared_and_typed_calls_work_and_need_no_clean_up() {
    let db = Database::create().await;
    let manager = db.connections();
    let conn = manager.create().await.unwrap();

    let add = conn
        .prepare_cached("insert into t values ($1)")
        .await
        .unwrap();
    assert_eq!(conn.execute(&add, &[&1]).await.unwrap(), 1);
    assert_eq!(conn.execute_raw(&add, [2]).await.unwrap(), 1);
    let raise = conn
        .prepare_cached("update t set n = n + 10")
        .await
        .unwrap();
    assert_eq!(conn.execute(&raise, &[]).await.unwrap(), 2);

    let echo = "select $1";
    for type_ in [Type::INT8, Type::BOOL] {
        let statement = conn
            .prepare_typed_cached(echo, std::slice::from_ref(&type_))
            .await;
        assert_eq!(statement.unwrap().params(), [type_]);
    }
    assert_eq!(
        conn.query_one(echo, &[&"a"])
            .await
            .unwrap()
            .get::<_, &str>(0),
        "a"
    );

    let (find, eleven) = ("select n from t where n = $1", [(&11 as _, Type::INT4)]);
    assert_eq!(
        numbers(&conn.query_typed(find, &eleven).await.unwrap()),
        [11]
    );
    assert_eq!(
        numbers(&[conn.query_typed_one(find, &eleven).await.unwrap()]),
        [11]
    );
    assert_eq!(
        conn.execute_typed("delete from t where n = $1", &eleven)
            .await
            .unwrap(),
        1
    );
    assert!(conn.query_typed_opt(find, &eleven).await.unwrap().is_none());
    assert!(!manager.needs_reset(&conn));
}

#[tokio::test]
async fn a_transaction_begun_by_any_call_is_rolled_back() {
    let _clock = StoppedClock::new();
    let db = Database::create().await;
    let pool = db.pool().await;
    let kept = pool
        .acquire()
        .await
        .unwrap()
        .prepare("begin")
        .await
        .unwrap();

    for way in 0..7 {
        let conn = pool.acquire().await.unwrap();
        match way {
            0 => conn.execute(&kept, &[]).await.map(drop),
            1 => conn
                .execute(&conn.prepare_cached("begin").await.unwrap(), &[])
                .await
                .map(drop),
            2 => conn.query_typed("begin", &[]).await.map(drop),
            3 => conn.execute_typed("begin", &[]).await.map(drop),
            4 => conn.execute_raw("begin", [0; 0]).await.map(drop),
            5 => conn
                .query_typed_raw("begin", [(0, Type::INT4); 0])
                .await
                .map(drop),
            _ => conn.simple_query("select 1; begin").await.map(drop),
        }
        .unwrap();
        insert(&conn, -1).await;
        drop(conn);

        insert(&pool.acquire().await.unwrap(), way).await;
        assert_eq!(db.rows().await, Vec::from_iter(0..=way));
    }
}

#[tokio::test]
async fn a_stale_statement_from_the_cache_fails_once() {
    let db = Database::create().await;
    let conn = db.connections().create().await.unwrap();
    let read = async || {
        conn.query(&conn.prepare_cached("table t").await?, &[])
            .await
    };
    read().await.unwrap();
    db.run("alter table t add note text").await;

    read().await.unwrap_err();
    read().await.unwrap();
}

#[tokio::test]
async fn one_function_serves_a_connection_a_transaction_and_the_drivers_trait() {
    async fn count(conn: &Connection) -> String {
        let answer = conn.simple_query("select count(*) from t").await.unwrap();
        let SimpleQueryMessage::Row(row) = &answer[1] else {
            panic!("{answer:?}")
        };
        row.get(0).unwrap().to_owned()
    }
    async fn generic_insert(client: &impl GenericClient) {
        client
            .execute("insert into t values (1)", &[])
            .await
            .unwrap();
    }

    let db = Database::create().await;
    let mut conn = db.pool().await.acquire().await.unwrap();
    let transaction = conn.transaction().await.unwrap();
    generic_insert(transaction.client()).await;
    assert_eq!(count(&transaction).await, "1");
    drop(transaction);
    assert_eq!(count(&conn).await, "0");
}

#[tokio::test]
async fn the_builder_sets_each_mode() {
    let db = Database::create().await;
    let mut conn = db.connections().create().await.unwrap();
    let modes = "select concat_ws(' ', current_setting('transaction_isolation'), \
        current_setting('transaction_read_only'), current_setting('transaction_deferrable'))";
    for (level, flag, expected) in [
        (IsolationLevel::Serializable, true, "serializable on on"),
        (
            IsolationLevel::RepeatableRead,
            false,
            "repeatable read off off",
        ),
        (
            IsolationLevel::ReadCommitted,
            false,
            "read committed off off",
        ),
        (
            IsolationLevel::ReadUncommitted,
            true,
            "read uncommitted on on",
        ),
    ] {
        let builder = conn.build_transaction().isolation_level(level);
        let transaction = builder
            .read_only(flag)
            .deferrable(flag)
            .start()
            .await
            .unwrap();
        assert_eq!(
            transaction
                .query_one(modes, &[])
                .await
                .unwrap()
                .get::<_, &str>(0),
            expected
        );
    }
}

#[tokio::test]
async fn portals_keep_their_places_until_the_transaction_ends() {
    let db = Database::create().await;
    let pool = pool_of(1, db.connections().statement_cache(0)).await;
    let mut conn = pool.acquire().await.unwrap();
    let series = "select generate_series($1::int, 5);";
    let statement = conn.prepare(series).await.unwrap();
    let raw = conn.client().prepare(series).await.unwrap();

    let transaction = conn.transaction().await.unwrap();
    transaction.bind(series, &[]).await.unwrap_err();
    let text = full_text(&transaction.bind(&raw, &[&1]).await.unwrap_err());
    assert!(text.contains("own `prepare`"), "{text}");

    let from_one = transaction.bind(series, &[&1]).await.unwrap();
    let from_three = transaction.bind(&statement, &[&3]).await.unwrap();
    for (portal, max_rows, expected) in [
        (&from_one, 2, &[1, 2][..]),
        (&from_three, 1, &[3]),
        (&from_one, 0, &[3, 4, 5]),
        (&from_one, 2, &[]),
    ] {
        assert_eq!(
            numbers(&transaction.query_portal(portal, max_rows).await.unwrap()),
            expected
        );
    }
    transaction.commit().await.unwrap();

    let later = conn.transaction().await.unwrap();
    let error = later.query_portal(&from_three, 1).await.unwrap_err();
    assert_eq!(error.code(), Some(&SqlState::INVALID_CURSOR_NAME));
}

#[tokio::test]
async fn a_portal_reads_many_rows_of_a_type_that_the_driver_has_forgotten() {
    let db = Database::create().await;
    db.run("create type mood as enum ('sad')").await;
    let mut conn = db.connections().create().await.unwrap();
    let moods = "select 'sad'::mood, repeat('x', 1000) from generate_series(1, 500)";
    let statement = conn.prepare(moods).await.unwrap();
    conn.client().clear_type_cache();

    let transaction = conn.transaction().await.unwrap();
    let portal = transaction.bind(&statement, &[]).await.unwrap();
    let rows = timeout(PATIENCE, transaction.query_portal(&portal, 0)).await;
    assert_eq!(rows.unwrap().unwrap().len(), 500);
}

#[tokio::test]
async fn only_a_finished_copy_is_kept() {
    let _clock = StoppedClock::new();
    let db = Database::create().await;
    let pool = db.pool().await;
    let conn = pool.acquire().await.unwrap();
    let session = backend(&conn).await;
    let sink = conn.copy_in("copy t from stdin binary").await.unwrap();
    let mut writer = pin!(BinaryCopyInWriter::new(sink, &[Type::INT4]));
    writer.as_mut().write(&[&1]).await.unwrap();
    assert_eq!(writer.finish().await.unwrap(), 1);

    let mut unfinished = Box::pin(conn.copy_in("copy t from stdin").await.unwrap());
    unfinished.send(&b"2\n"[..]).await.unwrap();
    drop((unfinished, conn));

    assert_eq!(backend(&pool.acquire().await.unwrap()).await, session);
    assert_eq!(db.rows().await, [1]);
}

#[tokio::test]
async fn a_copy_that_fails_to_start_misleads_no_later_borrower() {
    let db = Database::create().await;
    let pool = db.pool().await;
    for n in 0..10 {
        let conn = pool.acquire().await.unwrap();
        let echo = conn.query_one("select $1::int", &[&n]).await.unwrap();
        assert_eq!(echo.get::<_, i32>(0), n);
        let copy = "copy missing from stdin";
        let started = match n % 2 {
            0 => conn.copy_in::<_, &[u8]>(copy).await,
            _ => conn.client().copy_in(copy).await,
        };
        assert_eq!(
            started.err().unwrap().code(),
            Some(&SqlState::UNDEFINED_TABLE)
        );
    }
}
