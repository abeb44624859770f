//! `reset_session`: each borrower gets the session as the hooks left it.

use std::sync::Arc;
use std::sync::atomic::AtomicI32;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::FutureExt;
use ringpool::Manager;
use ringpool::postgres::{Connection, Connections, NoTls};

use crate::database::{Database, Label, StoppedClock, backend, insert, pool_of};
use crate::server::url_at;
use crate::wiretap::Wiretap;

const STATE: &str = "select concat_ws(' | ', session_user, current_user, \
    current_setting('search_path'), current_setting('timezone'), current_setting('work_mem'), \
    current_setting('default_transaction_read_only'), current_setting('client_encoding'), \
    nullif(current_setting('app.tenant', true), ''), nullif(current_setting('app.own', true), ''), \
    (select string_agg(objid::text, ',') from pg_locks \
        where locktype = 'advisory' and pid = pg_backend_pid()), \
    (select string_agg(relname, ',') from pg_class where relnamespace = pg_my_temp_schema()), \
    (select string_agg(name, ',') from pg_cursors where name <> ''), \
    (select string_agg(name, ',') from pg_prepared_statements where from_sql), \
    (select string_agg(name, ',') from pg_listening_channels() name))";

const CHANGES: [&str; 14] = [
    "set role pg_monitor",
    "reset role",
    "set session authorization pg_signal_backend",
    "set search_path = tenant",
    "select set_config('app.tenant', 'other', false)",
    "select set_config('timezone', 'Asia/Tokyo', false)",
    "set session characteristics as transaction read only",
    "set client_encoding = 'LATIN1'",
    "select pg_advisory_lock(7)",
    "create temp table secrets ()",
    "declare held cursor with hold for select 1",
    "prepare mine as select 1",
    "listen news",
    "discard all",
];

async fn state(conn: &Connection) -> String {
    conn.query_one(STATE, &[]).await.unwrap().get(0)
}

/// Returns the state that every borrower found.
async fn undoes_every_change(manager: Connections<NoTls>) -> String {
    let _clock = StoppedClock::new();
    let manager = manager.reset_session();
    let mut conn = manager.create().await.unwrap();
    let first = state(&conn).await;
    for change in CHANGES {
        for ending in [None, Some("begin"), Some("begin; select 1 / 0")] {
            conn.execute(change, &[]).await.unwrap();
            if let Some(sql) = ending {
                let _ = conn.batch_execute(sql).await;
            }
            assert!(manager.needs_reset(&conn), "{change}");
            manager.reset(&mut conn).await.unwrap();
            assert!(
                !manager.is_broken(&conn) && !manager.needs_reset(&conn),
                "{change}"
            );
            assert_eq!(state(&conn).await, first, "{change}");
        }
    }
    first
}

#[tokio::test]
async fn without_hooks_the_session_is_as_at_login() {
    let mut db = Database::create().await;
    db.config
        .options("-c work_mem=9MB -c role=pg_read_all_data");
    let state = undoes_every_change(db.connections()).await;
    assert!(
        state.starts_with("postgres | pg_read_all_data") && state.contains("9MB"),
        "{state}"
    );
}

#[tokio::test]
async fn the_hooks_settings_are_restored_without_running_them_again() {
    let db = Database::create().await;
    let runs = Arc::new(AtomicI32::new(0));
    let counted = Arc::clone(&runs);
    let manager = db
        .connections()
        .after_connect(move |conn| {
            let own = format!("it's größe \\{}", counted.fetch_add(1, Relaxed));
            async move {
                conn.execute("select set_config('app.own', $1, false)", &[&own])
                    .await
                    .map(drop)
            }
        })
        .after_connect(|conn| async move {
            let sql =
                "set app.tenant = 'none'; set time zone 'Europe/Oslo'; set log_statement = none;
                       set search_path = \"a b\", public; set role pg_read_all_data";
            conn.batch_execute(sql).await
        });

    let state = undoes_every_change(manager).await;
    assert!(state.starts_with("postgres | pg_read_all_data | \"a b\", public | Europe/Oslo"));
    assert!(state.ends_with("none | it's größe \\0"), "{state}");
    assert_eq!(runs.load(Relaxed), 1);
}

#[tokio::test]
async fn hooks_that_do_more_than_change_settings_have_their_work_restored_too() {
    let db = Database::create().await;
    db.run("create function set_up() returns text return set_config('app.' || 'own', 'x', false)")
        .await;
    let more = db.connections().after_connect(|conn| async move {
        let sql = "select set_up(), pg_advisory_lock(1); create temp table scratch ();
                   prepare hooks as select 1; listen own";
        conn.batch_execute(sql).await
    });
    let state = undoes_every_change(more).await;
    assert!(state.ends_with("x | 1 | scratch | hooks | own"), "{state}");

    let raw = db.connections().after_connect(|conn| async move {
        conn.client().batch_execute("set app.own = raw").await
    });
    assert!(undoes_every_change(raw).await.ends_with("raw"));
}

#[tokio::test]
async fn a_cancelled_borrower_hands_nothing_on() {
    let db = Database::create().await;
    let pool = pool_of(1, db.connections().reset_session()).await;
    let first = state(&pool.acquire().await.unwrap()).await;

    let conn = pool.acquire().await.unwrap();
    assert!(
        conn.batch_execute("set role pg_monitor")
            .now_or_never()
            .is_none()
    );
    drop(conn);
    let conn = pool.acquire().await.unwrap();
    assert_eq!(state(&conn).await, first);

    db.abandon(conn.execute("select pg_advisory_lock(7), pg_sleep(600)", &[]))
        .await;
    drop(conn);
    assert_eq!(state(&pool.acquire().await.unwrap()).await, first);
}

#[tokio::test]
async fn a_reset_takes_one_round_trip_and_keeps_the_statement_cache() {
    let _clock = StoppedClock::new();
    let db = Database::create().await;
    let tap = Wiretap::start(db.server.port()).await;
    let url = format!("{}?dbname={}&connect_timeout=30", url_at(tap.port), db.name);
    let manager = Connections::from_url(&url, NoTls)
        .unwrap()
        .after_connect(|conn| async move { conn.batch_execute("set app.own = 1").await })
        .reset_session();
    let mut conn = manager.create().await.unwrap();
    assert!(!manager.needs_reset(&conn), "it has not been used");

    for change in ["select set_config('app.own', '2', false)", "begin"] {
        state(&conn).await;
        conn.execute(change, &[]).await.unwrap();
        tap.take();
        manager.reset(&mut conn).await.unwrap();
        assert_eq!(tap.take().len(), 1, "{change}");
        assert!(state(&conn).await.ends_with("| 1"));
        assert_eq!(tap.take().len(), 1, "{change}");
    }
}

#[tokio::test]
async fn discard_all_fails_no_check_and_costs_only_a_connection_that_has_looked_up_types() {
    let _clock = StoppedClock::new();
    let db = Database::create().await;
    db.run("create type mood as enum ('sad'); create type size as enum ('big')")
        .await;
    for manager in [db.connections(), db.connections().reset_session()] {
        db.run("truncate t").await;
        let pool = pool_of(1, manager).await;
        let conn = pool.acquire().await.unwrap();
        let session = backend(&conn).await;
        insert(&conn, 1).await;
        conn.batch_execute("discard all").await.unwrap();
        drop(conn);

        let mut conn = pool.acquire().await.unwrap();
        let transaction = conn.transaction().await.unwrap();
        insert(&transaction, 2).await;
        transaction.commit().await.unwrap();
        assert_eq!(backend(&conn).await, session);

        conn.query("select 'sad'::mood", &[]).await.unwrap();
        conn.batch_execute("deallocate all").await.unwrap();
        drop(conn);
        let conn = pool.acquire().await.unwrap();
        let size = conn.query_one("select 'big'::size", &[]).await.unwrap();
        assert_eq!(size.get::<_, Label>(0).0, "big");
        assert!(pool.status().last_error.is_none(), "{:?}", pool.status());
    }
}
