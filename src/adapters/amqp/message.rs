//! A message to publish, and whether AMQP can carry it.

use std::hash::Hash;
use std::{fmt, iter};

use lapin::BasicProperties;
use lapin::protocol::basic::gen_properties;
use lapin::types::{AMQPValue, FieldTable, ShortString};

use super::direct_reply;
use super::error::PublishError;

/// What a frame of properties holds besides: 8 bytes of framing, the class, weight and body size.
const HEADER_FRAME_OVERHEAD: u64 = 8 + 2 + 2 + 8;
/// The broker quotes the exchange or the `user_id` in a refusal, and cuts that at 255 bytes, even in
/// mid-character. lapin then ends the whole connection.
const LONGEST_NON_ASCII_NAME: usize = 128;
/// The headers that hold further routing keys.
const ROUTING_HEADERS: [&str; 2] = ["CC", "BCC"];

/// A message and where it goes, for [`Channel::send`](super::Channel::send) and
/// [`Channel::publish_batch`](super::Channel::publish_batch).
///
/// ```
/// use ringpool::amqp::{BasicProperties, Message};
///
/// let event = Message::new("events", "order.paid", b"{}")
///     .properties(BasicProperties::default().with_delivery_mode(2))
///     .mandatory(false);
/// assert!(format!("{event:?}").contains("order.paid"));
/// ```
#[derive(Clone)]
#[must_use]
pub struct Message<'a> {
    pub(super) exchange: &'a str,
    pub(super) routing_key: &'a str,
    pub(super) payload: &'a [u8],
    pub(super) properties: BasicProperties,
    mandatory: bool,
}

impl<'a> Message<'a> {
    /// A mandatory message with no properties. The exchange `""` routes to the queue that
    /// `routing_key` names.
    pub fn new(exchange: &'a str, routing_key: &'a str, payload: &'a [u8]) -> Self {
        Self {
            exchange,
            routing_key,
            payload,
            properties: BasicProperties::default(),
            mandatory: true,
        }
    }

    /// Sets the properties. Only delivery mode 2, in a durable queue, survives a broker's restart.
    pub fn properties(mut self, properties: BasicProperties) -> Self {
        self.properties = properties;
        self
    }

    /// With `false`, a message that no queue takes is dropped and counts as confirmed.
    ///
    /// A direct reply is never sent as mandatory: it passes through no queue, so the broker would
    /// return even one that it delivers.
    pub fn mandatory(mut self, mandatory: bool) -> Self {
        self.mandatory = mandatory;
        self
    }

    /// The exchange and routing key as lapin takes them, if the whole message can be sent.
    /// lapin panics at a long name, and ends the whole connection at oversized properties.
    pub(super) fn validate(
        &self,
        frame_max: u32,
    ) -> Result<(ShortString, ShortString), PublishError> {
        let properties = gen_properties(&self.properties)(Vec::new().into()).map_err(|error| {
            PublishError::Invalid(format!("its properties cannot be encoded: {error}"))
        })?;
        let size = properties.position;
        let limit = u64::from(frame_max).saturating_sub(HEADER_FRAME_OVERHEAD);
        if size > limit {
            return Err(PublishError::Invalid(format!(
                "its properties take {size} bytes, and a frame has room for {limit}"
            )));
        }
        if !self
            .properties
            .headers()
            .iter()
            .all(has_only_finite_numbers)
        {
            let fault = "a header holds a number that is not finite";
            return Err(PublishError::Invalid(fault.to_owned()));
        }
        self.check_quoted_texts()?;
        if self.exchange.is_empty() && self.routing_keys().any(direct_reply::is_malformed_key) {
            let fault = "a routing key starts as a direct reply's, but the broker did not make it";
            return Err(PublishError::Invalid(fault.to_owned()));
        }
        Ok((
            short_name("exchange", self.exchange)?,
            short_name("routing key", self.routing_key)?,
        ))
    }

    pub(super) fn is_mandatory(&self) -> bool {
        let is_direct_reply =
            self.exchange.is_empty() && direct_reply::is_key(self.routing_key.as_bytes());
        self.mandatory && !is_direct_reply
    }

    /// What the broker commonly refuses a message for. If it takes one, it should take another
    /// that is alike in this.
    pub(super) fn grounds_for_refusal(&self) -> impl Eq + Hash {
        let properties = &self.properties;
        let expiration = properties.expiration().as_ref().map(ShortString::as_str);
        (
            self.exchange,
            properties.user_id().as_ref().map(ShortString::as_str),
            expiration.filter(|millis| millis.parse::<u32>().is_err()),
        )
    }

    /// Refuses what the broker could cut in mid-character when it quotes it.
    fn check_quoted_texts(&self) -> Result<(), PublishError> {
        let user_id = (self.properties.user_id().as_ref()).map_or("", ShortString::as_str);
        for (what, name) in [("exchange", self.exchange), ("user_id", user_id)] {
            if name.len() > LONGEST_NON_ASCII_NAME && !name.is_ascii() {
                return Err(PublishError::Invalid(format!(
                    "its {what} has {} bytes, and the limit is {LONGEST_NON_ASCII_NAME} unless all are ASCII",
                    name.len()
                )));
            }
        }
        match self.properties.expiration() {
            Some(millis) if !millis.as_str().is_ascii() => Err(PublishError::Invalid(
                "its expiration is not a number of milliseconds".to_owned(),
            )),
            _ => Ok(()),
        }
    }

    fn routing_keys(&self) -> impl Iterator<Item = &[u8]> {
        let further = (self.properties.headers().iter())
            .flat_map(|headers| ROUTING_HEADERS.map(|name| headers.inner().get(name)))
            .filter_map(|header| header?.as_array())
            .flat_map(|keys| keys.as_slice())
            .filter_map(|key| Some(key.as_long_string()?.as_bytes()));
        iter::once(self.routing_key.as_bytes()).chain(further)
    }
}

/// RabbitMQ ends the whole connection at a NaN or an infinity.
fn has_only_finite_numbers(table: &FieldTable) -> bool {
    fn is_finite(value: &AMQPValue) -> bool {
        match value {
            AMQPValue::Float(number) => number.is_finite(),
            AMQPValue::Double(number) => number.is_finite(),
            AMQPValue::FieldArray(values) => values.as_slice().iter().all(is_finite),
            AMQPValue::FieldTable(table) => has_only_finite_numbers(table),
            _ => true,
        }
    }
    table.inner().values().all(is_finite)
}

fn short_name(what: &str, name: &str) -> Result<ShortString, PublishError> {
    let invalid = |fault| PublishError::Invalid(format!("its {what} {fault}"));
    if name.contains('\0') {
        return Err(invalid("contains a NUL".to_owned()));
    }
    ShortString::try_new(name)
        .map_err(|_| invalid(format!("has {} bytes, and the limit is 255", name.len())))
}

/// Leaves out the payload and the properties, which may be large or secret.
impl fmt::Debug for Message<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Message")
            .field("exchange", &self.exchange)
            .field("routing_key", &self.routing_key)
            .field("bytes", &self.payload.len())
            .field("mandatory", &self.mandatory)
            .finish_non_exhaustive()
    }
}
