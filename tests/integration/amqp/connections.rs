//! Connections are opened, shared and closed as the channels need them.

use std::time::Duration;

use ringpool::amqp::Channels;
use ringpool::{Manager, Pool};
use tokio::runtime::Runtime;

use crate::fixture::*;

async fn until_open(name: &str, count: usize) -> Connections {
    let seen = async || Connections::named(&BROKER, name).await;
    eventually("that many are open", async || {
        seen().await.open_now() == count
    })
    .await;
    seen().await
}

#[tokio::test]
async fn channels_are_spread_evenly_over_the_connections_asked_for() {
    let three = channels(&BROKER.url(), "spread", "").connections(3);
    let pool = pool(three.unwrap(), 12).await;

    let held = hold(&pool, 12).await;
    let mut ids: Vec<_> = held.iter().map(|channel| channel.raw().id()).collect();
    ids.sort_unstable();
    assert_eq!(ids, [1, 1, 1, 2, 2, 2, 3, 3, 3, 4, 4, 4]);
    assert_eq!(Connections::named(&BROKER, "spread").await.opened, 3);
}

/// The other tests take the log for a full record.
#[tokio::test]
async fn the_brokers_log_loses_no_line_of_a_flood() {
    let flood = r#"[logger:error("flood ~p", [N]) || N <- lists:seq(1, 2000)], ok."#;
    BROKER.control(&["eval", flood]);
    let lines = || BROKER.log().matches(" flood ").count();
    eventually("every line is logged", async || lines() == 2000).await;
}

#[test]
fn a_number_of_connections_out_of_range_is_refused() {
    let with = |count| {
        Channels::new("amqp://127.0.0.1")
            .unwrap()
            .connections(count)
    };
    assert!(with(256).is_ok());
    for count in [0, 257, usize::MAX] {
        assert_eq!(
            with(count).unwrap_err().to_string(),
            format!("invalid number of connections: {count} is not from 1 to 256")
        );
    }
}

#[tokio::test]
async fn a_small_channel_max_takes_more_connections_and_keeps_them() {
    for (name, channel_max, needed) in [("max-one", 1, 10), ("max-four", 4, 3)] {
        let queue = Queue::declare(&BROKER.url(), name).await;
        let options = format!("&channel_max={channel_max}");
        let pool = pool(channels(&BROKER.url(), name, &options), 10).await;
        for _ in 0..3 {
            for channel in hold(&pool, 10).await {
                put(&channel, &queue.name, "text").await.unwrap();
            }
        }
        let connections = Connections::named(&BROKER, name).await;
        assert_eq!((connections.opened, connections.closed), (needed, 0));
    }
}

#[tokio::test]
async fn a_spent_connection_serves_its_last_lease_and_then_closes() {
    let queue = Queue::declare(&BROKER.url(), "spent").await;
    let pool = pool(channels(&BROKER.url(), "spent", "&channel_max=8"), 2).await;
    let straggler = pool.acquire().await.unwrap();
    for _ in 0..9 {
        let channel = pool.acquire().await.unwrap();
        put_to_missing_exchange(&channel).await.unwrap_err();
    }
    until_open("spent", 2).await;

    put(&straggler, &queue.name, "text").await.unwrap();
    drop(straggler);
    assert_eq!(until_open("spent", 1).await.opened, 2);
    assert_eq!(pool.status().create_failures, 0);
}

#[tokio::test]
async fn closing_or_dropping_the_pool_closes_its_connections_in_good_order() {
    let (closed, _) = pool_and_queue("ended-by-close", 3).await;
    closed.close().await;
    assert_eq!(until_open("ended-by-close", 0).await.opened, 1);

    drop(pool_and_queue("ended-by-drop", 3).await);
    assert_eq!(until_open("ended-by-drop", 0).await.opened, 1);

    let log = BROKER.log();
    let mut ours = log.lines().filter(|line| line.contains(" - ended-by-"));
    assert!(ours.all(|line| line.contains("[info]")), "{log}");
}

#[test]
fn the_pool_outlives_the_runtime_that_its_connection_ran_on() {
    let channels = channels(&BROKER.url(), "runtimes", "");
    let builder = Pool::builder("mq").manager(channels).capacity(2);
    let pool = builder.build().unwrap();
    for _ in 0..3 {
        Runtime::new().unwrap().block_on(async {
            let queue = Queue::declare(&BROKER.url(), "runtimes").await;
            for channel in hold(&pool, 2).await {
                let sent = tokio::time::timeout(PATIENCE, put(&channel, &queue.name, "text"));
                sent.await.unwrap().unwrap();
            }
            assert_eq!(queue.drain().await.len(), 2);
        });
    }
}

#[test]
fn a_channel_whose_runtime_has_ended_is_known_to_be_broken() {
    let channels = channels(&BROKER.url(), "orphan", "");
    let runtime = Runtime::new().unwrap();
    let channel = runtime.block_on(channels.create()).unwrap();
    assert!(!channels.is_broken(&channel));
    drop(runtime);
    assert!(channels.is_broken(&channel));
}

#[tokio::test]
async fn the_default_heartbeat_outlasts_a_pause_of_seven_seconds() {
    let queue = Queue::declare(&BROKER.url(), "pause").await;
    let url = format!("{}?connection_timeout=60000", BROKER.url());
    let pool = pool(Channels::new(&url).unwrap(), 1).await;
    let channel = pool.acquire().await.unwrap();
    put(&channel, &queue.name, "before").await.unwrap();
    // This stops the runtime, which sends the heartbeats.
    std::thread::sleep(Duration::from_secs(7));
    put(&channel, &queue.name, "after").await.unwrap();
}

#[tokio::test]
async fn the_largest_value_of_each_option_connects() {
    let queue = Queue::declare(&BROKER.url(), "largest").await;
    let (url, short, long, longest) = (BROKER.url(), u16::MAX, u32::MAX, u64::MAX);
    let url = format!(
        "{url}?heartbeat={short}&channel_max={short}&frame_max={long}&connection_timeout={longest}"
    );
    let pool = pool(Channels::new(&url).unwrap(), 1).await;
    let channel = pool.acquire().await.unwrap();
    put(&channel, &queue.name, "text").await.unwrap();
}
