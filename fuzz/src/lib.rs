//! What the targets for URLs share.

use std::error::Error;
use std::fmt::Debug;
use std::iter;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

/// Stands in a password, and so must be in no error or `Debug` output.
pub const SECRET: &str = "k7qz0xv9";

/// All that a caller could print of a reader's result.
pub fn printed<T: Debug, E: Error + 'static>(result: &Result<T, E>) -> String {
    let error = result.as_ref().err().map(|error| error as &dyn Error);
    iter::successors(error, |&error| error.source()).fold(format!("{result:?}"), |text, error| {
        format!("{text} {error}")
    })
}

/// URLs whose password is [`SECRET`] beside a part of `text`, which nobody has escaped.
pub fn with_careless_passwords(scheme: &str, text: &str) -> [String; 2] {
    let (password, rest) = text.rsplit_once('@').unwrap_or((text, "host"));
    [
        format!("{scheme}://app:{SECRET}{password}@{rest}"),
        format!("{scheme}://app:{password}{SECRET}@{rest}"),
    ]
}

/// `text` as any part of a URL can hold it.
pub fn escaped(text: &str) -> String {
    utf8_percent_encode(text, NON_ALPHANUMERIC).to_string()
}
