//! The body of `PUT /pools/{name}/scale`.

use std::time::Duration;

use axum::body::Bytes;
use axum::extract::{FromRequest, Request};
use axum::http::StatusCode;
use serde_json::Value;

use super::refusal::Refusal;
use crate::Scale;
use crate::pool::parse_duration;

pub(super) const BODY_LIMIT: usize = 1024;

const EXAMPLE: &str = r#"{"to": "max", "for": "10m"}"#;
/// Windows tools put one before the JSON that they save.
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

pub(super) enum ScaleRequest {
    Switch { to: Scale, duration: Duration },
    Resume,
}

/// The body is read as JSON whatever its content type, so that a bare `curl -d` works.
impl<S: Send + Sync> FromRequest<S> for ScaleRequest {
    type Rejection = Refusal;

    async fn from_request(request: Request, state: &S) -> Result<Self, Refusal> {
        let body = Bytes::from_request(request, state).await;
        let body = body.map_err(|rejection| match rejection.status() {
            status @ StatusCode::PAYLOAD_TOO_LARGE => {
                Refusal::new(status, format!("the body is over {BODY_LIMIT} bytes"))
            }
            status => Refusal::new(status, rejection.body_text()),
        })?;
        let text = body.strip_prefix(BYTE_ORDER_MARK).unwrap_or(&body);
        let json = serde_json::from_slice(text).map_err(|cause| {
            let reason = format!("the body is not JSON such as {EXAMPLE}: {cause}");
            Refusal::new(StatusCode::BAD_REQUEST, reason)
        })?;
        Self::from_json(json).map_err(Refusal::unprocessable)
    }
}

impl ScaleRequest {
    fn from_json(json: Value) -> Result<Self, String> {
        let Value::Object(fields) = json else {
            return Err(format!("the body must be an object such as {EXAMPLE}"));
        };
        let (mut to, mut duration) = (None, None);
        for (key, value) in fields {
            let slot = match key.to_ascii_lowercase().as_str() {
                "to" => &mut to,
                "for" => &mut duration,
                _ => return Err(format!(r#"unknown key {key:?}: use "to" and "for""#)),
            };
            if slot.replace(value).is_some() {
                return Err(format!("the key {key:?} is given twice"));
            }
        }
        let to = to.ok_or_else(|| format!(r#"the body needs the key "to", as in {EXAMPLE}"#))?;
        match (read_scale(&to)?, duration.filter(|value| !value.is_null())) {
            (Some(to), duration) => {
                let duration = duration.as_ref().map_or(Ok(Duration::MAX), read_duration)?;
                Ok(Self::Switch { to, duration })
            }
            (None, None) => Ok(Self::Resume),
            (None, Some(_)) => Err(r#""auto" ends a switch, so it takes no "for""#.to_owned()),
        }
    }
}

/// `None` stands for "auto".
fn read_scale(value: &Value) -> Result<Option<Scale>, String> {
    let text = match value {
        Value::String(text) => text.trim().to_ascii_lowercase(),
        other => other.to_string(),
    };
    Ok(Some(match text.as_str() {
        "auto" => return Ok(None),
        "min" => Scale::Min,
        "initial" => Scale::Initial,
        "max" => Scale::Max,
        number => Scale::Exactly(number.parse().map_err(|_| {
            let choices = r#""min", "initial", "max", "auto" or a whole number of items"#;
            format!(r#""to" is {value}, but it must be {choices}"#)
        })?),
    }))
}

fn read_duration(value: &Value) -> Result<Duration, String> {
    match value.as_str().map(parse_duration) {
        Some(Ok(Duration::ZERO)) => Err(r#""for" must be longer than zero"#.to_owned()),
        Some(parsed) => parsed.map_err(|cause| format!(r#""for": {cause}"#)),
        None => Err(format!(
            r#""for" is {value}, but it must be text with a unit, such as "10m""#
        )),
    }
}
