//! With load running, no fault loses a confirmed message, and service resumes within five seconds
//! of its end. Time limits are the defaults, but a silent network needs a short heartbeat for that.

use std::time::Duration;

use futures_util::FutureExt;
use ringpool::amqp::lapin::ConnectionProperties;
use ringpool::amqp::{Channel, Channels};
use ringpool::{Pool, Scale};
use tokio::task::block_in_place;
use tokio::time::sleep;

use crate::broker::{Broker, url_at};
use crate::fixture::*;
use crate::load::Load;
use crate::proxy::Proxy;

const RECOVERY: Duration = Duration::from_secs(5);
const MAX: usize = 8;
const SHORT_HEARTBEAT: &str = "?heartbeat=2";

/// Twelve publishers on a pool of up to `MAX` channels over two connections.
async fn loaded_pool(url: &str, queue: &Queue) -> (Pool<Channel>, Load) {
    let channels = Channels::new(url).unwrap().connections(2).unwrap();
    let builder = Pool::builder("mq").manager(channels).min_capacity(4);
    let pool = builder.max_capacity(MAX).build_warmup().await.unwrap();
    let load = Load::start(&pool, queue, 12);
    load.all_get_through().await;
    (pool, load)
}

async fn until_a_caller_is_told(load: &Load, cause: &str) {
    let known = load.failures().len();
    let is_told = async || load.failures()[known..].iter().any(|it| it.contains(cause));
    eventually(&format!("a caller is told {cause:?}"), is_told).await;
}

async fn assert_recovers(load: &Load) {
    let took = load.all_get_through().await;
    println!("every publisher was served again after {took:?}");
    assert!(took < RECOVERY, "recovery took {took:?}");
}

async fn assert_whole(pool: &Pool<Channel>, load: Load, queue: &Queue) {
    load.finish(queue).await;
    for channel in hold(pool, MAX).await {
        put(&channel, &queue.name, "last").await.unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn it_recovers_from_a_restart_and_from_a_crash() {
    let mut broker = block_in_place(Broker::start);
    let queue = Queue::declare(&broker.url(), "restart").await;
    let (pool, load) = loaded_pool(&broker.url(), &queue).await;

    // The orderly stop comes first: a broker killed just after a declaration can forget the queue.
    for end in [Broker::stop, Broker::kill] {
        block_in_place(|| end(&mut broker));
        until_a_caller_is_told(&load, "cannot connect to RabbitMQ").await;
        block_in_place(|| broker.resume());
        assert_recovers(&load).await;
    }
    assert_whole(&pool, load, &queue).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn it_recovers_from_a_cut_connection() {
    let queue = Queue::declare(&BROKER.url(), "cut").await;
    let proxy = Proxy::start(BROKER.port()).await;
    let (pool, load) = loaded_pool(&url_at(proxy.port()), &queue).await;

    proxy.cut();
    until_a_caller_is_told(&load, "cannot connect to RabbitMQ").await;
    proxy.heal();
    assert_recovers(&load).await;
    assert_whole(&pool, load, &queue).await;
}

/// The old connections stay silent for good, and so does each one made during the fault.
#[tokio::test(flavor = "multi_thread")]
async fn it_recovers_from_a_silent_network() {
    let queue = Queue::declare(&BROKER.url(), "silence").await;
    let proxy = Proxy::start(BROKER.port()).await;
    let url = url_at(proxy.port()) + SHORT_HEARTBEAT;
    let (pool, load) = loaded_pool(&url, &queue).await;

    proxy.silence();
    sleep(Duration::from_secs(2)).await;
    proxy.heal();
    assert_recovers(&load).await;

    proxy.silence();
    until_a_caller_is_told(&load, "did not answer").await;
    proxy.heal();
    assert_recovers(&load).await;
    assert_whole(&pool, load, &queue).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_default_heartbeat_ends_a_silent_connection() {
    // Two heartbeats, and half of one until lapin next looks.
    const DETECTION: Duration = Duration::from_millis(12_500);
    let queue = Queue::declare(&BROKER.url(), "default-heartbeat").await;
    let proxy = Proxy::start(BROKER.port()).await;
    let (pool, load) = loaded_pool(&url_at(proxy.port()), &queue).await;

    proxy.silence();
    proxy.heal();
    sleep(DETECTION).await;
    assert_recovers(&load).await;
    assert_whole(&pool, load, &queue).await;
}

#[tokio::test]
async fn an_idle_connection_that_fell_silent_is_replaced_without_a_heartbeat() {
    let queue = Queue::declare(&BROKER.url(), "idle").await;
    let proxy = Proxy::start(BROKER.port()).await;
    let url = format!("{}?heartbeat=60", url_at(proxy.port()));
    let builder = Pool::builder("mq").manager(Channels::new(&url).unwrap());
    let pool = builder.capacity(4).build_warmup().await.unwrap();

    proxy.silence();
    proxy.heal();
    // Long enough for idle channels to be checked before they are lent.
    sleep(Duration::from_secs(2)).await;
    for channel in hold(&pool, 4).await {
        put(&channel, &queue.name, "text").await.unwrap();
    }
    assert_eq!(queue.drain().await.len(), 4);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_memory_alarm_is_waited_out_with_the_same_channels() {
    const SIZE: usize = 6;
    let broker = block_in_place(Broker::start);
    let queue = Queue::declare(&broker.url(), "alarm").await;
    let named = ConnectionProperties::default();
    let named = named.with_connection_name("alarm".into());
    let url = broker.url() + SHORT_HEARTBEAT;
    let channels = Channels::new(&url).unwrap().properties(named);
    let pool = Pool::builder("mq")
        .manager(channels)
        .min_capacity(SIZE)
        .max_capacity(40)
        .keepalive(Duration::from_millis(200))
        .check_timeout(Duration::from_secs(2))
        .build_warmup()
        .await
        .unwrap();
    // Pinned outside the alarm, when it has every right to grow.
    pool.switch_to(Scale::Min).unwrap();
    let impatient = pool.acquire().await.unwrap();
    let few = Load::start(&pool, &queue, 2);
    few.all_get_through().await;

    block_in_place(|| broker.set_memory_alarm(true));
    let is_blocked = async || pool.status().backpressure.is_some();
    eventually("the status shows the alarm", is_blocked).await;
    pool.resume_autoscale();
    // Now a reset stalls too, besides the publishes and the checks of idle channels.
    assert!(put(&impatient, "alarm", "dropped").now_or_never().is_none());
    drop(impatient);
    let crowd_queue = Queue::declare(&broker.url(), "crowd").await;
    let crowd = Load::start(&pool, &crowd_queue, 20);
    // This takes an acquire timeout, which is longer than a check's and than two heartbeats.
    until_a_caller_is_told(&crowd, "RabbitMQ has blocked publishers: low on memory").await;
    assert_eq!((crowd.confirmed(), pool.status().size), (0, SIZE));
    assert_eq!(pool.status().target, SIZE);
    crowd.finish(&crowd_queue).await;
    pool.switch_to(Scale::Min).unwrap();

    block_in_place(|| broker.set_memory_alarm(false));
    assert_recovers(&few).await;
    assert!(!is_blocked().await);
    assert_eq!(few.finish(&queue).await, [""; 0]);

    // Ids are never reused, so a channel replaced or added would have a higher one.
    let held = hold(&pool, SIZE).await;
    let highest = held.iter().map(|channel| channel.raw().id()).max();
    assert_eq!(highest.map(usize::from), Some(SIZE));
    let connections = Connections::named(&broker, "alarm").await;
    assert_eq!((connections.opened, connections.closed), (1, 0));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_connection_lost_during_an_alarm_holds_nothing_back() {
    let broker = block_in_place(Broker::start);
    let queue = Queue::declare(&broker.url(), "alarm").await;
    let proxy = Proxy::start(broker.port()).await;
    let (pool, load) = loaded_pool(&url_at(proxy.port()), &queue).await;
    // It keeps the old connection's state alive in the manager.
    let forgotten = pool.acquire().await.unwrap();

    block_in_place(|| broker.set_memory_alarm(true));
    until_a_caller_is_told(&load, "low on memory").await;
    proxy.cut();
    block_in_place(|| broker.set_memory_alarm(false));
    proxy.heal();
    assert_recovers(&load).await;
    drop(forgotten);
    assert_whole(&pool, load, &queue).await;
}
