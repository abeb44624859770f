//! What the cases need to know about PostgreSQL, and the cases that only it has.

#[path = "cases/mod.rs"]
mod cases;

use sqlx::Executor;
use sqlx::{PgConnection as Conn, Postgres as Db};

use self::cases::Database;
use crate::postgres_server::{PASSWORD, Server, url_at};

const SESSION_ID: &str = "select pg_backend_pid()::int8";
const ECHO: &str = "select $1::int8";
const SLEEP: &str = "select pg_sleep(600)";
const MANY_ROWS: &str = "select generate_series(1, 5000)::int8";
const BEGIN_READ_ONLY: &str = "begin read only";

fn start_server() -> Server {
    Server::start(&[], &[])
}

fn kill(session: i64) -> String {
    format!("select pg_terminate_backend({session}, 60000)")
}

/// Makes a user with the superuser's password, who may not use the database.
fn create_outsider(user: &str, database: &str) -> String {
    format!(
        "create user {user} password '{PASSWORD}'; revoke connect on database {database} from public"
    )
}

#[tokio::test]
async fn returning_a_connection_leaves_no_warning_in_the_servers_log() {
    let db = Database::alone().await;
    let pool = db.pool().await;
    pool.execute("select 1").await.unwrap();
    pool.begin().await.unwrap().commit().await.unwrap();
    drop(pool.begin().await.unwrap());
    pool.execute("begin").await.unwrap();
    db.assert_clean(&pool).await;
    let log = db.server.log();
    assert!(!log.contains("WARNING"), "{log}");
}
