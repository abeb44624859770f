//! What the cases need to know about MariaDB, and the cases that only it has.

#[path = "cases/mod.rs"]
mod cases;

use ringpool::Manager;
use ringpool::sqlx::Connections;
use sqlx::{MySql as Db, MySqlConnection as Conn};

use self::cases::Database;
use crate::daemon::Daemon as Server;
use crate::mariadb_server::{PASSWORD, start as start_server, url_at};

const SESSION_ID: &str = "select cast(connection_id() as signed)";
const ECHO: &str = "select cast(? as signed)";
const SLEEP: &str = "select sleep(600)";
const MANY_ROWS: &str = "select cast(seq as signed) from seq_1_to_5000";
const BEGIN_READ_ONLY: &str = "start transaction read only";

fn kill(session: i64) -> String {
    format!("kill {session}")
}

/// Makes a user with the superuser's password, who may not use the database.
fn create_outsider(user: &str, _database: &str) -> String {
    format!("create user {user}@'127.0.0.1' identified by '{PASSWORD}'")
}

#[tokio::test]
async fn a_users_connection_limit_is_not_a_refused_login() {
    let db = Database::create().await;
    db.run(format!(
        "grant all on *.* to limited@'127.0.0.1' identified by '{PASSWORD}' \
         with max_user_connections 1"
    ))
    .await;
    let manager = Connections::<Conn>::from_url(db.url_as("limited", PASSWORD, &db.name)).unwrap();
    let _only = manager.create().await.unwrap();
    let error = manager.create().await.unwrap_err();
    assert!(error.to_string().contains("(42000)"), "{error}");
    assert!(!manager.is_permanent(&error));
}
