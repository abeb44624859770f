//! The keys of RabbitMQ's direct replies, which the default exchange sends to a channel, not a queue.
//!
//! A server copies the key from a request's `reply_to`, so whoever sent the request chooses it.
//! RabbitMQ 3.10 ends the whole connection at one that it cannot decode.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

const PREFIX: &[u8] = b"amq.rabbitmq.reply-to.";

// From Erlang's external term format.
const VERSION: u8 = 131;
const NEW_PID: u8 = 88;
const PID: u8 = 103;
const ATOM_UTF8: u8 = 118;
const SMALL_ATOM_UTF8: u8 = 119;
/// What follows the node in a `PID` and in a `NEW_PID`: an id, a serial and a creation.
const NUMBERS_SIZES: [usize; 2] = [9, 12];

pub(super) fn is_key(key: &[u8]) -> bool {
    key.starts_with(PREFIX)
}

/// Whether the key has the prefix, but then not `<process>.<token>` as the broker writes them.
pub(super) fn is_malformed_key(key: &[u8]) -> bool {
    let suffix = key.strip_prefix(PREFIX);
    suffix.is_some_and(|suffix| node_hash(suffix).is_none())
}

/// The process is in base64, and its node is named `<word>@<hash>`.
fn node_hash(suffix: &[u8]) -> Option<u32> {
    let (process, token) = str::from_utf8(suffix).ok()?.split_once('.')?;
    if token.is_empty() || token.contains('.') {
        return None;
    }
    let process = STANDARD.decode(process).ok()?;
    let (size, rest) = match process.as_slice() {
        [VERSION, NEW_PID | PID, ATOM_UTF8, 0, size, rest @ ..]
        | [VERSION, NEW_PID | PID, SMALL_ATOM_UTF8, size, rest @ ..] => (*size, rest),
        _ => return None,
    };
    let (node, numbers) = rest.split_at_checked(size.into())?;
    if !NUMBERS_SIZES.contains(&numbers.len()) {
        return None;
    }
    let (_, hash) = str::from_utf8(node).ok()?.split_once('@')?;
    hash.parse().ok()
}
