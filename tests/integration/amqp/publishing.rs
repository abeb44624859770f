//! Each thing that can become of one message is told apart.

use futures_util::future::join_all;
use ringpool::amqp::lapin::options::BasicAckOptions;
use ringpool::amqp::lapin::types::{AMQPValue, FieldTable};
use ringpool::amqp::{BasicProperties, Message, PublishError};

use crate::broker::url_at;
use crate::fixture::*;
use crate::proxy::Proxy;

#[tokio::test]
async fn a_confirmed_message_is_in_the_queue() {
    let (pool, queue) = pool_and_queue("confirmed", 1).await;
    let several_frames = "x".repeat(400_000);
    let texts = ["one", "", &several_frames];
    for text in texts {
        let channel = pool.acquire().await.unwrap();
        put(&channel, &queue.name, text).await.unwrap();
    }
    assert_eq!(queue.drain().await, texts);
}

#[tokio::test]
async fn an_unroutable_message_fails_only_if_it_is_mandatory() {
    let (pool, queue) = pool_and_queue("unroutable", 1).await;
    let channel = pool.acquire().await.unwrap();

    let mandatory = put(&channel, "nowhere", "lost").await;
    assert_eq!(mandatory, Err(PublishError::Unroutable));
    let optional = Message::new("", "nowhere", b"lost").mandatory(false);
    assert_eq!(channel.send(&optional).await, Ok(()));
    assert_eq!(put(&channel, &queue.name, "kept").await, Ok(()));
}

#[tokio::test]
async fn a_full_queue_answers_with_a_nack() {
    let queue = Queue::declare_bounded(&BROKER.url(), "nack", 1).await;
    let pool = pool(channels(&BROKER.url(), "nack", ""), 1).await;
    let channel = pool.acquire().await.unwrap();

    assert_eq!(put(&channel, "nack", "fits").await, Ok(()));
    let surplus = put(&channel, "nack", "surplus").await;
    assert_eq!(surplus, Err(PublishError::Nacked));
    assert_eq!(queue.drain().await, ["fits"]);
}

#[tokio::test]
async fn a_missing_exchange_closes_the_channel_and_the_next_borrower_gets_another() {
    let (pool, queue) = pool_and_queue("closed", 1).await;
    let channel = pool.acquire().await.unwrap();

    let error = put_to_missing_exchange(&channel).await.unwrap_err();
    assert!(is_not_found(&error), "{error:?}");
    assert!(error.to_string().contains("no exchange 'missing'"));
    let late = put(&channel, &queue.name, "late").await;
    assert_eq!(late, Err(PublishError::NotSent));
    drop(channel);

    let channel = pool.acquire().await.unwrap();
    put(&channel, &queue.name, "next").await.unwrap();
    assert_eq!(queue.drain().await, ["next"]);
}

#[tokio::test]
async fn a_close_is_blamed_on_the_message_only_if_no_raw_call_can_be_the_cause() {
    let (pool, queue) = pool_and_queue("blame", 2).await;
    let [guilty, innocent] = &hold(&pool, 2).await[..] else {
        unreachable!()
    };

    assert!(guilty.raw().status().connected());
    let error = put_to_missing_exchange(guilty).await.unwrap_err();
    assert!(is_not_found(&error), "{error:?}");

    // The broker routes the message, then closes the channel over the tag.
    let bad_ack = innocent.raw().basic_ack(999, BasicAckOptions::default());
    let (outcome, _) = tokio::join!(biased; put(innocent, &queue.name, "routed"), bad_ack);
    let is_truthful = matches!(outcome, Ok(()) | Err(PublishError::Unknown(_)));
    assert!(is_truthful, "{outcome:?}");
    eventually("it arrives", async || queue.counts().await.0 == 1).await;
}

#[tokio::test]
async fn a_connection_lost_before_the_confirm_leaves_the_outcome_unknown() {
    let proxy = Proxy::start(BROKER.port()).await;
    let pool = pool(channels(&url_at(proxy.port()), "unknown", ""), 1).await;
    let channel = pool.acquire().await.unwrap();

    proxy.silence();
    let (outcome, ()) = tokio::join!(biased; put(&channel, "any", "?"), async { proxy.cut() });
    assert!(
        matches!(outcome, Err(PublishError::Unknown(_))),
        "{outcome:?}"
    );
}

#[tokio::test]
async fn what_amqp_cannot_carry_is_refused_and_the_channel_works_on() {
    let queue = Queue::declare(&BROKER.url(), "invalid").await;
    let pool = pool(channels(&BROKER.url(), "invalid", "&frame_max=8192"), 1).await;
    let channel = pool.acquire().await.unwrap();
    // The frame takes 20 bytes, and the flags, the table, its key and its value 13.
    let with_header = |bytes: usize| {
        let mut headers = FieldTable::default();
        headers.insert("h".into(), AMQPValue::LongString("x".repeat(bytes).into()));
        let properties = BasicProperties::default().with_headers(headers);
        Message::new("", "invalid", b"just fits").properties(properties)
    };
    let long = "x".repeat(256);

    for (message, cause) in [
        (Message::new(&long, "", b""), "exchange has 256 bytes"),
        (Message::new("", &long, b""), "routing key has 256 bytes"),
        (Message::new("", "a\0b", b""), "routing key contains a NUL"),
        (with_header(8160), "properties take 8173 bytes"),
    ] {
        let error = channel.send(&message).await.unwrap_err();
        assert!(matches!(error, PublishError::Invalid(_)), "{error:?}");
        assert!(error.to_string().contains(cause), "{error}");
    }
    channel.send(&with_header(8159)).await.unwrap();
    assert_eq!(queue.drain().await, ["just fits"]);
}

#[tokio::test]
async fn publishes_sharing_one_lease_each_get_their_own_verdict() {
    let (pool, queue) = pool_and_queue("sharing", 1).await;
    let channel = pool.acquire().await.unwrap();

    let pairs = (0..20).flat_map(|_| [&queue.name, "nowhere"]);
    let outcomes = join_all(pairs.map(|queue| put(&channel, queue, "same"))).await;
    for pair in outcomes.chunks(2) {
        assert_eq!(pair, [Ok(()), Err(PublishError::Unroutable)]);
    }
}
