//! Consumers with a pool of their own can drain the queues during an alarm.

use futures_util::StreamExt;
use ringpool::amqp::{Message, PublishError};
use tokio::task::block_in_place;
use tokio::time::timeout;

use crate::broker::Broker;
use crate::fixture::*;

const BACKLOG: usize = 50;

#[tokio::test(flavor = "multi_thread")]
async fn consumers_acknowledge_while_publishers_are_blocked() {
    let broker = block_in_place(Broker::start);
    let queue = Queue::declare(&broker.url(), "backlog").await;
    let publishers = pool(channels(&broker.url(), "publishers", ""), 1).await;
    let publisher = publishers.acquire().await.unwrap();
    let backlog = vec![Message::new("", &queue.name, b"early"); BACKLOG];
    publisher.publish_batch(&backlog).await.unwrap();

    block_in_place(|| broker.set_memory_alarm(true));
    let blocked = tokio::spawn(async move { put(&publisher, "backlog", "late").await });
    let is_blocked = async || publishers.status().backpressure.is_some();
    eventually("publishers are blocked", is_blocked).await;

    let consumers = pool(channels(&broker.url(), "consumers", "").consume_only(), 1).await;
    let consumer = consumers.acquire().await.unwrap();
    // Had either been sent, the broker would read nothing more from this connection.
    let sent = put(&consumer, &queue.name, "reply").await;
    assert_eq!(sent, Err(PublishError::ConsumeOnly));
    let unsent = consumer.publish_batch(&backlog).await.unwrap_err();
    assert_eq!(unsent.failures().len(), BACKLOG);

    let drain = async {
        let raw = consumer.raw();
        // Each message then comes only once the broker has read the last acknowledgement.
        raw.basic_qos(1, Default::default()).await.unwrap();
        let (name, tag) = (queue.name.as_str().into(), "".into());
        let deliveries = raw.basic_consume(name, tag, Default::default(), Default::default());
        let mut deliveries = deliveries.await.unwrap();
        for _ in 0..BACKLOG {
            let delivery = deliveries.next().await.unwrap().unwrap();
            delivery.ack(Default::default()).await.unwrap();
        }
    };
    timeout(PATIENCE, drain).await.unwrap();
    drop(consumer);
    assert_eq!(consumers.status().backpressure, None);
    consumers.close().await;
    assert!(is_blocked().await);

    block_in_place(|| broker.set_memory_alarm(false));
    assert_eq!(timeout(PATIENCE, blocked).await.unwrap().unwrap(), Ok(()));
    assert_eq!(queue.drain().await, ["late"]);
}
