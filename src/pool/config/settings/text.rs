//! The values of settings as people write them.

use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Serialize, Serializer};

const NEVER: &str = "never";

/// Reads a duration with a unit, or "never", in any letter case.
pub(crate) fn parse_duration(text: &str) -> Result<Duration, String> {
    let refusal =
        |cause| format!("{text:?} is not a duration such as \"5s\" or \"never\": {cause}");
    let digits = |number: &str| number.bytes().filter(u8::is_ascii_digit).count();
    // `humantime` can panic on a sum near `Duration::MAX`. Within these limits none comes close.
    if text.len() > 128 || text.split(char::is_alphabetic).any(|n| digits(n) > 10) {
        return Err(refusal(
            "it is over 128 bytes, or has a number of over 10 digits".to_owned(),
        ));
    }
    // Lower case also keeps "10M" from meaning ten months.
    match text.trim().to_lowercase().as_str() {
        NEVER => Ok(Duration::MAX),
        lower => humantime::parse_duration(lower).map_err(|cause| refusal(cause.to_string())),
    }
}

pub(super) fn write_duration<S: Serializer>(
    value: &Option<Duration>,
    to: S,
) -> Result<S::Ok, S::Error> {
    let text = |duration| match duration {
        Duration::MAX => NEVER.to_owned(),
        _ => humantime::format_duration(duration).to_string(),
    };
    value.map(text).serialize(to)
}

/// A type that a setting can have.
pub(super) trait FromText: Sized {
    /// What it is serialized as.
    type Written: DeserializeOwned + ToString;

    const EXPECTED: &str;

    fn from_text(text: &str) -> Result<Self, String>;
}

impl FromText for Duration {
    type Written = String;

    const EXPECTED: &str = "a duration with a unit, such as \"5s\"";

    fn from_text(text: &str) -> Result<Self, String> {
        parse_duration(text)
    }
}

impl FromText for bool {
    type Written = Self;

    const EXPECTED: &str = "true or false";

    fn from_text(text: &str) -> Result<Self, String> {
        match text.trim().to_ascii_lowercase().as_str() {
            "true" | "yes" | "on" | "1" => Ok(true),
            "false" | "no" | "off" | "0" => Ok(false),
            _ => Err(format!("{text:?} is not {}", Self::EXPECTED)),
        }
    }
}

macro_rules! whole_numbers {
    ($($number:ty),+) => {$(
        impl FromText for $number {
            type Written = Self;

            const EXPECTED: &str = "a whole number";

            fn from_text(text: &str) -> Result<Self, String> {
                let refusal = |_| format!("{text:?} is not a whole number from 0 to {}", Self::MAX);
                text.trim().parse().map_err(refusal)
            }
        }
    )+};
}

whole_numbers!(u32, usize);
