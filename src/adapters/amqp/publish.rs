//! Sending messages and reading the broker's verdicts.

use std::collections::HashSet;

use lapin::options::BasicPublishOptions;
use lapin::protocol::AMQPErrorKind;
use lapin::{Confirmation, ErrorKind, PublisherConfirm};

use super::error::PublishError;
use super::message::Message;
use super::returns;

type Outcome = Result<(), PublishError>;

/// Publishes on a channel that has no other confirm outstanding.
pub(super) struct Publisher<'a> {
    pub(super) raw: &'a lapin::Channel,
    pub(super) frame_max: u32,
    pub(super) is_consume_only: bool,
    /// Whether the borrower can have made calls of its own, over which the channel may close.
    pub(super) is_exposed: bool,
}

impl Publisher<'_> {
    /// Publishes a message alone, so that whatever the broker says is about it.
    pub(super) async fn one(&self, message: &Message<'_>) -> Outcome {
        let confirmed = async {
            let confirm = self.write(message).await?;
            confirm.await.map_err(PublishError::Unknown)
        };
        match confirmed.await {
            Ok(Confirmation::Ack(None)) => Ok(()),
            Ok(Confirmation::Ack(Some(_))) => Err(PublishError::Unroutable),
            Ok(_) => Err(PublishError::Nacked),
            Err(PublishError::Unknown(error)) => Err(self.blame(message, error)),
            Err(error) => Err(error),
        }
    }

    /// Publishes in order, with one outcome for each message.
    ///
    /// The first message of each kind that the broker might refuse goes alone. A refusal then leaves
    /// no other message in doubt, and no write races the channel's closing: lapin can let one out
    /// after the close, which the broker answers by ending the whole connection.
    pub(super) async fn batch(&self, messages: &[Message<'_>]) -> Vec<Outcome> {
        let mut outcomes = Vec::with_capacity(messages.len());
        let mut tried = HashSet::new();
        let mut rest = messages;
        while let Some((first, after)) = rest.split_first() {
            let outcome = self.one(first).await;
            if !matches!(outcome, Err(PublishError::Invalid(_))) {
                tried.insert(first.grounds_for_refusal());
            }
            outcomes.push(outcome);

            let run = after
                .iter()
                .take_while(|it| tried.contains(&it.grounds_for_refusal()));
            let (run, later) = after.split_at(run.count());
            outcomes.extend(self.pipeline(run).await);
            rest = later;
        }
        outcomes
    }

    /// Writes every message before it waits for any confirm.
    async fn pipeline(&self, messages: &[Message<'_>]) -> Vec<Outcome> {
        let mut confirms = Vec::with_capacity(messages.len());
        for message in messages {
            confirms.push(self.write(message).await);
        }

        let mut outcomes = Vec::with_capacity(messages.len());
        let mut returns = Vec::new();
        for confirm in confirms {
            let confirmed = async { confirm?.await.map_err(PublishError::Unknown) };
            outcomes.push(confirmed.await.and_then(|confirmation| {
                let is_ack = confirmation.is_ack();
                returns.extend(confirmation.take_message().map(|back| back.delivery));
                is_ack.then_some(()).ok_or(PublishError::Nacked)
            }));
        }

        let sent = messages.iter().enumerate();
        for index in returns::identify(sent, &returns) {
            outcomes[index] = Err(PublishError::Unroutable);
        }
        outcomes
    }

    async fn write(&self, message: &Message<'_>) -> Result<PublisherConfirm, PublishError> {
        if self.is_consume_only {
            return Err(PublishError::ConsumeOnly);
        }
        let (exchange, key) = message.validate(self.frame_max)?;
        if !self.raw.status().connected() {
            return Err(PublishError::NotSent);
        }
        let options = BasicPublishOptions {
            mandatory: message.is_mandatory(),
            ..BasicPublishOptions::default()
        };
        let properties = message.properties.clone();
        self.raw
            .basic_publish(exchange, key, options, message.payload, properties)
            .await
            .map_err(PublishError::Unknown)
    }

    /// Says that the broker refused a lone message only where nothing else can be the cause.
    fn blame(&self, message: &Message<'_>, error: lapin::Error) -> PublishError {
        let exchange = format!("exchange '{}'", message.exchange);
        match error.kind() {
            ErrorKind::ProtocolError(reason)
                if matches!(reason.kind(), AMQPErrorKind::Soft(_))
                    && (!self.is_exposed || reason.get_message().as_str().contains(&exchange)) =>
            {
                PublishError::ChannelClosed(reason.clone())
            }
            _ => PublishError::Unknown(error),
        }
    }
}
