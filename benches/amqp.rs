//! Confirmed publishes through the pool, against lapin used directly, on a private broker.
//!
//! ```text
//! cargo bench -p ringpool-benches --features amqp --bench amqp
//! ```
//!
//! 20 tasks publish mandatory 5,000-byte messages, and every contender has one connection. The
//! contenders take turns, and each ratio is the median of the ratios within a round.

#[allow(dead_code)]
#[path = "../tests/integration/support/rabbitmq.rs"]
mod broker;
#[path = "../tests/integration/support/port.rs"]
mod port;

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::try_join_all;
use ringpool::amqp::lapin::options::{BasicPublishOptions, QueueDeclareOptions};
use ringpool::amqp::lapin::types::FieldTable;
use ringpool::amqp::lapin::{self, Confirmation, Connection};
use ringpool::amqp::{BasicProperties, Channel, Channels, Message};
use ringpool::{BoxError, Pool};
use tokio::task::JoinSet;
use tokio::time::Instant;

const QUEUE: &str = "bench";
const TASKS: usize = 20;
static PAYLOAD: [u8; 5_000] = [b'x'; 5_000];
const BATCH: usize = 50;
const ROUNDS: usize = 11;
const TURN: Duration = Duration::from_millis(400);

#[derive(Clone)]
enum Contender {
    Pooled(Pool<Channel>),
    PooledBatches(Pool<Channel>),
    ChannelPerMessage(Arc<Connection>),
    ChannelPerTask(Arc<[lapin::Channel]>),
    SharedChannel(lapin::Channel),
}

impl Contender {
    /// Returns how many messages were confirmed.
    async fn publish(&self, task: usize) -> Result<usize, BoxError> {
        match self {
            Self::Pooled(pool) => {
                let channel = pool.acquire().await?;
                let properties = BasicProperties::default();
                channel.publish("", QUEUE, &PAYLOAD, properties).await?;
            }
            Self::PooledBatches(pool) => {
                let batch = vec![Message::new("", QUEUE, &PAYLOAD); BATCH];
                pool.acquire().await?.publish_batch(&batch).await?;
                return Ok(BATCH);
            }
            Self::ChannelPerMessage(connection) => {
                let channel = open_channel(connection).await?;
                publish_directly(&channel).await?;
                channel.close(200, "OK".into()).await?;
            }
            Self::ChannelPerTask(channels) => publish_directly(&channels[task]).await?,
            Self::SharedChannel(channel) => publish_directly(channel).await?,
        }
        Ok(1)
    }

    /// Messages a second, over one turn.
    async fn measure(&self) -> Result<f64, BoxError> {
        let start = Instant::now();
        let mut tasks = JoinSet::new();
        for task in 0..TASKS {
            let contender = self.clone();
            tasks.spawn(async move {
                let mut confirmed = 0;
                while start.elapsed() < TURN {
                    confirmed += contender.publish(task).await?;
                }
                Ok::<_, BoxError>(confirmed)
            });
        }
        let counts = tasks.join_all().await.into_iter();
        let confirmed = counts.sum::<Result<usize, _>>()?;
        Ok(confirmed as f64 / start.elapsed().as_secs_f64())
    }
}

async fn open_channel(connection: &Connection) -> lapin::Result<lapin::Channel> {
    let channel = connection.create_channel().await?;
    channel.confirm_select(Default::default()).await?;
    Ok(channel)
}

async fn publish_directly(channel: &lapin::Channel) -> Result<(), BoxError> {
    let options = BasicPublishOptions {
        mandatory: true,
        ..Default::default()
    };
    let (exchange, key) = ("".into(), QUEUE.into());
    let sent = channel.basic_publish(exchange, key, options, &PAYLOAD, Default::default());
    match sent.await?.await? {
        Confirmation::Ack(None) => Ok(()),
        _ => Err("a message was not confirmed".into()),
    }
}

async fn contenders(url: &str) -> Result<Vec<(&'static str, Contender)>, BoxError> {
    let connect = || Connection::connect(url, Default::default());
    let pool = Pool::builder("bench").manager(Channels::new(url)?);
    let pool = pool.capacity(TASKS).build_warmup().await?;
    let connection = connect().await?;
    let dedicated = try_join_all((0..TASKS).map(|_| open_channel(&connection))).await?;
    let shared = open_channel(&connect().await?).await?;

    // A bounded queue keeps the broker's work the same in every round.
    let mut limits = FieldTable::default();
    limits.insert("x-max-length".into(), 1_000.into());
    let durable = QueueDeclareOptions::durable();
    shared.queue_declare(QUEUE.into(), durable, limits).await?;

    let per_message = Contender::ChannelPerMessage(Arc::new(connect().await?));
    let per_task = Contender::ChannelPerTask(dedicated.into());
    Ok(vec![
        ("ringpool", Contender::Pooled(pool.clone())),
        ("a channel per task", per_task),
        ("a channel per message", per_message),
        ("one shared channel", Contender::SharedChannel(shared)),
        ("ringpool, batches of 50", Contender::PooledBatches(pool)),
    ])
}

/// The lowest, the median and the highest.
fn spread(values: impl Iterator<Item = f64>) -> [f64; 3] {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    [0, values.len() / 2, values.len() - 1].map(|rank| values[rank])
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let broker = broker::Broker::start();
    let contenders = contenders(&broker.url()).await?;
    for (_, contender) in &contenders {
        contender.measure().await?;
    }

    let mut rates = vec![Vec::new(); contenders.len()];
    let mut order: Vec<_> = (0..contenders.len()).collect();
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..ROUNDS {
        // So that nobody always inherits the same contender's garbage in the broker.
        rng.shuffle(&mut order);
        for &index in &order {
            rates[index].push(contenders[index].1.measure().await?);
        }
    }

    println!("{:<24} {:>10}   ringpool to it (range)", "", "messages/s");
    for ((name, _), theirs) in contenders.iter().zip(&rates) {
        let [_, rate, _] = spread(theirs.iter().copied());
        let ratios = rates[0].iter().zip(theirs).map(|(ours, it)| ours / it);
        let [low, ratio, high] = spread(ratios);
        println!("{name:<24} {rate:>10.0}   {ratio:.2} ({low:.2} to {high:.2})");
    }
    Ok(())
}
