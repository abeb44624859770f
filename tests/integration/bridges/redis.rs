//! The managers of the `redis` crate and of deadpool-redis.

use redis::aio::MultiplexedConnection;
use redis::{AsyncCommands, AsyncConnectionConfig, Commands, cmd};
use ringpool::bridge::{Bb8, Deadpool, R2d2};
use ringpool::{Lease, Manager};
use tokio::task::spawn_blocking;

use crate::cases::{Backend, Client, PATIENCE, cases};
use crate::daemon::Daemon;
use crate::redis_server;

cases! {
    on_bb8: OnBb8,
    on_deadpool: OnDeadpool,
    on_r2d2: OnR2d2,
}

pub struct Redis(Daemon);

/// The crate's own limits are a second or less.
fn patient() -> AsyncConnectionConfig {
    AsyncConnectionConfig::new()
        .set_connection_timeout(Some(PATIENCE))
        .set_response_timeout(Some(PATIENCE))
}

pub async fn connect(url: &str) -> redis::RedisResult<MultiplexedConnection> {
    let client = redis::Client::open(url)?;
    let config = patient();
    client
        .get_multiplexed_async_connection_with_config(&config)
        .await
}

impl Backend for Redis {
    async fn start() -> Self {
        Self(redis_server::start())
    }

    fn url(&self) -> String {
        redis_server::url_at(self.0.port())
    }

    fn stop(&mut self) {
        self.0.stop();
    }

    fn resume(&mut self) {
        self.0.resume();
    }

    async fn kill(&self, session: i64) {
        let mut admin = connect(&self.url()).await.unwrap();
        let mut kill = cmd("CLIENT");
        kill.arg("KILL").arg("ID").arg(session);
        assert_eq!(kill.query_async(&mut admin).await, Ok(1));
    }

    async fn committed(&self) -> Vec<i32> {
        let mut admin = connect(&self.url()).await.unwrap();
        admin.lrange("t", 0, -1).await.unwrap()
    }
}

/// Declares a client whose manager lends multiplexed connections.
macro_rules! async_client {
    ($name:ident, |$url:ident| $manager:expr) => {
        struct $name;

        impl Client for $name {
            type Backend = Redis;
            type Connection = MultiplexedConnection;

            fn manager($url: &str) -> impl Manager<Item = MultiplexedConnection> {
                $manager
            }

            async fn session(mut lease: Lease<MultiplexedConnection>) -> i64 {
                lease.set_response_timeout(PATIENCE);
                lease.client_id().await.unwrap()
            }

            async fn write(mut lease: Lease<MultiplexedConnection>, n: i32) {
                lease.set_response_timeout(PATIENCE);
                () = lease.rpush("t", n).await.unwrap();
            }

            async fn abandon_write(mut lease: Lease<MultiplexedConnection>, n: i32) {
                lease.set_response_timeout(PATIENCE);
                cmd("MULTI").exec_async(&mut *lease).await.unwrap();
                Self::write(lease, n).await;
            }
        }
    };
}

async_client!(OnBb8, |url| Bb8::new(redis::Client::open(url).unwrap()));
async_client!(OnDeadpool, |url| {
    Deadpool::new(deadpool_redis::Manager::new(url).unwrap())
});

struct OnR2d2;

impl Client for OnR2d2 {
    type Backend = Redis;
    type Connection = redis::Connection;

    fn manager(url: &str) -> impl Manager<Item = redis::Connection> {
        R2d2::new(redis::Client::open(url).unwrap())
    }

    async fn session(mut lease: Lease<redis::Connection>) -> i64 {
        let id = spawn_blocking(move || lease.client_id().unwrap());
        id.await.unwrap()
    }

    async fn write(mut lease: Lease<redis::Connection>, n: i32) {
        let push = spawn_blocking(move || lease.rpush("t", n).unwrap());
        push.await.unwrap()
    }

    async fn abandon_write(mut lease: Lease<redis::Connection>, n: i32) {
        let multi = spawn_blocking(move || cmd("MULTI").exec(&mut *lease).map(|()| lease));
        Self::write(multi.await.unwrap().unwrap(), n).await;
    }
}
