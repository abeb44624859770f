//! A blocking client for the loopback servers that the tests start.

use std::fmt::Debug;
use std::thread::sleep;
use std::time::{Duration, Instant};

use ureq::Agent;
use ureq::http::Request;

/// Only a failing test waits this long.
const PATIENCE: Duration = Duration::from_secs(90);

/// Returns the status and the body.
pub fn call(
    method: &str,
    url: &str,
    token: Option<&str>,
    body: &str,
) -> Result<(u16, String), ureq::Error> {
    let config = Agent::config_builder()
        .proxy(None)
        .http_status_as_error(false)
        .timeout_global(Some(PATIENCE));
    let mut request = Request::builder().method(method).uri(url);
    if let Some(token) = token {
        request = request.header("authorization", format!("Bearer {token}"));
    }
    let mut response = config.build().new_agent().run(request.body(body)?)?;
    Ok((
        response.status().as_u16(),
        response.body_mut().read_to_string()?,
    ))
}

/// Waits for another process or thread to bring `read` to the expected value.
#[track_caller]
pub fn eventually<V: PartialEq<E> + Debug, E: Debug>(read: impl Fn() -> V, expected: E) {
    let start = Instant::now();
    loop {
        let value = read();
        if value == expected {
            return;
        }
        assert!(
            start.elapsed() < PATIENCE,
            "{value:?} never became {expected:?}"
        );
        sleep(Duration::from_millis(25));
    }
}
