//! The broker that most tests share, and ways to see what it saw.

use std::error::Error;
use std::process::{Command, Stdio};
use std::sync::LazyLock;
use std::time::Duration;
use std::{env, iter};

use futures_util::StreamExt;
use futures_util::future::try_join_all;
use ringpool::amqp::lapin::options::{BasicConsumeOptions, QueueDeclareOptions};
use ringpool::amqp::lapin::types::{AMQPValue, FieldTable};
use ringpool::amqp::lapin::{self, Connection, ConnectionProperties};
use ringpool::amqp::{BasicProperties, Channel, Channels, PublishError};
use ringpool::{Lease, Pool};
use tokio::time::{sleep, timeout};

use crate::broker::Broker;
use crate::certificate::Certificates;

/// Longer than anything takes that works, even on a loaded machine.
pub const PATIENCE: Duration = Duration::from_secs(60);

pub static CERTIFICATES: LazyLock<Certificates> = LazyLock::new(Certificates::generate);

/// For the tests that leave the broker itself alone.
pub static BROKER: LazyLock<Broker> =
    LazyLock::new(|| Broker::start_with_tls(&CERTIFICATES.server, &CERTIFICATES.server_key));

/// A manager that takes no slowness for a fault, and whose connections the log shows by `name`.
pub fn channels(url: &str, name: &str, more_options: &str) -> Channels {
    let url = format!("{url}?heartbeat=60&connection_timeout=60000{more_options}");
    let named = ConnectionProperties::default().with_connection_name(name.into());
    Channels::new(&url).unwrap().properties(named)
}

/// A fixed pool that takes no slowness for a fault.
pub async fn pool(channels: Channels, size: usize) -> Pool<Channel> {
    let builder = Pool::builder("mq").manager(channels).capacity(size);
    let builder = builder.acquire_timeout(PATIENCE).check_timeout(PATIENCE);
    builder.build_warmup().await.unwrap()
}

/// A pool on the shared broker and a queue, both called `name`.
pub async fn pool_and_queue(name: &str, size: usize) -> (Pool<Channel>, Queue) {
    let queue = Queue::declare(&BROKER.url(), name).await;
    (pool(channels(&BROKER.url(), name, ""), size).await, queue)
}

pub async fn hold(pool: &Pool<Channel>, count: usize) -> Vec<Lease<Channel>> {
    let leases = iter::repeat_with(|| pool.acquire_timeout(PATIENCE)).take(count);
    try_join_all(leases).await.unwrap()
}

/// Publishes through the default exchange.
pub async fn put(channel: &Channel, queue: &str, text: &str) -> Result<(), PublishError> {
    let persistent = BasicProperties::default().with_delivery_mode(2);
    channel
        .publish("", queue, text.as_bytes(), persistent)
        .await
}

pub async fn put_to_missing_exchange(channel: &Channel) -> Result<(), PublishError> {
    let properties = BasicProperties::default();
    channel.publish("missing", "", b"lost", properties).await
}

pub fn is_not_found(error: &PublishError) -> bool {
    matches!(error, PublishError::ChannelClosed(reason) if reason.get_id() == 404)
}

/// A durable queue, reached over connections that no pool knows of.
pub struct Queue {
    url: String,
    pub name: String,
}

impl Queue {
    pub async fn declare(url: &str, name: &str) -> Self {
        Self::declare_with(url, name, FieldTable::default()).await
    }

    /// A queue that nacks what would make it longer than `limit`.
    pub async fn declare_bounded(url: &str, name: &str, limit: i32) -> Self {
        let mut arguments = FieldTable::default();
        arguments.insert("x-max-length".into(), limit.into());
        let overflow = AMQPValue::LongString("reject-publish".into());
        arguments.insert("x-overflow".into(), overflow);
        Self::declare_with(url, name, arguments).await
    }

    async fn declare_with(url: &str, name: &str, arguments: FieldTable) -> Self {
        let channel = plain_channel(url).await;
        let declare = channel.queue_declare(name.into(), QueueDeclareOptions::durable(), arguments);
        declare.await.unwrap();
        Self {
            url: url.to_owned(),
            name: name.to_owned(),
        }
    }

    /// How many messages and how many consumers it has.
    pub async fn counts(&self) -> (u32, u32) {
        let passive = QueueDeclareOptions {
            passive: true,
            ..Default::default()
        };
        let channel = plain_channel(&self.url).await;
        let queue = channel.queue_declare(self.name.as_str().into(), passive, Default::default());
        let queue = queue.await.unwrap();
        (queue.message_count(), queue.consumer_count())
    }

    /// Takes out every message.
    pub async fn drain(&self) -> Vec<String> {
        let (count, _) = self.counts().await;
        let no_ack = BasicConsumeOptions {
            no_ack: true,
            ..Default::default()
        };
        let channel = plain_channel(&self.url).await;
        let name = self.name.as_str().into();
        let consumer = channel.basic_consume(name, "".into(), no_ack, Default::default());
        let texts = (consumer.await.unwrap())
            .take(count as usize)
            .map(|delivery| String::from_utf8(delivery.unwrap().data).unwrap());
        timeout(PATIENCE, texts.collect()).await.unwrap()
    }
}

pub async fn plain_channel(url: &str) -> lapin::Channel {
    let connection = Connection::connect(url, ConnectionProperties::default());
    connection.await.unwrap().create_channel().await.unwrap()
}

/// What a broker has logged about the connections of one name.
#[derive(Debug, PartialEq)]
pub struct Connections {
    pub opened: usize,
    pub closed: usize,
}

impl Connections {
    pub async fn named(broker: &Broker, name: &str) -> Self {
        // The log lags. It has caught up once it shows a connection made now.
        let marker = format!("marker-{}", fastrand::u64(..));
        let named = ConnectionProperties::default().with_connection_name(marker.as_str().into());
        let _marker = Connection::connect(&broker.url(), named).await.unwrap();
        eventually("the log is written", async || {
            broker.log().contains(&marker)
        })
        .await;

        let (log, tag) = (broker.log(), format!(" - {name}"));
        let lines = || log.lines().filter(|line| line.contains(&tag));
        Self {
            opened: lines().filter(|it| it.contains("authenticated")).count(),
            closed: lines().filter(|it| it.contains("closing AMQP")).count(),
        }
    }

    pub fn open_now(&self) -> usize {
        self.opened - self.closed
    }
}

pub async fn eventually(what: &str, mut is_so: impl AsyncFnMut() -> bool) {
    let wait = async {
        while !is_so().await {
            sleep(Duration::from_millis(20)).await;
        }
    };
    (timeout(PATIENCE, wait).await).unwrap_or_else(|_| panic!("it never came about that {what}"));
}

/// An error's text with that of all its sources.
pub fn explain(error: &(dyn Error + 'static)) -> String {
    let chain = iter::successors(Some(error), |&error| error.source());
    let texts: Vec<_> = chain.map(ToString::to_string).collect();
    texts.join(": ")
}

/// Runs one test of this program again, in a process of its own, with its output piped.
pub fn rerun(test: &str) -> Command {
    let mut command = Command::new(env::current_exe().unwrap());
    command.args(["--exact", test, "--nocapture", "--quiet"]);
    command.stdout(Stdio::piped());
    command
}
