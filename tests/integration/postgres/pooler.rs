//! Behind a real PgBouncer in transaction mode.

use std::pin::pin;

use bytes::Bytes;
use futures_util::future::join_all;
use futures_util::{SinkExt, TryStreamExt};
use ringpool::postgres::tokio_postgres::error::SqlState;
use ringpool::postgres::{Connection, Connections, NoTls};
use ringpool::{Manager, Pool};
use tokio::time::timeout;

use crate::certificate::Certificates;
use crate::database::{Database, Label, PATIENCE, StoppedClock, full_text, insert, pool_of};
use crate::pgbouncer::PgBouncer;
use crate::process;
use crate::server::{PASSWORD, url_at};
use crate::wiretap::{Wiretap, names_a_statement};

const CALLERS: i32 = 6;
const TURNS: i32 = 30;

async fn database_behind_pooler() -> (Database, PgBouncer) {
    let db = Database::create().await;
    let pooler = PgBouncer::start(db.server.port(), &[], &[]);
    // Three transactions at once make it open all its sessions.
    let (manager, mut clients) = (connections(&pooler.url(&db.name)), Vec::new());
    for _ in 0..3 {
        let conn = manager.create().await.unwrap();
        conn.batch_execute("begin").await.unwrap();
        clients.push(conn);
    }
    for conn in clients {
        conn.batch_execute("rollback").await.unwrap();
    }
    db.await_sessions(3, "state = 'idle'").await;
    (db, pooler)
}

fn connections(url: &str) -> Connections<NoTls> {
    Connections::from_url(&format!("{url}&connect_timeout=30"), NoTls).unwrap()
}

#[tokio::test]
async fn processes_never_run_each_others_statements() {
    if let Some(task) = process::task() {
        let (id, url) = task.split_once(' ').unwrap();
        let (id, pool) = (id.parse().unwrap(), pool_of(4, connections(url)).await);
        join_all((0..CALLERS).map(|caller| work(&pool, id, caller))).await;
        return process::answer("done");
    }
    let (db, pooler) = database_behind_pooler().await;
    db.run("create type mood as enum ('sad'); create type size as enum ('big')")
        .await;

    // Two have default settings, and one is told of the pooler.
    let url = pooler.url(&db.name);
    let tasks = [
        format!("0 {url}"),
        format!("1 {url}"),
        format!("2 {url}&pgbouncer=true"),
    ];
    let test = "pooler::processes_never_run_each_others_statements";
    let answers = join_all(tasks.iter().map(|task| process::run(test, task, &[]))).await;

    assert_eq!(answers, [["done"]; 3]);
    assert_eq!(db.rows().await, Vec::from_iter(0..3 * CALLERS * TURNS));
}

/// Each process has statements of the same shapes, in the same order, with results of its own.
async fn work(pool: &Pool<Connection>, id: i32, caller: i32) {
    let first = id * CALLERS * TURNS;
    let add = format!("select $1::int + {first}");
    let write = format!("insert into t values ($1::int + {first})");
    for n in caller * TURNS..(caller + 1) * TURNS {
        let mut conn = pool.acquire().await.unwrap();
        let row = match n % 3 {
            0 => conn.query_one(&add, &[&n]).await,
            1 => conn.client().query_one(&add, &[&n]).await,
            _ => {
                conn.query_one(&conn.prepare(&add).await.unwrap(), &[&n])
                    .await
            }
        };
        assert_eq!(row.unwrap().get::<_, i32>(0), first + n);

        // The driver looks these types up with statements of its own.
        let (kind, label) = [("mood", "sad"), ("size", "big")][usize::from(n % 7 == 0)];
        let row = conn
            .query_one(&format!("select '{label}'::{kind}"), &[])
            .await;
        assert_eq!(row.unwrap().get::<_, Label>(0).0, label);

        if n % 2 == 0 {
            conn.execute(&write, &[&n]).await.unwrap();
            // The pool has to clean up after this.
            conn.batch_execute("begin; insert into t values (-1 - pg_backend_pid())")
                .await
                .unwrap();
        } else {
            let transaction = conn.transaction().await.unwrap();
            transaction.execute(&write, &[&n]).await.unwrap();
            transaction.commit().await.unwrap();
        }
    }
}

#[tokio::test]
async fn names_are_kept_only_where_the_user_vouches_for_them() {
    let (db, pooler) = database_behind_pooler().await;
    let vouched = connections(&pooler.url(&db.name)).session_pooler();
    let conn = vouched.create().await.unwrap();
    // Prepared in one session, and run in the next.
    let error = conn.query("select 1", &[]).await.unwrap_err();
    assert_eq!(error.code(), Some(&SqlState::INVALID_SQL_STATEMENT_NAME));
}

#[tokio::test]
async fn a_known_statement_takes_one_round_trip_and_nothing_has_a_name() {
    let (db, pooler) = database_behind_pooler().await;
    let tap = Wiretap::start(pooler.port()).await;
    let url = format!("{}?dbname={}", url_at(tap.port), db.name);
    for manager in [connections(&url), connections(&url).transaction_pooler()] {
        let conn = manager.create().await.unwrap();
        conn.execute("delete from t where n = $1", &[&0])
            .await
            .unwrap();
        assert!(!names_a_statement(&tap.take()));

        conn.execute("delete from t where n = $1", &[&1])
            .await
            .unwrap();
        let sent = tap.take();
        assert_eq!(sent.len(), 1);
        assert!(!names_a_statement(&sent));
    }
}

#[tokio::test]
async fn without_a_pooler_only_the_borrowers_statements_have_names() {
    let _clock = StoppedClock::new();
    let db = Database::create().await;
    let tap = Wiretap::start(db.server.port()).await;
    let manager = connections(&format!("{}?dbname={}", url_at(tap.port), db.name))
        .after_connect(|conn| async move { conn.batch_execute("set app.a = 1").await })
        .reset_session();
    let mut conn = manager.create().await.unwrap();
    conn.batch_execute("begin").await.unwrap();
    manager.reset(&mut conn).await.unwrap();
    manager.check(&mut conn).await.unwrap();
    assert!(!names_a_statement(&tap.take()));

    insert(&conn, 1).await;
    assert!(names_a_statement(&tap.take()));
}

#[tokio::test]
async fn copies_portals_and_pipelines_work() {
    let (db, pooler) = database_behind_pooler().await;
    let manager = connections(&pooler.url(&db.name))
        .transaction_pooler()
        .reset_session();
    let mut conn = manager.create().await.unwrap();

    let lines = String::from_iter((0..20_000).map(|n| format!("{n}\n")));
    let mut sink = pin!(conn.copy_in("copy t from stdin").await.unwrap());
    sink.send(Bytes::from(lines.clone())).await.unwrap();
    assert_eq!(sink.finish().await.unwrap(), 20_000);
    let copy = conn
        .copy_out("copy (table t order by n) to stdout")
        .await
        .unwrap();
    assert_eq!(
        copy.try_collect::<Vec<_>>().await.unwrap().concat(),
        lines.as_bytes()
    );

    let shared = &conn;
    join_all((0..50).map(|n: i32| async move {
        let sql = format!("select n, {} from t where n = $1", n % 5);
        let row = shared.query_one(&sql, &[&n]).await.unwrap();
        assert_eq!((row.get(0), row.get(1)), (n, n % 5));
    }))
    .await;

    let transaction = conn.transaction().await.unwrap();
    let portal = transaction
        .bind("table t order by n limit $1", &[&3_i64])
        .await
        .unwrap();
    assert_eq!(transaction.query_portal(&portal, 2).await.unwrap().len(), 2);
    transaction.commit().await.unwrap();

    let transaction = conn.client_mut().transaction().await.unwrap();
    let portal = transaction.bind("table t order by n", &[]).await.unwrap();
    transaction.execute("delete from t", &[]).await.unwrap();
    assert_eq!(transaction.query_portal(&portal, 7).await.unwrap().len(), 7);
    transaction.rollback().await.unwrap();
    manager.reset(&mut conn).await.unwrap();
}

#[tokio::test]
async fn mistakes_get_the_drivers_usual_errors() {
    let (db, pooler) = database_behind_pooler().await;
    let manager = connections(&pooler.url(&db.name));
    let (conn, other) = (
        manager.create().await.unwrap(),
        manager.create().await.unwrap(),
    );

    let error = conn.query("select $1::int", &[&1, &2]).await.unwrap_err();
    assert_eq!(error.to_string(), "expected 1 parameters but got 2");
    conn.query("selec 1", &[]).await.unwrap_err();
    let foreign = other.prepare("insert into t values (1)").await.unwrap();
    let text = full_text(&conn.execute(&foreign, &[]).await.unwrap_err());
    assert!(text.contains("of another connection"), "{text}");

    let copy = conn
        .client()
        .copy_in::<_, Bytes>("copy missing from stdin")
        .await;
    assert_eq!(copy.err().unwrap().code(), Some(&SqlState::UNDEFINED_TABLE));

    insert(&conn, 2).await;
    assert_eq!(db.rows().await, [2]);
}

#[tokio::test]
async fn changed_columns_are_never_read_as_the_old_ones() {
    let (db, pooler) = database_behind_pooler().await;
    db.run("create table u (a int, b int); create type mood as enum ('sad')")
        .await;
    let conn = connections(&pooler.url(&db.name)).create().await.unwrap();
    let add = "insert into u (a, b) values (1, 2) returning *";
    conn.query_one(add, &[]).await.unwrap();
    let kept = conn.prepare("select a, b from u limit 1").await.unwrap();

    db.run("alter table u alter b type real").await;
    assert_eq!(
        conn.query_one(add, &[]).await.unwrap().get::<_, f32>(1),
        2.0
    );
    let error = conn.query_one(&kept, &[]).await.unwrap_err();
    assert_eq!(error.code(), Some(&SqlState::FEATURE_NOT_SUPPORTED));

    db.run("alter table u add c mood default 'sad'").await;
    assert_eq!(
        conn.query_one(add, &[]).await.unwrap().get::<_, Label>(2).0,
        "sad"
    );
    let count = conn.query_one("select count(*) from u", &[]).await.unwrap();
    assert_eq!(count.get::<_, i64>(0), 3, "no insert ran twice");
}

#[tokio::test]
async fn a_large_result_with_a_new_custom_type_does_not_hang() {
    let (db, pooler) = database_behind_pooler().await;
    db.run(
        "create type mood as enum ('sad');
         create table u as select 'sad' as a, repeat('x', 1000) from generate_series(1, 500)",
    )
    .await;
    let conn = connections(&pooler.url(&db.name)).create().await.unwrap();
    let read = async || timeout(PATIENCE, conn.query("table u", &[])).await.unwrap();
    read().await.unwrap();

    db.run("alter table u alter a type mood using a::mood")
        .await;
    assert!(full_text(&read().await.unwrap_err()).contains("columns have changed"));
    assert_eq!(read().await.unwrap().len(), 500);
    // This makes the driver forget its types.
    conn.query("select $1::int", &[&"text"]).await.unwrap_err();
    assert_eq!(read().await.unwrap().len(), 500);
}

#[tokio::test]
async fn queries_and_cancels_pass_over_every_transport() {
    let db = Database::create().await;
    let certificates = Certificates::generate();
    let files = [
        ("crt", &*certificates.server),
        ("key", &*certificates.server_key),
    ];
    let settings = [
        "client_tls_sslmode = allow",
        "client_tls_cert_file = crt",
        "client_tls_key_file = key",
    ];
    let with_tls = PgBouncer::start(db.server.port(), &settings, &files);
    let without = PgBouncer::start(db.server.port(), &[], &[]);
    let socket = format!("host={} sslmode=require", without.directory().display());

    for (pooler, transport) in [
        (&with_tls, "hostaddr=127.0.0.1 sslmode=require"),
        (&with_tls, "host=127.0.0.1 sslmode=disable"),
        (&with_tls, "host=127.0.0.1 sslmode=prefer"),
        (&without, "host=127.0.0.1 sslmode=prefer"),
        (&without, &socket),
    ] {
        let url = format!(
            "{transport} port={} user=postgres password={PASSWORD} dbname={} \
             target_session_attrs=read-write connect_timeout=30",
            pooler.port(),
            db.name,
        );
        let manager = Connections::from_url_rustls(&url).unwrap();
        let conn = manager.create().await.unwrap();
        let named = "select count(*) from pg_prepared_statements";
        assert_eq!(
            conn.query_one(named, &[]).await.unwrap().get::<_, i64>(0),
            0
        );

        db.abandon(conn.execute("select pg_sleep(600)", &[])).await;
        manager.destroy(conn).await;
        db.await_sessions(0, "wait_event = 'PgSleep'").await;

        let manager = manager.session_pooler();
        let conn = manager.create().await.unwrap();
        db.abandon(conn.batch_execute("select pg_sleep(600)")).await;
        manager.destroy(conn).await;
        db.await_sessions(0, "wait_event = 'PgSleep'").await;
        // It logs this of a cancel request whose sender hung up first, and may then crash.
        assert!(!pooler.log().contains("unexpected eof"), "{}", pooler.log());
    }
    assert!(with_tls.log().contains("tls=TLS"), "{}", with_tls.log());

    let url = format!("{}&sslmode=require&pgbouncer=true", without.url(&db.name));
    let refused = Connections::from_url_rustls(&url).unwrap().create().await;
    assert!(full_text(&*refused.unwrap_err()).contains("does not support TLS"));
}
