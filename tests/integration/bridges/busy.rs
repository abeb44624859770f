//! A manager with only `create` and `check`, in a pool that is never idle.

use std::time::{Duration, Instant};

use redis::aio::MultiplexedConnection;
use redis::{AsyncCommands, RedisResult};
use ringpool::{BoxError, Manager, Pool, async_trait};
use tokio::time::sleep;

use crate::cases::{Backend, PATIENCE};
use crate::redis::{Redis, connect};

struct Plain(String);

#[async_trait]
impl Manager for Plain {
    type Item = MultiplexedConnection;

    async fn create(&self) -> Result<Self::Item, BoxError> {
        Ok(connect(&self.0).await?)
    }

    async fn check(&self, connection: &mut Self::Item) -> Result<(), BoxError> {
        Ok(connection.ping().await?)
    }
}

#[tokio::test]
async fn a_killed_connection_leaves_a_pool_that_is_never_idle() {
    let redis = Redis::start().await;
    let pool = Pool::builder("busy")
        .manager(Plain(redis.url()))
        .capacity(1)
        .acquire_timeout(PATIENCE)
        // So that a pause of the machine cannot pass for idleness.
        .check_after_idle(Duration::from_secs(3600))
        .check_interval(Duration::from_secs(1));
    let pool = pool.build_warmup().await.unwrap();
    let request = async || -> RedisResult<i64> { pool.acquire().await.unwrap().client_id().await };
    let first = request().await.unwrap();
    redis.kill(first).await;

    let killed = Instant::now();
    let second = loop {
        match request().await {
            Ok(session) => break session,
            Err(error) => assert!(killed.elapsed() < PATIENCE, "still failing: {error}"),
        }
        sleep(Duration::from_millis(50)).await;
    };
    assert_ne!(second, first);
    assert!(request().await.is_ok());
}
