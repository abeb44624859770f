//! The item that the pool lends.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use lapin::BasicProperties;
use lapin::options::ConfirmSelectOptions;
use lapin::protocol::constants::REPLY_SUCCESS;
use tokio::sync::{Mutex, MutexGuard};

use super::error::{BatchError, PublishError};
use super::link::Link;
use super::message::Message;
use super::publish::Publisher;

/// A RabbitMQ channel in confirm mode.
///
/// Publishes on one channel take turns; [`publish_batch`](Self::publish_batch) overlaps them. They
/// have no time limit of their own, and during a broker's alarm they wait until it is over.
///
/// # Cancellation
///
/// Any publish may be dropped. Its messages may or may not arrive, and the broker's answers to
/// them reach neither a later publish nor the next borrower.
pub struct Channel {
    raw: lapin::Channel,
    link: Arc<Link>,
    is_consume_only: bool,
    /// Held while publishing, because lapin cannot say which of several messages was returned.
    turn: Mutex<()>,
    /// Set during a publish, and so left set by one that is dropped.
    is_unsettled: AtomicBool,
    is_exposed: AtomicBool,
}

impl Channel {
    /// Publishes a mandatory message, and waits until the broker has taken it over.
    ///
    /// ```no_run
    /// use ringpool::amqp::{BasicProperties, Channel, PublishError};
    ///
    /// # async fn run(channel: &Channel) {
    /// let sent = channel.publish("", "no such queue", b"text", BasicProperties::default());
    /// assert_eq!(sent.await, Err(PublishError::Unroutable));
    /// # }
    /// ```
    ///
    /// # Errors
    ///
    /// [`PublishError`] says what became of the message.
    pub async fn publish(
        &self,
        exchange: &str,
        routing_key: &str,
        payload: &[u8],
        properties: BasicProperties,
    ) -> Result<(), PublishError> {
        let message = Message::new(exchange, routing_key, payload).properties(properties);
        self.send(&message).await
    }

    /// Like [`publish`](Self::publish), for a [`Message`], which need not be mandatory.
    ///
    /// ```no_run
    /// use ringpool::amqp::{Channel, Message};
    ///
    /// # async fn run(channel: &Channel) {
    /// let news = Message::new("amq.topic", "nobody.listens", b"text").mandatory(false);
    /// assert_eq!(channel.send(&news).await, Ok(()));
    /// # }
    /// ```
    ///
    /// # Errors
    ///
    /// [`PublishError`] says what became of the message.
    pub async fn send(&self, message: &Message<'_>) -> Result<(), PublishError> {
        let _turn = self.begin().await;
        let outcome = self.publisher().one(message).await;
        self.is_unsettled.store(false, Relaxed);
        outcome
    }

    /// Publishes messages in order without waiting for each confirm, then waits for them all.
    ///
    /// Only the first message for each exchange and `user_id` is confirmed before the next is sent.
    /// A batch is no transaction: a message that fails does not undo or stop the others, unless it
    /// closes the channel.
    ///
    /// ```no_run
    /// use ringpool::amqp::{Channel, Message, PublishError};
    ///
    /// # async fn run(channel: &Channel) {
    /// let batch = ["log", "no such queue", "log"].map(|queue| Message::new("", queue, b"text"));
    /// let error = channel.publish_batch(&batch).await.unwrap_err();
    /// assert_eq!(error.failures(), [(1, PublishError::Unroutable)]);
    /// # }
    /// ```
    ///
    /// # Errors
    ///
    /// [`BatchError`] lists each message that was not confirmed.
    pub async fn publish_batch(&self, messages: &[Message<'_>]) -> Result<(), BatchError> {
        let _turn = self.begin().await;
        let outcomes = self.publisher().batch(messages).await;
        self.is_unsettled.store(false, Relaxed);
        BatchError::check(outcomes)
    }

    /// lapin's channel, to declare, consume and do all the rest. Consume from a
    /// [pool that does not publish](super::Channels::consume_only).
    ///
    /// When the lease ends, the channel is closed and replaced: its consumers end, its
    /// unacknowledged deliveries are requeued, and clones of it stop working. Don't publish through
    /// it while one of this type's own publishes is under way.
    ///
    /// ```no_run
    /// use ringpool::amqp::lapin::options::QueueDeclareOptions;
    ///
    /// # async fn run(channel: &ringpool::amqp::Channel) -> Result<(), ringpool::BoxError> {
    /// let durable = QueueDeclareOptions::durable();
    /// let queue = channel.raw().queue_declare("log".into(), durable, Default::default()).await?;
    /// assert_eq!(queue.name().as_str(), "log");
    /// # Ok(()) }
    /// ```
    pub fn raw(&self) -> &lapin::Channel {
        self.is_exposed.store(true, Relaxed);
        &self.raw
    }

    pub(super) fn new(raw: lapin::Channel, link: Arc<Link>, is_consume_only: bool) -> Self {
        Self {
            raw,
            link,
            is_consume_only,
            turn: Mutex::new(()),
            is_unsettled: AtomicBool::new(false),
            is_exposed: AtomicBool::new(false),
        }
    }

    pub(super) fn is_usable(&self) -> bool {
        self.is_open() && self.link.health.is_usable()
    }

    /// Consumers and unacknowledged deliveries cannot be listed, but they end with the channel.
    pub(super) fn needs_reopening(&self) -> bool {
        self.was_exposed() || self.link.is_retiring()
    }

    pub(super) fn is_unsettled(&self) -> bool {
        self.is_unsettled.load(Relaxed)
    }

    /// Waits for the answers to earlier publishes, and discards them.
    pub(super) async fn settle(&self) -> lapin::Result<()> {
        self.raw.wait_for_confirms().await?;
        self.is_unsettled.store(false, Relaxed);
        Ok(())
    }

    pub(super) async fn ping(&self) -> lapin::Result<()> {
        self.link.health.expect_answer(round_trip(&self.raw)).await
    }

    pub(super) async fn close(&self) {
        close(self.raw.clone(), self.was_exposed()).await;
    }

    /// Closes the channel, and its connection if this was the last one there.
    pub(super) async fn destroy(self) {
        // Waiting for a dead connection would only delay the replacement; `Drop` sees to it.
        if !self.link.health.is_usable() {
            return;
        }
        if self.is_open() {
            self.close().await;
        } else {
            self.link.linger();
        }
        let link = Arc::clone(&self.link);
        drop(self);
        link.release().await;
    }

    fn is_open(&self) -> bool {
        self.raw.status().connected()
    }

    fn was_exposed(&self) -> bool {
        self.is_exposed.load(Relaxed)
    }

    async fn begin(&self) -> MutexGuard<'_, ()> {
        let turn = self.turn.lock().await;
        if self.is_unsettled() || self.was_exposed() {
            // It fails if the channel has closed, which the publish then reports.
            let _ = self.settle().await;
        }
        self.is_unsettled.store(true, Relaxed);
        turn
    }

    fn publisher(&self) -> Publisher<'_> {
        Publisher {
            raw: &self.raw,
            frame_max: self.link.frame_max(),
            is_consume_only: self.is_consume_only,
            is_exposed: self.was_exposed(),
        }
    }
}

impl Drop for Channel {
    fn drop(&mut self) {
        // It was detached, or `destroy` ran out of time. lapin's own drop would close it without
        // the care that `close` takes.
        if self.is_open() {
            let closing = close(self.raw.clone(), self.was_exposed());
            self.link.keep_open_for(closing);
        }
    }
}

impl fmt::Debug for Channel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Channel")
            .field("id", &self.raw.id())
            .field("is_open", &self.is_open())
            .finish_non_exhaustive()
    }
}

/// Closes a channel once the broker has answered all that was sent on it. Were the broker closing
/// it too, the two closes would cross, and lapin would end the whole connection.
async fn close(raw: lapin::Channel, was_exposed: bool) {
    let steps = async {
        raw.wait_for_confirms().await?;
        if was_exposed {
            round_trip(&raw).await?;
        }
        raw.close(REPLY_SUCCESS, "OK".into()).await
    };
    // A step fails only if the channel has closed already.
    let _ = steps.await;
}

/// Changes nothing on a channel that is in confirm mode already.
async fn round_trip(raw: &lapin::Channel) -> lapin::Result<()> {
    raw.confirm_select(ConfirmSelectOptions::default()).await
}
