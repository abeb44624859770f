//! A batch overlaps its confirms, and still says what became of each message.

use std::net::Ipv4Addr;

use ringpool::amqp::lapin::options::QueueBindOptions;
use ringpool::amqp::lapin::types::{AMQPValue, FieldTable};
use ringpool::amqp::{BasicProperties, Message, PublishError};
use tokio::io::{self, AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use crate::broker::url_at;
use crate::fixture::*;

fn persistent() -> BasicProperties {
    BasicProperties::default().with_delivery_mode(2)
}

#[tokio::test]
async fn a_batch_arrives_in_order() {
    let (pool, queue) = pool_and_queue("in-order", 1).await;
    let channel = pool.acquire().await.unwrap();
    let texts: Vec<_> = (0..1000).map(|n| n.to_string()).collect();
    let batch: Vec<_> = (texts.iter())
        .map(|text| Message::new("", &queue.name, text.as_bytes()))
        .collect();

    channel.publish_batch(&[]).await.unwrap();
    channel.publish_batch(&batch).await.unwrap();
    assert_eq!(queue.drain().await, texts);
}

/// The confirm of a persistent message waits for the disk, so later returns overtake it.
#[tokio::test]
async fn returns_are_blamed_on_the_right_messages() {
    let (pool, queue) = pool_and_queue("returns", 1).await;
    let channel = pool.acquire().await.unwrap();
    let mut rng = fastrand::Rng::with_seed(5);
    // Few payloads, so that many messages look alike.
    let plan: Vec<_> = (0..300)
        .map(|_| (rng.bool(), rng.bool(), [rng.u8(b'a'..=b'c')]))
        .collect();
    let batch: Vec<_> = (plan.iter())
        .map(|(is_routable, is_mandatory, payload)| {
            let key = if *is_routable { "returns" } else { "nowhere" };
            let message = Message::new("", key, payload).properties(persistent());
            message.mandatory(*is_mandatory)
        })
        .collect();

    let error = channel.publish_batch(&batch).await.unwrap_err();
    let expected: Vec<_> = (0..plan.len())
        .filter(|&index| matches!(plan[index], (false, true, _)))
        .map(|index| (index, PublishError::Unroutable))
        .collect();
    assert_eq!(error.failures(), expected);
    let routable = plan.iter().filter(|(is_routable, ..)| *is_routable);
    assert_eq!(queue.drain().await.len(), routable.count());
}

#[tokio::test]
async fn returns_that_differ_only_in_their_headers_are_told_apart() {
    let (pool, queue) = pool_and_queue("by-header", 1).await;
    let headers = |colour: &str| {
        let mut headers = FieldTable::default();
        headers.insert("colour".into(), AMQPValue::LongString(colour.into()));
        headers
    };
    let channel = pool.acquire().await.unwrap();
    let (name, exchange) = (queue.name.as_str().into(), "amq.headers".into());
    let options = QueueBindOptions::default();
    let bind = (channel.raw()).queue_bind(name, exchange, "".into(), options, headers("red"));
    bind.await.unwrap();
    let message = |headers| {
        Message::new("amq.headers", "", b"same").properties(persistent().with_headers(headers))
    };

    let batch = ["red", "red", "blue", "red"].map(headers).map(message);
    let error = channel.publish_batch(&batch).await.unwrap_err();
    assert_eq!(error.failures(), [(2, PublishError::Unroutable)]);

    // The broker strips `BCC`, so this one comes back unlike any that was sent.
    let mut edited = headers("blue");
    edited.insert("BCC".into(), AMQPValue::FieldArray(Vec::new().into()));
    let batch = [headers("red"), headers("red"), edited].map(message);
    let error = channel.publish_batch(&batch).await.unwrap_err();
    assert!(error.failures().contains(&(2, PublishError::Unroutable)));
}

#[tokio::test]
async fn nacked_and_invalid_messages_stop_no_others() {
    let (pool, roomy) = pool_and_queue("roomy", 1).await;
    let small = Queue::declare_bounded(&BROKER.url(), "small", 1).await;
    let batch = ["small", "small", "a\0b", "roomy"].map(|key| Message::new("", key, b"text"));

    let channel = pool.acquire().await.unwrap();
    let error = channel.publish_batch(&batch).await.unwrap_err();
    let expected = matches!(
        error.failures(),
        [(1, PublishError::Nacked), (2, PublishError::Invalid(_))]
    );
    assert!(expected, "{error:?}");
    assert_eq!(
        explain(&error),
        "2 of 4 messages were not confirmed: the broker answered the message with a nack"
    );
    assert_eq!(
        format!("{error:?}"),
        "2 of 4 messages were not confirmed, first at index 1: Nacked"
    );
    assert_eq!(small.drain().await, ["text"]);
    assert_eq!(roomy.drain().await, ["text"]);
}

#[tokio::test]
async fn a_missing_exchange_leaves_no_other_message_in_doubt() {
    let (pool, queue) = pool_and_queue("no-doubt", 1).await;
    let batch = [("", "a"), ("", "b"), ("missing", "c"), ("", "d")].map(|(exchange, text)| {
        Message::new(exchange, &queue.name, text.as_bytes()).properties(persistent())
    });

    let channel = pool.acquire().await.unwrap();
    let error = channel.publish_batch(&batch).await.unwrap_err();
    let expected = matches!(
        error.failures(),
        [(2, refused), (3, PublishError::NotSent)] if is_not_found(refused)
    );
    assert!(expected, "{error:?}");
    assert_eq!(queue.drain().await, ["a", "b"]);
}

#[tokio::test]
async fn refused_properties_leave_no_other_message_in_doubt() {
    let (pool, queue) = pool_and_queue("bad-properties", 1).await;
    for refused in [
        persistent().with_user_id("stranger".into()),
        persistent().with_expiration("soon".into()),
    ] {
        let mut batch =
            ["a", "b", "c", "d"].map(|text| Message::new("", "bad-properties", text.as_bytes()));
        batch[2] = batch[2].clone().properties(refused);
        let channel = pool.acquire().await.unwrap();
        let error = channel.publish_batch(&batch).await.unwrap_err();
        let is_exact = matches!(
            error.failures(),
            [
                (2, PublishError::ChannelClosed(_)),
                (3, PublishError::NotSent)
            ]
        );
        assert!(is_exact, "{error:?}");
        assert_eq!(queue.drain().await, ["a", "b"]);
    }
}

#[tokio::test]
async fn a_batch_is_written_without_waiting_for_its_confirms() {
    let queue = Queue::declare(&BROKER.url(), "pipelined").await;
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.unwrap();
    let url = url_at(listener.local_addr().unwrap().port());
    tokio::spawn(pass_one_confirm(listener));
    let pool = pool(channels(&url, "pipelined", ""), 1).await;
    let channel = pool.acquire().await.unwrap();

    let batch = vec![Message::new("", &queue.name, b"text"); 50];
    tokio::select! {
        outcome = channel.publish_batch(&batch) => panic!("unconfirmed, yet {outcome:?}"),
        () = eventually("all arrive", async || queue.counts().await.0 == 50) => {}
    }
}

/// Relays one connection, but nothing of what the broker says after its first `basic.ack`.
async fn pass_one_confirm(listener: TcpListener) -> io::Result<()> {
    const BASIC_ACK: [u8; 4] = [0, 60, 0, 80];
    let (mut client, _) = listener.accept().await?;
    let mut broker = TcpStream::connect((Ipv4Addr::LOCALHOST, BROKER.port())).await?;
    let (mut from_client, mut to_client) = client.split();
    let (mut from_broker, mut to_broker) = broker.split();
    let answers = async {
        loop {
            // A frame is its type and channel, its size, its contents and an end mark.
            let mut frame = vec![0; 7];
            from_broker.read_exact(&mut frame).await?;
            let size = u32::from_be_bytes(frame[3..].try_into().unwrap());
            frame.resize(7 + size as usize + 1, 0);
            from_broker.read_exact(&mut frame[7..]).await?;
            to_client.write_all(&frame).await?;
            if frame[7..].starts_with(&BASIC_ACK) {
                return Ok(());
            }
        }
    };
    tokio::try_join!(io::copy(&mut from_client, &mut to_broker), answers).map(drop)
}
