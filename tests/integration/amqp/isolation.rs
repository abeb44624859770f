//! One caller publishing to a missing exchange, again and again, harms nobody else.

use futures_util::FutureExt;
use ringpool::Lease;
use ringpool::amqp::lapin::types::{AMQPValue, FieldTable};
use ringpool::amqp::{BasicProperties, Channel, Message, PublishError};

use crate::fixture::*;
use crate::load::Load;

const ROUNDS: usize = 120;

/// Makes the mistake, in one of the ways that there are.
async fn offend(channel: Lease<Channel>, round: usize) {
    match round % 6 {
        0 => {
            let error = put_to_missing_exchange(&channel).await.unwrap_err();
            assert!(is_not_found(&error), "{error:?}");
        }
        1 => {
            let batch = vec![Message::new("missing", "", b"lost"); 20];
            let error = channel.publish_batch(&batch).await.unwrap_err();
            assert!(is_not_found(&error.failures()[0].1), "{error:?}");
        }
        2 => drop(put_to_missing_exchange(&channel).now_or_never()),
        3 => {
            let _ = put_to_missing_exchange(&channel).now_or_never();
            Lease::invalidate(channel);
        }
        4 => {
            let detached = Lease::detach(channel);
            let _ = put_to_missing_exchange(&detached).now_or_never();
        }
        _ => {
            let (exchange, key) = ("missing".into(), "".into());
            let raw = channel.raw();
            let sent =
                raw.basic_publish(exchange, key, Default::default(), b"", Default::default());
            drop(sent.await);
        }
    }
}

/// Returns what the broker saw of the pool's connections while it was still in use.
async fn offend_beside_others(name: &str, options: &str) -> Connections {
    let queue = Queue::declare(&BROKER.url(), name).await;
    let pool = pool(channels(&BROKER.url(), name, options), 6).await;
    let load = Load::start(&pool, &queue, 4);
    load.all_get_through().await;
    for round in 0..ROUNDS {
        offend(pool.acquire().await.unwrap(), round).await;
    }
    load.all_get_through().await;

    let failures = load.finish(&queue).await;
    assert!(failures.is_empty(), "{failures:#?}");
    for channel in hold(&pool, 6).await {
        put(&channel, name, "last").await.unwrap();
    }
    Connections::named(&BROKER, name).await
}

#[tokio::test(flavor = "multi_thread")]
async fn others_see_no_error_and_keep_their_connection() {
    let connections = offend_beside_others("offender", "").await;
    assert_eq!((connections.opened, connections.closed), (1, 0));
}

#[tokio::test(flavor = "multi_thread")]
async fn others_see_no_error_when_channel_ids_run_out() {
    let connections = offend_beside_others("few-ids", "&channel_max=4").await;
    assert!(connections.opened >= ROUNDS / 4, "{connections:?}");
    eventually("spent connections close", async || {
        Connections::named(&BROKER, "few-ids").await.open_now() <= 6
    })
    .await;
}

/// Sends a message that would end the connection if it reached the broker.
async fn assert_kept_from_the_broker(name: &str, message: Message<'_>, cause: &str) {
    let pool = pool(channels(&BROKER.url(), name, ""), 2).await;
    let channels = hold(&pool, 2).await;
    let refusal = channels[0].send(&message).await.unwrap_err();
    let harmless = Message::new("amq.direct", "", b"").mandatory(false);
    channels[1].send(&harmless).await.unwrap();
    assert!(
        matches!(&refusal, PublishError::Invalid(why) if why.contains(cause)),
        "{refusal}"
    );
}

#[tokio::test]
async fn a_name_that_the_broker_would_quote_cut_in_mid_character_is_refused() {
    let exchange = "é".repeat(120);
    assert_kept_from_the_broker("long-name", Message::new(&exchange, "", b""), "128").await;
}

#[tokio::test]
async fn a_property_that_the_broker_would_quote_cut_in_mid_character_is_refused() {
    let (none, long) = (BasicProperties::default, "é".repeat(127));
    for (properties, cause) in [
        (none().with_user_id(long.as_str().into()), "user_id"),
        (none().with_expiration(long.as_str().into()), "expiration"),
        // The broker quotes an expiration twice.
        (none().with_expiration(long[..126].into()), "expiration"),
    ] {
        let message = Message::new("amq.direct", "", b"").properties(properties);
        assert_kept_from_the_broker("long-property", message, cause).await;
    }
}

#[tokio::test]
async fn the_longest_texts_that_are_sent_cost_only_their_own_channel() {
    let pool = pool(channels(&BROKER.url(), "longest", ""), 2).await;
    let bystander = pool.acquire().await.unwrap();
    let none = BasicProperties::default;
    let with = |properties| Message::new("amq.direct", "", b"").properties(properties);
    let (ascii, accented) = ("x".repeat(255), "é".repeat(64));

    for message in [
        Message::new(&ascii, "", b""),
        Message::new(&accented, "", b""),
        with(none().with_user_id(ascii.as_str().into())),
        with(none().with_user_id(accented.as_str().into())),
        with(none().with_expiration(ascii.as_str().into())),
    ] {
        let sent = pool.acquire().await.unwrap().send(&message).await;
        assert!(
            matches!(sent, Err(PublishError::ChannelClosed(_))),
            "{sent:?}"
        );
    }
    let harmless = with(none()).mandatory(false);
    bystander.send(&harmless).await.unwrap();
}

#[tokio::test]
async fn a_malformed_direct_reply_key_is_refused() {
    for suffix in [
        "not base64.key",
        "bm8gcHJvY2Vzcw==.key",
        // Processes on the nodes `reply@x` and `reply`, and one with its last byte missing.
        "g1h2AAdyZXBseUB4AAAAAQAAAAAAAAAB.key",
        "g1h2AAVyZXBseQAAAAEAAAAAAAAAAQ==.key",
        "g1h2AAdyZXBseUAxAAAAAQAAAAAAAAA=.key",
        "no-dot",
        "",
    ] {
        let key = format!("amq.rabbitmq.reply-to.{suffix}");
        assert_kept_from_the_broker("bad-reply", Message::new("", &key, b""), "reply").await;

        for header in ["CC", "BCC"] {
            let mut headers = FieldTable::default();
            let keys = vec![AMQPValue::LongString(key.as_str().into())];
            headers.insert(header.into(), AMQPValue::FieldArray(keys.into()));
            let properties = BasicProperties::default().with_headers(headers);
            let message = Message::new("", "any", b"").properties(properties);
            assert_kept_from_the_broker("bad-reply", message, "reply").await;
        }
    }
}

#[tokio::test]
async fn a_header_that_is_not_a_finite_number_is_refused() {
    let nested = AMQPValue::FieldArray(vec![AMQPValue::Float(f32::INFINITY)].into());
    for value in [AMQPValue::Double(f64::NAN), nested] {
        let mut headers = FieldTable::default();
        headers.insert("score".into(), value);
        let properties = BasicProperties::default().with_headers(headers);
        let message = Message::new("amq.direct", "", b"").properties(properties);
        assert_kept_from_the_broker("not-finite", message, "finite").await;
    }
}
