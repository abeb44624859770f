//! Finding out which messages of a batch the broker returned.
//!
//! A return carries no sequence number. lapin attaches it to whichever confirm comes next, which
//! in a pipeline is often another message's. So returns are matched by their contents.

use std::collections::{HashMap, VecDeque};

use lapin::message::Delivery;

use super::message::Message;

/// The indexes of the messages in `sent` that came back.
pub(super) fn identify<'a>(
    sent: impl Iterator<Item = (usize, &'a Message<'a>)>,
    returns: &'a [Delivery],
) -> Vec<usize> {
    let mut returned = Vec::new();
    if returns.is_empty() {
        return returned;
    }
    let mut lookalikes: HashMap<_, VecDeque<_>> = HashMap::new();
    for (index, message) in sent.filter(|(_, message)| message.is_mandatory()) {
        let key = (message.exchange, message.routing_key, message.payload);
        let candidates = lookalikes.entry(key).or_default();
        candidates.push_back((index, &message.properties));
    }
    for back in returns {
        let key = (
            back.exchange.as_str(),
            back.routing_key.as_str(),
            &*back.data,
        );
        let Some(candidates) = lookalikes.get_mut(&key) else {
            continue;
        };
        let same = (candidates.iter()).position(|(_, sent)| **sent == back.properties);
        // The broker may edit properties: it strips `BCC`. If that leaves no telling, every
        // lookalike is reported, since a duplicate is better than a loss.
        let blamed = same.map_or(0..candidates.len(), |at| at..at + 1);
        returned.extend(candidates.drain(blamed).map(|(index, _)| index));
    }
    returned
}
