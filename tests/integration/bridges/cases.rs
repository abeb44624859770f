//! The cases that every manager must pass on a real server.

use std::time::Duration;

use ringpool::{Lease, Manager, Pool};

/// Far longer than anything should take, so that a busy machine fails no test.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// A server that stores numbers, seen from outside the pool.
pub trait Backend {
    async fn start() -> Self;
    fn url(&self) -> String;
    fn stop(&mut self);
    fn resume(&mut self);
    /// Returns once the session is over.
    async fn kill(&self, session: i64);
    async fn committed(&self) -> Vec<i32>;
}

/// A bridged manager, and how to use what it lends.
pub trait Client {
    type Backend: Backend;
    type Connection: Send + 'static;

    fn manager(url: &str) -> impl Manager<Item = Self::Connection>;
    async fn session(lease: Lease<Self::Connection>) -> i64;
    async fn write(lease: Lease<Self::Connection>, n: i32);
    /// Writes `n` in a transaction, and returns the connection without ending it.
    async fn abandon_write(lease: Lease<Self::Connection>, n: i32);
}

/// Declares a module of tests for each client.
macro_rules! cases {
    ($($module:ident: $client:ty,)*) => {$(
        mod $module {
            use super::*;

            #[tokio::test]
            async fn a_killed_connection_is_not_lent_again() {
                crate::cases::kill::<$client>().await;
            }

            #[tokio::test]
            async fn an_open_transaction_is_not_handed_on() {
                crate::cases::abandon::<$client>().await;
            }

            #[tokio::test]
            async fn a_restart_of_the_server_is_survived() {
                crate::cases::restart::<$client>().await;
            }
        }
    )*};
}
pub(crate) use cases;

/// Only the manager's own tests are at work in this pool: it makes no timed check.
pub async fn pool_of<M: Manager>(size: usize, manager: M) -> Pool<M::Item> {
    let builder = Pool::builder("bridged")
        .manager(manager)
        .capacity(size)
        .check_after_idle(Duration::MAX)
        .acquire_timeout(PATIENCE)
        .factory_timeout(PATIENCE)
        .check_timeout(PATIENCE);
    builder.build_warmup().await.unwrap()
}

pub async fn kill<C: Client>() {
    let backend = C::Backend::start().await;
    let pool = pool_of(1, C::manager(&backend.url())).await;
    let session = async || C::session(pool.acquire().await.unwrap()).await;
    let first = session().await;
    assert_eq!(session().await, first);

    backend.kill(first).await;
    let second = session().await;
    assert_ne!(second, first, "killed while idle");

    let lease = pool.acquire().await.unwrap();
    backend.kill(second).await;
    drop(lease);
    assert_ne!(session().await, second, "killed on loan");
    pool.close().await;
}

pub async fn abandon<C: Client>() {
    let backend = C::Backend::start().await;
    let pool = pool_of(1, C::manager(&backend.url())).await;
    C::abandon_write(pool.acquire().await.unwrap(), 1).await;
    C::write(pool.acquire().await.unwrap(), 2).await;
    assert_eq!(backend.committed().await, [2]);
    pool.close().await;
}

pub async fn restart<C: Client>() {
    let mut backend = C::Backend::start().await;
    let pool = pool_of(3, C::manager(&backend.url())).await;
    backend.stop();
    let during = pool.acquire_timeout(Duration::from_millis(300)).await;
    assert!(during.is_err_and(|error| error.is_timeout()));

    backend.resume();
    for n in 1..=4 {
        C::write(pool.acquire().await.unwrap(), n).await;
    }
    assert_eq!(backend.committed().await, [1, 2, 3, 4]);
    pool.close().await;
}
