//! The cases that every database must pass, and a database for each to run on.

mod any;
mod connecting;
mod handover;
mod queries;

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::Duration;

use ringpool::sqlx::Connections;
use ringpool::{Builder, Manager, Pool};
use sqlx::{AssertSqlSafe, Connection, Executor};

use super::*;

/// Far longer than anything should take, so that a busy machine fails no test.
const PATIENCE: Duration = Duration::from_secs(60);

/// A database of its own, with a table `t (n bigint primary key)`.
pub struct Database {
    pub name: String,
    pub server: Arc<Server>,
}

impl Database {
    /// On a server shared with whichever tests are running.
    pub async fn create() -> Self {
        static SHARED: Mutex<Weak<Server>> = Mutex::new(Weak::new());
        let server = {
            let mut shared = SHARED.lock().unwrap_or_else(PoisonError::into_inner);
            let server = shared.upgrade().unwrap_or_else(|| start_server().into());
            *shared = Arc::downgrade(&server);
            server
        };
        Self::on(server).await
    }

    /// On a server of its own.
    pub async fn alone() -> Self {
        Self::on(start_server().into()).await
    }

    async fn on(server: Arc<Server>) -> Self {
        let name = format!("test_{}", unique());
        let mut admin = Conn::connect(&url_at(server.port())).await.unwrap();
        let create = AssertSqlSafe(format!("create database {name}"));
        admin.execute(create).await.unwrap();
        let db = Self { name, server };
        db.run("create table t (n bigint primary key)".into()).await;
        db
    }

    fn url(&self) -> String {
        let url = url_at(self.server.port());
        format!("{}/{}", url.rsplit_once('/').unwrap().0, self.name)
    }

    pub fn url_as(&self, user: &str, password: &str, database: &str) -> String {
        let (url, port) = (self.url(), self.server.port());
        let scheme = url.split_once(':').unwrap().0;
        format!("{scheme}://{user}:{password}@127.0.0.1:{port}/{database}")
    }

    fn connections(&self) -> Connections<Conn> {
        Connections::from_url(self.url()).unwrap()
    }

    fn builder(&self) -> Builder<Conn> {
        pool_of_one(self.connections())
    }

    pub async fn pool(&self) -> Pool<Conn> {
        self.builder().build_warmup().await.unwrap()
    }

    /// Runs `sql` outside the pool.
    pub async fn run(&self, sql: String) {
        let mut admin = Conn::connect(&self.url()).await.unwrap();
        admin.execute(AssertSqlSafe(sql)).await.unwrap();
    }

    /// The committed rows of `t`.
    async fn rows(&self) -> Vec<i64> {
        let mut admin = Conn::connect(&self.url()).await.unwrap();
        let rows = sqlx::query_scalar("select n from t order by n");
        rows.fetch_all(&mut admin).await.unwrap()
    }

    /// The next borrower must get its own replies and be in no transaction, and `t` be empty.
    pub async fn assert_clean(&self, pool: &Pool<Conn>) {
        let (mut next, n) = (pool.acquire().await.unwrap(), unique());
        let echo = sqlx::query_scalar::<_, i64>(ECHO).bind(n);
        assert_eq!(echo.fetch_all(&mut *next).await.unwrap(), [n]);
        assert!(!next.is_in_transaction());
        insert(&mut *next, n).await.unwrap();
        assert_eq!(self.rows().await, [n]);
        next.execute("delete from t").await.unwrap();
    }
}

/// In a pool of one, each borrower gets what the last one left.
fn pool_of_one<C: Send + 'static>(manager: impl Manager<Item = C>) -> Builder<C> {
    Pool::builder("db")
        .manager(manager)
        .capacity(1)
        .acquire_timeout(PATIENCE)
        .factory_timeout(PATIENCE)
        .check_timeout(PATIENCE)
        .warmup_timeout(PATIENCE)
}

/// A number from 1,000 up that no other caller gets.
fn unique() -> i64 {
    static NEXT: AtomicI64 = AtomicI64::new(1000);
    NEXT.fetch_add(1, Relaxed)
}

async fn insert(executor: impl Executor<'_, Database = Db>, n: i64) -> sqlx::Result<()> {
    let sql = AssertSqlSafe(format!("insert into t values ({n})"));
    sqlx::query(sql).execute(executor).await.map(drop)
}

async fn session(pool: &Pool<Conn>) -> i64 {
    let id = sqlx::query_scalar(SESSION_ID).fetch_one(pool).await;
    id.unwrap()
}
