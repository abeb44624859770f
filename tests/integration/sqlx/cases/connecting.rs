//! Logging in, and losing connections.

use std::error::Error as _;

use ringpool::{BuildError, WarmupError};
use tokio::time::{sleep, timeout};

use super::*;

#[tokio::test]
async fn a_refused_login_ends_the_warm_up_and_shows_no_password() {
    let db = Database::create().await;
    let outsider = format!("outsider_{}", unique());
    db.run(create_outsider(&outsider, &db.name)).await;
    let urls = [
        db.url().replace(PASSWORD, "wrong-horse"),
        db.url_as("nobody", PASSWORD, &db.name),
        db.url().replace(&db.name, "no_such_database"),
        db.url_as(&outsider, PASSWORD, &db.name),
    ];
    for url in urls {
        let manager = Connections::<Conn>::from_url(&url).unwrap();
        assert!(!format!("{manager:?}").contains("horse"));
        assert!(manager.can_be_locked_out());
        let error = pool_of_one(manager).build_warmup().await.unwrap_err();
        let refused = matches!(error, BuildError::Warmup(WarmupError::Refused { .. }));
        assert!(refused, "{url}: {error}");
        assert!(!format!("{error} {error:?}").contains("horse"));
    }
}

#[tokio::test]
async fn a_query_that_gets_no_connection_says_why() {
    let db = Database::create().await;
    let manager =
        Connections::<Conn>::from_url(db.url().replace(&db.name, "no_such_database")).unwrap();
    let builder = pool_of_one(manager).acquire_timeout(Duration::from_millis(20));
    let pool = builder.build().unwrap();
    pool.warmup().await.unwrap_err();
    let error = insert(&pool, 1).await.unwrap_err();
    assert!(error.to_string().contains("no_such_database"), "{error}");
    assert!(error.source().is_some());
}

#[test]
fn a_bad_url_is_refused_without_its_password() {
    let error = Connections::<Conn>::from_url("db://app:horse@host:port/shop").unwrap_err();
    assert!(error.to_string().contains("invalid port"), "{error}");
    assert!(!format!("{error} {error:?}").contains("horse"));
}

#[tokio::test]
async fn hooks_set_up_each_connection_in_order_and_can_fail_it() {
    let db = Database::create().await;
    let manager = db
        .connections()
        .after_connect(|conn| Box::pin(insert(conn, 1)))
        .after_connect(|conn| {
            Box::pin(async move {
                conn.execute("insert into t select n + 1 from t")
                    .await
                    .map(drop)
            })
        });
    manager.create().await.unwrap();
    assert_eq!(db.rows().await, [1, 2]);
    let duplicate = manager.create().await.unwrap_err();
    assert!(duplicate.is::<sqlx::Error>());
}

#[tokio::test]
async fn a_connection_killed_on_loan_is_not_lent_again() {
    let db = Database::create().await;
    let pool = db.pool().await;
    let first = session(&pool).await;
    let lease = pool.acquire().await.unwrap();
    db.run(kill(first)).await;
    drop(lease);
    assert_ne!(session(&pool).await, first);
}

#[tokio::test]
async fn a_connection_killed_while_idle_is_not_lent_once_a_check_is_due() {
    let db = Database::create().await;
    let builder = db.builder().check_after_idle(Duration::ZERO);
    let pool = builder.build().unwrap();
    let first = session(&pool).await;
    let idle = async {
        while pool.status().idle == 0 {
            sleep(Duration::from_millis(5)).await;
        }
    };
    timeout(PATIENCE, idle).await.unwrap();
    db.run(kill(first)).await;
    assert_ne!(session(&pool).await, first);
}

#[tokio::test]
async fn the_pool_outlives_a_restart_of_the_server() {
    let mut db = Database::alone().await;
    let pool = db.builder().capacity(3).build_warmup().await.unwrap();
    let manager = db.connections();
    Arc::get_mut(&mut db.server).unwrap().stop();
    assert!(!manager.is_permanent(&manager.create().await.unwrap_err()));
    // Long enough for every connection to be due a check.
    sleep(Duration::from_secs(1)).await;
    Arc::get_mut(&mut db.server).unwrap().resume();
    for _ in 0..6 {
        db.assert_clean(&pool).await;
    }
}
