//! `from_env`, each time in a process of its own.

use ringpool::postgres::{Connections, Rustls, UrlError};
use ringpool::{BoxError, Manager};
use tempfile::TempDir;

use crate::database::{Database, full_text};
use crate::process;
use crate::server::PASSWORD;

/// The children run the test below, which does as their task says.
const CHILD: &str = "environment::with_no_variables_the_error_says_what_to_set";

/// Logs in with each URL, or else with `from_env`, in a process that has only `variables`.
/// Returns for each the value of `sql`, or "refused" and the error.
pub async fn log_in(sql: &str, urls: &[&str], variables: &[(&str, &str)]) -> Vec<String> {
    let home = TempDir::new().unwrap();
    let variables = [&[("HOME", home.path().to_str().unwrap())], variables].concat();
    process::run(CHILD, &[&[sql], urls].concat().join("\n"), &variables).await
}

async fn answer(sql: &str, manager: Result<Connections<Rustls>, UrlError>) {
    let value = async {
        let row = manager?.create().await?.query_one(sql, &[]).await?;
        Ok::<String, BoxError>(row.get(0))
    };
    let refused = |error: BoxError| format!("refused: {}", full_text(&*error));
    process::answer(&value.await.unwrap_or_else(refused));
}

async fn from_env(sql: &str, variables: &[(&str, &str)]) -> String {
    log_in(sql, &[], variables).await.remove(0)
}

#[tokio::test]
async fn with_no_variables_the_error_says_what_to_set() {
    if let Some(task) = process::task() {
        let Some((sql, urls)) = task.split_once('\n') else {
            return answer(&task, Connections::from_env()).await;
        };
        for url in urls.lines() {
            answer(sql, Connections::from_url_rustls(url)).await;
        }
        return;
    }
    let error = from_env("select ''", &[]).await;
    assert!(error.contains("set DATABASE_URL or PGHOST"), "{error}");
}

#[tokio::test]
async fn the_variables_fill_the_gaps_in_the_url_and_override_nothing() {
    let db = Database::create().await;
    let port = db.server.port().to_string();
    let sql = "select concat_ws(' ', current_database(), current_setting('application_name'), \
               current_setting('app.a'), current_setting('timezone'), current_setting('datestyle'))";
    let variables = [
        ("PGHOST", "127.0.0.1"),
        ("PGPORT", &*port),
        ("PGUSER", "postgres"),
        ("PGPASSWORD", PASSWORD),
        ("PGDATABASE", "postgres"),
        ("PGAPPNAME", "variable"),
        ("PGOPTIONS", "-c app.a=1"),
        ("PGTZ", "Asia/Tokyo"),
        ("PGDATESTYLE", "SQL, DMY"),
        ("PGCONNECT_TIMEOUT", "30"),
        ("PGSSLMODE", ""),
    ];
    assert_eq!(
        from_env(sql, &variables).await,
        "postgres variable 1 Asia/Tokyo SQL, DMY"
    );

    let url = format!(
        "postgres://127.0.0.1:{port}/{}?application_name=url\r\n",
        db.name
    );
    let both = [&variables[..], &[("DATABASE_URL", &*url)]].concat();
    assert_eq!(
        from_env(sql, &both).await,
        format!("{} url 1 Asia/Tokyo SQL, DMY", db.name)
    );

    // The server has no TLS.
    let strict = [&both[..], &[("PGSSLMODE", "require")]].concat();
    assert!(
        from_env(sql, &strict)
            .await
            .contains("does not support TLS")
    );
}

#[tokio::test]
async fn a_bad_value_is_traced_to_its_variable() {
    let db = Database::create().await;
    let url = db.server.url();
    for (name, value) in [
        ("PGSSLMODE", "always"),
        ("PGCONNECT_TIMEOUT", "soon"),
        ("PGSSLROOTCERT", "missing.pem"),
        ("PGSERVICE", "shop"),
        ("DATABASE_URL", &format!("{url}?sslmode=always")),
    ] {
        let error = from_env("select ''", &[("DATABASE_URL", &url), (name, value)]).await;
        assert!(error.contains(&format!("(from {name})")), "{error}");
        assert!(!error.contains(PASSWORD), "{error}");
    }
}
