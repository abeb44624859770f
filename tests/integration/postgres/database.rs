//! A database for one test, and ways to look at it from outside the pool.

use std::error::Error;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, PoisonError, Weak, mpsc};
use std::time::Duration;

use ringpool::Pool;
use ringpool::postgres::tokio_postgres::types::{FromSql, Kind, Type};
use ringpool::postgres::tokio_postgres::{Client, Config};
use ringpool::postgres::{Connection, Connections, NoTls};
use tokio::time::{sleep, timeout};

use crate::server::Server;

/// Far longer than anything should take, so that a busy machine fails no test.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// A database of its own, with a table `t (n int primary key)`, on a server shared with whichever
/// tests are running.
pub struct Database {
    pub name: String,
    pub config: Config,
    pub admin: Client,
    pub server: Arc<Server>,
}

impl Database {
    pub async fn create() -> Self {
        static CREATED: AtomicUsize = AtomicUsize::new(0);
        let name = format!("test_{}", CREATED.fetch_add(1, Ordering::Relaxed));
        let server = shared_server();
        let mut config: Config = server.url().parse().unwrap();
        config.connect_timeout(PATIENCE);
        let create = format!("create database {name}");
        connect(&config).await.batch_execute(&create).await.unwrap();

        let admin = connect(config.dbname(&name)).await;
        let table = "create table t (n int primary key)";
        admin.batch_execute(table).await.unwrap();
        Self {
            name,
            config,
            admin,
            server,
        }
    }

    pub fn connections(&self) -> Connections<NoTls> {
        Connections::new(self.config.clone(), NoTls)
    }

    /// A pool of one, so that each borrower gets what the last one left.
    pub async fn pool(&self) -> Pool<Connection> {
        pool_of(1, self.connections()).await
    }

    pub async fn run(&self, sql: &str) {
        self.admin.batch_execute(sql).await.unwrap();
    }

    /// The committed rows of `t`.
    pub async fn rows(&self) -> Vec<i32> {
        let select = "select n from t order by n";
        self.admin.query_scalar(select, &[]).await.unwrap()
    }

    /// Drops `query`, which must call `pg_sleep`, once the server is at work on it.
    pub async fn abandon(&self, query: impl Future) {
        tokio::select! {
            _ = query => panic!("the query ended by itself"),
            () = self.await_sessions(1, "wait_event = 'PgSleep'") => {}
        }
    }

    /// Waits until `count` other sessions in this database meet a condition on `pg_stat_activity`.
    pub async fn await_sessions(&self, count: i64, condition: &str) {
        let sql = format!(
            "select count(*) from pg_stat_activity where datname = current_database() \
             and backend_type = 'client backend' and pid <> pg_backend_pid() and {condition}"
        );
        let seen = async || {
            self.admin
                .query_one(&sql, &[])
                .await
                .unwrap()
                .get::<_, i64>(0)
        };
        eventually(condition, async || count.eq(&seen().await)).await;
    }
}

/// Held weakly, because a static is never dropped and the server's files must be removed.
fn shared_server() -> Arc<Server> {
    static SHARED: Mutex<Weak<Server>> = Mutex::new(Weak::new());
    let mut shared = SHARED.lock().unwrap_or_else(PoisonError::into_inner);
    shared.upgrade().unwrap_or_else(|| {
        let server = Arc::new(Server::start(&["log_line_prefix = '%d '"], &[]));
        *shared = Arc::downgrade(&server);
        server
    })
}

/// Holds tokio's clock still while I/O goes on, so that no pause of the machine can time out a
/// reset or a check, which would cost the connection. Nothing may sleep meanwhile.
pub struct StoppedClock {
    _keeps_blocking: mpsc::Sender<()>,
}

impl StoppedClock {
    pub fn new() -> Self {
        let (_keeps_blocking, dropped) = mpsc::channel();
        tokio::time::pause();
        // A paused clock does not skip ahead while a blocking task runs.
        tokio::task::spawn_blocking(move || dropped.recv_timeout(4 * PATIENCE));
        Self { _keeps_blocking }
    }
}

impl Drop for StoppedClock {
    fn drop(&mut self) {
        tokio::time::resume();
    }
}

pub async fn connect(config: &Config) -> Client {
    let (client, socket) = config.connect(NoTls).await.unwrap();
    tokio::spawn(socket);
    client
}

pub async fn server_admin(server: &Server) -> Client {
    connect(&server.url().parse().unwrap()).await
}

pub async fn pool_of(
    size: usize,
    manager: impl ringpool::Manager<Item = Connection>,
) -> Pool<Connection> {
    let builder = Pool::builder("test").manager(manager).capacity(size);
    let builder = builder.acquire_timeout(PATIENCE);
    builder.build_warmup().await.unwrap()
}

/// Tells one server session from another.
pub async fn backend(conn: &Connection) -> i32 {
    let row = conn.query_one("select pg_backend_pid()", &[]).await;
    row.unwrap().get(0)
}

pub async fn insert(conn: &Connection, n: i32) {
    let inserted = conn.execute("insert into t values ($1)", &[&n]).await;
    assert_eq!(inserted.unwrap(), 1);
}

pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let waiting = async {
        while !holds().await {
            sleep(Duration::from_millis(10)).await;
        }
    };
    assert!(timeout(PATIENCE, waiting).await.is_ok(), "gave up: {what}");
}

/// All that an error and its sources can print.
pub fn full_text(error: &(dyn Error + 'static)) -> String {
    std::iter::successors(Some(error), |&error| error.source())
        .map(|error| format!("{error} {error:?}\n"))
        .collect()
}

/// A value of any enum.
pub struct Label(pub String);

impl FromSql<'_> for Label {
    fn from_sql(_: &Type, raw: &[u8]) -> Result<Self, ringpool::BoxError> {
        Ok(Self(str::from_utf8(raw)?.to_owned()))
    }

    fn accepts(type_: &Type) -> bool {
        matches!(type_.kind(), Kind::Enum(_))
    }
}
