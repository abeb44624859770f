//! One caller publishing to a missing exchange, again and again, harms nobody else.

use futures_util::FutureExt;
use ringpool::Lease;
use ringpool::amqp::{Channel, Message};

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
