//! Logins that waiting will not mend, and those that it may.

use ringpool::postgres::{Connections, NoTls};
use ringpool::{Manager, Pool};

use crate::database::{Database, full_text};
use crate::pgbouncer::PgBouncer;
use crate::proxy::Proxy;
use crate::server::{Server, url_at};

/// The verdict on the error that a login with `url` gets, which must mention `cause`.
async fn is_permanent(url: &str, cause: &str) -> bool {
    let manager = Connections::from_url(&format!("{url}&connect_timeout=30"), NoTls).unwrap();
    let error = manager.create().await.unwrap_err();
    assert!(full_text(&*error).contains(cause), "{}", full_text(&*error));
    manager.is_permanent(&error)
}

#[tokio::test]
async fn a_wrong_password_ends_a_warm_up_after_three_logins() {
    let server = Server::start(&[], &[]);
    let url = format!("{}?password=wrong&connect_timeout=30", server.url());
    let builder = Pool::builder("db").manager(Connections::from_url_rustls(&url).unwrap());
    let error = builder.capacity(20).build_warmup().await.unwrap_err();

    let text = format!("{error:?}");
    assert!(text.contains("password authentication failed"), "{text}");
    assert!(text.len() < 300, "{text}");
    assert_eq!(
        server
            .log()
            .matches("password authentication failed")
            .count(),
        3
    );
}

#[tokio::test]
async fn what_the_server_or_a_pooler_will_refuse_again_is_permanent() {
    let db = Database::create().await;
    db.run("create role outsider login password 'x'").await;
    db.run(&format!(
        "revoke connect on database {} from public",
        db.name
    ))
    .await;
    let outsider = format!("user=outsider&password=x&dbname={}", db.name);
    for (options, cause) in [
        ("user=nobody", "password authentication failed"),
        ("dbname=missing", "does not exist"),
        (&outsider, "permission denied"),
        ("options=-cno_such_setting%3D1", "unrecognized"),
        ("sslmode=require", "does not support TLS"),
        ("channel_binding=require", "channel binding"),
    ] {
        assert!(
            is_permanent(&format!("{}?{options}", db.server.url()), cause).await,
            "{options}"
        );
    }
    let no_password = format!("postgres://postgres@127.0.0.1:{}?", db.server.port());
    assert!(is_permanent(&no_password, "password missing").await);

    let pooler = PgBouncer::start(db.server.port(), &[], &[]);
    for (options, cause) in [
        ("password=wrong", "authentication failed"),
        ("options=-x", "options"),
    ] {
        let url = format!("{}&{options}", pooler.url(&db.name));
        assert!(is_permanent(&url, cause).await, "{options}");
    }
}

#[tokio::test]
async fn an_outage_a_full_server_and_a_hooks_error_are_not_permanent() {
    let db = Database::create().await;
    db.run("create role crowded login password 'x' connection limit 0")
        .await;
    let crowded = format!("{}?user=crowded&password=x", db.server.url());
    assert!(!is_permanent(&crowded, "too many connections").await);

    let down = Proxy::start(db.server.port()).await;
    down.cut();
    assert!(!is_permanent(&format!("{}?", url_at(down.port())), "").await);
    // A host that is down does not hide a wrong password.
    let both = format!(
        "{}?host=127.0.0.1&port={}&password=wrong",
        db.server.url(),
        down.port()
    );
    assert!(is_permanent(&both, "password authentication failed").await);

    let manager = db
        .connections()
        .after_connect(|conn| async move { conn.batch_execute("table not_migrated_yet").await });
    assert!(!manager.is_permanent(&manager.create().await.unwrap_err()));
}
