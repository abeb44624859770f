//! Hooks, credentials, TLS and secrets.

use std::io;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use ringpool::postgres::{Connections, NoTls};
use ringpool::{BoxError, Lease, Manager, Pool};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::certificate::Certificates;
use crate::database::{Database, PATIENCE, StoppedClock, eventually, full_text, insert, pool_of};
use crate::proxy::Proxy;
use crate::server::{PASSWORD, Server, url_at};

#[tokio::test]
async fn set_up_hooks_run_in_order_on_each_new_connection() {
    let db = Database::create().await;
    let manager = db
        .connections()
        .after_connect(|conn| async move { conn.batch_execute("set app.steps = 'a'").await })
        .after_connect(|conn| async move {
            let append =
                "select set_config('app.steps', current_setting('app.steps') || $1, false)";
            conn.execute(append, &[&"b"]).await.map(drop)
        });
    let pool = pool_of(1, manager).await;

    for _ in 0..2 {
        let conn = pool.acquire().await.unwrap();
        let steps = conn.query_one("show app.steps", &[]).await.unwrap();
        assert_eq!(steps.get::<_, &str>(0), "ab");
        Lease::invalidate(conn);
    }
}

#[tokio::test]
async fn a_transaction_left_open_by_a_hook_reaches_no_borrower() {
    let _clock = StoppedClock::new();
    let db = Database::create().await;
    let manager = db
        .connections()
        .after_connect(|conn| async move { conn.batch_execute("begin").await });
    insert(&manager.create().await.unwrap(), 1).await;
    assert_eq!(db.rows().await, [1]);
}

#[tokio::test]
async fn a_faulty_hook_fails_the_attempt_and_leaves_no_session() {
    let db = Database::create().await;
    let kept = Mutex::new(Vec::new());
    let no_token = |_| async { Err(io::Error::other("no token")) };
    let faulty = [
        (db.connections().before_connect(no_token), "no token"),
        (
            db.connections()
                .after_connect(|conn| async move { conn.batch_execute("select 1 / 0").await }),
            "division by zero",
        ),
        (
            db.connections().after_connect(move |conn| {
                kept.lock().unwrap().push(conn);
                async { Ok::<_, BoxError>(()) }
            }),
            "kept the connection",
        ),
    ];
    for (manager, cause) in faulty {
        let text = full_text(&*manager.create().await.unwrap_err());
        assert!(text.contains(cause), "{text}");
    }
    db.await_sessions(0, "true").await;
}

#[tokio::test]
async fn each_connect_uses_the_current_credentials() {
    let db = Database::create().await;
    db.run("create role rotating login password 'first'").await;
    let (rotate, password) = tokio::sync::watch::channel("first");
    let manager = db.connections().before_connect(move |mut config| {
        config.user("rotating").password(*password.borrow());
        async { Ok::<_, BoxError>(config) }
    });
    manager.create().await.unwrap();

    db.run("alter role rotating password 'second'").await;
    manager.create().await.unwrap_err();
    rotate.send("second").unwrap();
    let conn = manager.create().await.unwrap();
    let user = conn.query_one("select user::text", &[]).await.unwrap();
    assert_eq!(user.get::<_, &str>(0), "rotating");
}

#[tokio::test]
async fn a_server_that_accepts_and_says_nothing_times_out() {
    let db = Database::create().await;
    let proxy = Proxy::start(db.server.port()).await;
    proxy.silence();
    let manager = Connections::from_url(&url_at(proxy.port()), NoTls).unwrap();

    let error = manager.create().await.unwrap_err().to_string();
    assert!(error.contains("`connect_timeout`"), "{error}");
}

#[tokio::test]
async fn a_host_that_says_nothing_is_passed_over_for_the_next() {
    let db = Database::create().await;
    let proxy = Proxy::start(db.server.port()).await;
    proxy.silence();
    let both = format!(
        "{}?host=127.0.0.1&port={}",
        url_at(proxy.port()),
        db.server.port()
    );

    let conn = Connections::from_url(&both, NoTls)
        .unwrap()
        .create()
        .await
        .unwrap();
    let port = conn
        .query_one("select inet_server_port()", &[])
        .await
        .unwrap();
    assert_eq!(port.get::<_, i32>(0), i32::from(db.server.port()));
}

#[tokio::test]
async fn tcp_limits_beyond_what_the_system_accepts_still_connect() {
    let db = Database::create().await;
    for limit in [
        "keepalives_idle",
        "keepalives_interval",
        "keepalives_retries",
        "tcp_user_timeout",
    ] {
        for value in [0, 86_400, 4_000_000_000, i64::MAX] {
            let url = format!(
                "{}?connect_timeout={}&{limit}={value}",
                db.server.url(),
                i64::MAX
            );
            let manager = Connections::from_url(&url, NoTls).unwrap();
            manager.create().await.expect(&url);
        }
    }
    let (mut config, brief) = (db.config.clone(), Duration::from_millis(500));
    config
        .keepalives_idle(brief)
        .keepalives_interval(brief)
        .keepalives_retries(0);
    Connections::new(config, NoTls).create().await.unwrap();
}

#[test]
fn with_a_dedicated_runtime_a_lease_outlives_the_runtime_that_first_used_the_pool() {
    let runtime = || tokio::runtime::Runtime::new().unwrap();
    let (short, long) = (runtime(), runtime());
    let db = long.block_on(Database::create());
    let builder = Pool::builder("shared")
        .manager(db.connections())
        .capacity(1);
    let pool = builder
        .acquire_timeout(PATIENCE)
        .dedicated_runtime()
        .build()
        .unwrap();

    drop(short.block_on(pool.acquire()).unwrap());
    let conn = long.block_on(pool.acquire()).unwrap();
    drop(short);
    long.block_on(insert(&conn, 1));
}

#[tokio::test]
async fn passwords_appear_in_no_error_log_or_debug() {
    const WRONG: &str = "hunter2";
    let db = Database::create().await;
    let log = tempfile::NamedTempFile::new().unwrap();
    let subscriber = tracing_subscriber::fmt()
        .with_max_level(tracing::Level::TRACE)
        .with_writer(Arc::new(log.reopen().unwrap()));
    // Global, since a thread without a subscriber can switch a log statement off for all threads.
    subscriber.init();

    let pool = db.pool().await;
    let conn = pool.acquire().await.unwrap();
    let mut printed = format!("{:?} {pool:?} {conn:?}", db.connections());

    let url = db.server.url().replace(PASSWORD, WRONG);
    let refused = Connections::from_url(&url, NoTls).unwrap();
    let refused = Pool::builder("refused").manager(refused).build().unwrap();
    eventually("the refusal is reported", async || {
        let attempt = refused.acquire_timeout(Duration::from_millis(200)).await;
        printed += &full_text(&attempt.unwrap_err());
        printed.contains("password authentication failed")
    })
    .await;

    let logged = String::from_utf8_lossy(&std::fs::read(log.path()).unwrap()).into_owned();
    assert!(
        logged.contains("password authentication failed"),
        "{logged}"
    );
    printed += &logged;
    for password in [PASSWORD, WRONG] {
        let as_bytes = format!("{:?}", password.as_bytes());
        assert!(!printed.contains(password), "{printed}");
        assert!(!printed.contains(&as_bytes), "{printed}");
    }
}

fn trusting(authority: &str) -> MakeRustlsConnect {
    let mut roots = rustls::RootCertStore::empty();
    let authority = CertificateDer::from_pem_slice(authority.as_bytes()).unwrap();
    roots.add(authority).unwrap();
    #[allow(deprecated, reason = "a test needs no post-quantum keys")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let config = rustls::ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(roots)
        .with_no_client_auth();
    MakeRustlsConnect::new(config)
}

#[tokio::test]
async fn tls_carries_queries_and_cancels_and_refuses_an_unknown_authority() {
    let certificates = Certificates::generate();
    let files = [
        ("server.crt", &*certificates.server),
        ("server.key", &*certificates.server_key),
        ("pg_hba.conf", "hostssl all all 127.0.0.1/32 password"),
    ];
    let server = Server::start(&["ssl = on"], &files);
    let url = format!("{}?sslmode=require", server.url());
    let connections = |authority| Connections::from_url(&url, trusting(authority)).unwrap();
    let pool = pool_of(2, connections(&certificates.authority)).await;

    let watcher = pool.acquire().await.unwrap();
    let sleeps_over_tls = async || {
        let sql = "select from pg_stat_activity join pg_stat_ssl using (pid) \
                   where ssl and wait_event = 'PgSleep'";
        watcher.query_opt(sql, &[]).await.unwrap().is_some()
    };
    let sleeper = pool.acquire().await.unwrap();
    tokio::select! {
        _ = sleeper.execute("select pg_sleep(600)", &[]) => panic!("the query ended by itself"),
        () = eventually("it runs", &sleeps_over_tls) => {}
    }
    drop(sleeper);
    eventually("it is cancelled", async || !sleeps_over_tls().await).await;

    let stranger = Certificates::generate().authority;
    let text = full_text(&*connections(&stranger).create().await.unwrap_err());
    assert!(text.contains("invalid peer certificate"), "{text}");
}
