//! What one borrower leaves behind never reaches the next. Each pool has a single channel.

use futures_util::{FutureExt, StreamExt};
use ringpool::amqp::lapin::ChannelQos;
use ringpool::amqp::{Message, PublishError};

use crate::fixture::*;

#[tokio::test]
async fn a_channel_that_only_published_is_lent_again() {
    let (pool, queue) = pool_and_queue("reused", 1).await;
    for key in [&queue.name, "nowhere", "a\0b"] {
        let channel = pool.acquire().await.unwrap();
        let outcome = put(&channel, key, "text").await;
        assert_eq!(outcome.is_ok(), key == queue.name);
    }
    assert_eq!(pool.acquire().await.unwrap().raw().id(), 1);
}

#[tokio::test]
async fn consumers_deliveries_and_prefetch_end_with_the_lease() {
    let (pool, queue) = pool_and_queue("consumer", 1).await;
    let channel = pool.acquire().await.unwrap();
    put(&channel, &queue.name, "unacknowledged").await.unwrap();
    let raw = channel.raw().clone();
    raw.basic_qos(7, Default::default()).await.unwrap();
    let (name, tag) = (queue.name.as_str().into(), "".into());
    let consumer = raw.basic_consume(name, tag, Default::default(), Default::default());
    let mut consumer = consumer.await.unwrap();
    let _delivery = consumer.next().await.unwrap().unwrap();
    assert_eq!(queue.counts().await, (0, 1));
    drop(channel);

    let next = pool.acquire().await.unwrap();
    assert_eq!(next.raw().status().qos(), ChannelQos::default());
    assert!(!raw.status().connected());
    eventually("it is requeued", async || queue.counts().await == (1, 0)).await;
    let connections = Connections::named(&BROKER, "consumer").await;
    assert_eq!(connections.opened, 1);
}

#[tokio::test]
async fn the_verdict_on_a_dropped_publish_reaches_nobody() {
    let (pool, queue) = pool_and_queue("dropped", 1).await;
    for round in 0..200 {
        let (dropped, next, verdict) = match round % 2 {
            0 => ("nowhere", "dropped", Ok(())),
            _ => ("dropped", "nowhere", Err(PublishError::Unroutable)),
        };
        let mut channel = pool.acquire().await.unwrap();
        // With several under way, the broker often confirms one of them along with the next.
        for _ in 0..20 {
            let _ = (channel.send(&Message::new("", dropped, b"dropped"))).now_or_never();
        }
        if round % 4 < 2 {
            drop(channel);
            channel = pool.acquire().await.unwrap();
        }
        assert_eq!(put(&channel, next, "awaited").await, verdict);
    }
    let texts = queue.drain().await;
    assert_eq!(texts.iter().filter(|it| *it == "awaited").count(), 100);
    assert_eq!(pool.acquire().await.unwrap().raw().id(), 1);
}

#[tokio::test]
async fn a_channel_doomed_by_a_dropped_publish_is_not_lent_again() {
    let (pool, queue) = pool_and_queue("doomed", 1).await;
    for round in 0..40 {
        let channel = pool.acquire().await.unwrap();
        put(&channel, &queue.name, "kept").await.unwrap();
        let batch = [Message::new("missing", "", b"lost")];
        match round % 2 {
            0 => drop(channel.send(&batch[0]).now_or_never()),
            _ => drop(channel.publish_batch(&batch).now_or_never()),
        }
    }
    assert_eq!(queue.drain().await.len(), 40);
    assert_eq!(Connections::named(&BROKER, "doomed").await.opened, 1);
}
