//! What can go wrong in setting up and in publishing.

use std::time::Duration;
use std::{error, fmt, io};

use lapin::ErrorKind;
use lapin::protocol::{AMQPError, AMQPErrorKind, AMQPHardError, AMQPSoftError};

/// A URL or a setting was refused. The error never holds any part of the password.
///
/// ```
/// let error = ringpool::amqp::Channels::new("amqp://app:secret@mq:port").unwrap_err();
/// assert_eq!(error.to_string(), "invalid AMQP URL: invalid port number");
/// ```
#[derive(Debug, thiserror::Error)]
#[error("invalid {setting}: {reason}")]
pub struct ConfigError {
    pub(super) setting: &'static str,
    pub(super) reason: String,
}

/// Why a message was not confirmed.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum PublishError {
    /// AMQP cannot carry the message, for the reason given. Nothing was sent.
    #[error("invalid message: {0}")]
    Invalid(String),

    /// The channel is from a [`consume_only`](super::Channels::consume_only) pool. Nothing was sent.
    #[error(
        "the message was not sent, because this pool is for consumers; publish through another"
    )]
    ConsumeOnly,

    /// The channel or its connection had closed already. Nothing was sent: acquire another.
    #[error("the message was not sent, because the channel had closed")]
    NotSent,

    /// The message was mandatory and no queue is bound to take it, so the broker dropped it.
    #[error("no queue is bound to take the message")]
    Unroutable,

    /// A queue did not take the message, being full, say. Other queues may have.
    #[error("the broker answered the message with a nack")]
    Nacked,

    /// The broker refused the message by closing the channel: the exchange is missing, say, or the
    /// user may not write to it. No queue has the message.
    #[error("the broker closed the channel: {}", .0.get_message())]
    ChannelClosed(AMQPError),

    /// The channel or its connection was lost before the confirm. The message may or may not have
    /// arrived, so publishing it again may duplicate it.
    #[error("no confirm came, so the message may or may not have arrived")]
    Unknown(#[source] lapin::Error),
}

/// Some messages of a batch were not confirmed. All the others were.
#[derive(Clone)]
pub struct BatchError {
    /// Never empty.
    failures: Vec<(usize, PublishError)>,
    total: usize,
}

impl BatchError {
    /// Each unconfirmed message's index in the batch, and what became of it, in order.
    pub fn failures(&self) -> &[(usize, PublishError)] {
        &self.failures
    }

    pub(super) fn check(outcomes: Vec<Result<(), PublishError>>) -> Result<(), Self> {
        let total = outcomes.len();
        let failures: Vec<_> = (0..)
            .zip(outcomes)
            .filter_map(|(index, outcome)| Some((index, outcome.err()?)))
            .collect();
        if failures.is_empty() {
            Ok(())
        } else {
            Err(Self { failures, total })
        }
    }
}

impl fmt::Display for BatchError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (failed, total) = (self.failures.len(), self.total);
        write!(f, "{failed} of {total} messages were not confirmed")
    }
}

/// Shows only the first failure, because `?` in `main` prints this and a batch can be long.
impl fmt::Debug for BatchError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{self}")?;
        let mut first = self.failures.iter().take(1);
        first.try_for_each(|(index, error)| write!(f, ", first at index {index}: {error:?}"))
    }
}

impl error::Error for BatchError {
    /// The first failure.
    fn source(&self) -> Option<&(dyn error::Error + 'static)> {
        let (_, first) = self.failures.first()?;
        Some(first)
    }
}

/// Why there is no new channel. It reaches users as the source of the pool's errors.
#[derive(Debug, thiserror::Error)]
pub(super) enum OpenError {
    #[error("cannot connect to RabbitMQ at {address}")]
    Connect {
        address: String,
        source: lapin::Error,
    },
    #[error("cannot open a channel to RabbitMQ at {address}")]
    Channel {
        address: String,
        source: lapin::Error,
    },
    #[error(
        "RabbitMQ at {address} did not answer within {limit:?}; \
         raise `connection_timeout` in the URL if it is just slow"
    )]
    Silent { address: String, limit: Duration },
}

impl OpenError {
    pub(super) fn is_permanent(&self) -> bool {
        let Self::Connect { source, .. } = self else {
            return false;
        };
        match source.kind() {
            ErrorKind::ProtocolError(refusal) => match refusal.kind() {
                AMQPErrorKind::Soft(AMQPSoftError::ACCESSREFUSED) => true,
                // A virtual host that is missing or forbidden. A full one has the same code.
                AMQPErrorKind::Hard(AMQPHardError::NOTALLOWED) => {
                    !refusal.get_message().as_str().contains("connection limit")
                }
                _ => false,
            },
            // A certificate that rustls refuses, and `amqps` in a build without TLS.
            ErrorKind::IOError(error) => matches!(
                error.kind(),
                io::ErrorKind::InvalidData | io::ErrorKind::Unsupported
            ),
            ErrorKind::InvalidProtocolVersion(_) => true,
            _ => false,
        }
    }
}
