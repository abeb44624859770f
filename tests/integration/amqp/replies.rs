//! RabbitMQ's direct replies, which reach a requester's channel through no queue.

use futures_util::StreamExt;
use ringpool::amqp::lapin::options::BasicConsumeOptions;
use ringpool::amqp::lapin::{self, Consumer};
use ringpool::amqp::{BasicProperties, Channel, Message, PublishError};
use tokio::time::timeout;

use crate::fixture::*;

const REPLY_TO: &str = "amq.rabbitmq.reply-to";

async fn consume(channel: &Channel, queue: &str) -> Consumer {
    let no_ack = BasicConsumeOptions {
        no_ack: true,
        ..Default::default()
    };
    let consumer =
        (channel.raw()).basic_consume(queue.into(), "".into(), no_ack, Default::default());
    consumer.await.unwrap()
}

async fn next(consumer: &mut Consumer) -> lapin::message::Delivery {
    let delivery = timeout(PATIENCE, consumer.next()).await.unwrap();
    delivery.unwrap().unwrap()
}

#[tokio::test]
async fn a_delivered_reply_is_not_reported_as_unroutable() {
    let (pool, queue) = pool_and_queue("requests", 2).await;
    let [client, server] = &hold(&pool, 2).await[..] else {
        unreachable!()
    };
    let mut replies = consume(client, REPLY_TO).await;
    let properties = BasicProperties::default().with_reply_to(REPLY_TO.into());
    let sent = client.publish("", &queue.name, b"?", properties);
    sent.await.unwrap();
    let request = next(&mut consume(server, &queue.name).await).await;
    let key = request.properties.reply_to().as_ref().unwrap().as_str();

    assert_eq!(put(server, key, "alone").await, Ok(()));
    let batch = ["first", "second"].map(|text| Message::new("", key, text.as_bytes()));
    server.publish_batch(&batch).await.unwrap();
    for text in ["alone", "first", "second"] {
        assert_eq!(next(&mut replies).await.data, text.as_bytes());
    }
}

#[tokio::test]
async fn only_the_default_exchange_takes_a_key_for_a_reply() {
    let pool = pool(channels(&BROKER.url(), "no-reply", ""), 1).await;
    let key = format!("{REPLY_TO}.any.thing");
    let channel = pool.acquire().await.unwrap();
    let sent = channel.send(&Message::new("amq.direct", &key, b"")).await;
    assert_eq!(sent, Err(PublishError::Unroutable));
}
