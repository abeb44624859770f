//! The pool's manager: opens channels, and the connections under them.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::{fmt, iter, mem};

use lapin::ConnectionProperties;
use lapin::tcp::OwnedTLSConfig;

use super::channel::Channel;
use super::endpoint::Endpoint;
use super::error::{ConfigError, OpenError};
use super::health::Health;
use super::link::{Link, Reservation};
use crate::{BoxError, Manager, async_trait};

const MAX_CONNECTIONS: usize = 256;

/// Locked while it connects, so that channels created together share one connection.
type Slot = tokio::sync::Mutex<Weak<Link>>;

/// A [`Manager`] of RabbitMQ [`Channel`]s, which share a small number of connections.
///
/// A connection opens with its first channel and closes with its last.
///
/// ```
/// use ringpool::Pool;
/// use ringpool::amqp::Channels;
///
/// let channels = Channels::new("amqp://app:secret@localhost/shop")?.connections(2)?;
/// assert!(!format!("{channels:?}").contains("secret"));
///
/// let mq = Pool::builder("mq").manager(channels).max_capacity(20).build()?;
/// assert_eq!(mq.status().size, 0);
/// # Ok::<(), ringpool::BoxError>(())
/// ```
pub struct Channels {
    endpoint: Endpoint,
    is_consume_only: bool,
    /// The connections that take new channels, in turn.
    slots: Box<[Slot]>,
    next_slot: AtomicUsize,
    /// Of every open connection, also those that have lost their slot.
    healths: parking_lot::Mutex<Vec<Weak<Health>>>,
}

impl Channels {
    /// Reads `amqp[s]://user:password@host:port/vhost?option=value`, and connects to nothing yet.
    ///
    /// | Option | Default | Meaning |
    /// |---|---|---|
    /// | `heartbeat` | 5 | Seconds, at most the broker's. A connection that is silent for twice as long is replaced |
    /// | `connection_timeout` | 3000 | Milliseconds to connect and log in, and again to open a channel |
    /// | `channel_max`, `frame_max` | the broker's | Lower limits for each connection |
    /// | `auth_mechanism` | `plain` | `external` logs in with the TLS client certificate |
    ///
    /// # Errors
    ///
    /// If the URL is malformed or has any other option.
    pub fn new(url: &str) -> Result<Self, ConfigError> {
        Ok(Self {
            endpoint: Endpoint::parse(url)?,
            is_consume_only: false,
            slots: Box::new([Slot::default()]),
            next_slot: AtomicUsize::new(0),
            healths: parking_lot::Mutex::default(),
        })
    }

    /// Spreads the channels over `count` connections, each with a thread of its own. The default
    /// is 1. More are opened only for channels that `channel_max` leaves no room for.
    ///
    /// # Errors
    ///
    /// Unless `count` is from 1 to 256.
    pub fn connections(mut self, count: usize) -> Result<Self, ConfigError> {
        if !(1..=MAX_CONNECTIONS).contains(&count) {
            return Err(ConfigError {
                setting: "number of connections",
                reason: format!("{count} is not from 1 to {MAX_CONNECTIONS}"),
            });
        }
        self.slots = iter::repeat_with(Slot::default).take(count).collect();
        Ok(self)
    }

    /// Makes this a manager for consumers, whose channels refuse to publish.
    ///
    /// During a memory or disk alarm the broker stops reading from every connection that publishes,
    /// acknowledgements included. Consumers that share a pool with publishers then cannot drain the
    /// queues that caused the alarm. Those of this manager carry on, unless one of them publishes
    /// through [`Channel::raw`].
    ///
    /// ```
    /// use ringpool::Pool;
    /// use ringpool::amqp::Channels;
    ///
    /// let url = "amqp://localhost";
    /// let publishers = Pool::builder("publishers").manager(Channels::new(url)?).build()?;
    /// let consumers = Pool::builder("consumers").manager(Channels::new(url)?.consume_only());
    /// let consumers = consumers.capacity(4).build()?;
    /// assert_eq!(consumers.status().target, 4);
    /// # Ok::<(), ringpool::BoxError>(())
    /// ```
    #[must_use]
    pub fn consume_only(mut self) -> Self {
        self.is_consume_only = true;
        self
    }

    /// Sets lapin's options for each connection, such as its name or a source of tokens.
    /// Leave lapin's own recovery off: the pool does that.
    #[must_use]
    pub fn properties(mut self, properties: ConnectionProperties) -> Self {
        self.endpoint.properties = properties;
        self
    }

    /// Sets further authorities to trust, and a client certificate, for an `amqps` URL.
    ///
    /// # Errors
    ///
    /// If the URL is a plain `amqp` one, which would send everything unencrypted all the same.
    pub fn tls(mut self, config: OwnedTLSConfig) -> Result<Self, ConfigError> {
        self.endpoint.set_tls(config)?;
        Ok(self)
    }

    async fn reserve(&self) -> Result<Reservation, OpenError> {
        let turn = self.next_slot.fetch_add(1, Relaxed);
        let mut slot = self.slots[turn % self.slots.len()].lock().await;
        if let Some(reservation) = slot.upgrade().and_then(Link::reserve) {
            return Ok(reservation);
        }
        let reservation = Link::adopt(self.endpoint.connect().await?);
        *slot = Arc::downgrade(reservation.link());

        let mut healths = self.healths.lock();
        healths.retain(|health| health.strong_count() > 0);
        healths.push(Arc::downgrade(&reservation.link().health));
        Ok(reservation)
    }
}

#[async_trait]
impl Manager for Channels {
    type Item = Channel;

    async fn create(&self) -> Result<Channel, BoxError> {
        let reservation = self.reserve().await?;
        let health = Arc::clone(&reservation.link().health);
        // Not `expect_answer`: a reset that runs out of its own time here proves nothing.
        let opened = self.endpoint.in_time(reservation.open()).await;
        let opened = opened.inspect_err(|_| health.note_silence())?;
        let (raw, link) = opened.map_err(|source| OpenError::Channel {
            address: self.endpoint.address(),
            source,
        })?;
        Ok(Channel::new(raw, link, self.is_consume_only))
    }

    /// A refused login or certificate, a missing or forbidden virtual host, or `amqps` without TLS.
    fn is_permanent(&self, error: &BoxError) -> bool {
        error.downcast_ref().is_some_and(OpenError::is_permanent)
    }

    fn can_be_locked_out(&self) -> bool {
        true
    }

    fn is_broken(&self, channel: &Channel) -> bool {
        !channel.is_usable()
    }

    fn needs_reset(&self, channel: &Channel) -> bool {
        channel.needs_reopening() || channel.is_unsettled()
    }

    async fn reset(&self, channel: &mut Channel) -> Result<(), BoxError> {
        if channel.needs_reopening() {
            channel.close().await;
            let closed = mem::replace(channel, self.create().await?);
            self.destroy(closed).await;
        } else {
            channel.settle().await?;
        }
        Ok(())
    }

    async fn check(&self, channel: &mut Channel) -> Result<(), BoxError> {
        Ok(channel.ping().await?)
    }

    async fn destroy(&self, channel: Channel) {
        channel.destroy().await;
    }

    fn backpressure(&self) -> Option<String> {
        let healths = self.healths.lock();
        let reason = healths.iter().find_map(|it| it.upgrade()?.alarm())?;
        Some(format!("RabbitMQ has blocked publishers: {reason}"))
    }
}

impl fmt::Debug for Channels {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Channels")
            .field("endpoint", &self.endpoint)
            .field("connections", &self.slots.len())
            .field("consume_only", &self.is_consume_only)
            .finish_non_exhaustive()
    }
}
