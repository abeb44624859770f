//! Who may use the routes.

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::header::AUTHORIZATION;
use axum::http::{HeaderValue, StatusCode};
use subtle::ConstantTimeEq;

use super::refusal::Refusal;

/// Why a text cannot be the admin token.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum InvalidToken {
    /// It is empty, as when a variable was set to nothing.
    #[error("the admin token is empty")]
    Empty,
    /// It has a character that does not travel well in a header.
    #[error("the admin token must be visible ASCII, with no spaces or line ends")]
    NotVisibleAscii,
}

/// It has no `Debug`, so that the token cannot reach a log.
#[derive(Clone)]
pub(super) enum Access {
    Bearer(Arc<[u8]>),
    Open,
}

impl Access {
    pub fn bearer(token: &str) -> Result<Self, InvalidToken> {
        if token.is_empty() {
            Err(InvalidToken::Empty)
        } else if token.bytes().all(|byte| byte.is_ascii_graphic()) {
            Ok(Self::Bearer(token.as_bytes().into()))
        } else {
            Err(InvalidToken::NotVisibleAscii)
        }
    }
}

/// Passes on a request that is allowed, before any of its body is read.
pub(super) async fn admit(
    State(access): State<Access>,
    request: Request,
) -> Result<Request, Refusal> {
    match access {
        Access::Bearer(token) => require_token(&request, &token),
        Access::Open => require_own_origin(&request),
    }?;
    Ok(request)
}

fn require_token(request: &Request, token: &[u8]) -> Result<(), Refusal> {
    let reason = match request.headers().get(AUTHORIZATION).and_then(bearer_token) {
        Some(offered) if is_same_secret(offered.as_bytes(), token) => return Ok(()),
        Some(_) => "the token is wrong",
        None => "this route needs the header `Authorization: Bearer <token>`",
    };
    Err(Refusal::new(StatusCode::UNAUTHORIZED, reason))
}

fn bearer_token(header: &HeaderValue) -> Option<&str> {
    let (scheme, token) = header.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim())
}

/// Its time depends only on the length of `offered`, so it does not give away even the secret's.
fn is_same_secret(offered: &[u8], secret: &[u8]) -> bool {
    let same_length = offered.len().ct_eq(&secret.len());
    let pairs = offered.iter().zip(secret.iter().cycle());
    let same = pairs.fold(same_length, |same, (a, b)| same & a.ct_eq(b));
    same.into()
}

/// Any page can make its visitor's browser send a POST, with the visitor's cookies and from inside
/// the visitor's network. Browsers say when that is so; other clients send no such header.
fn require_own_origin(request: &Request) -> Result<(), Refusal> {
    let header = |name| Some(request.headers().get(name)?.to_str().unwrap_or_default());
    let is_own = match (header("sec-fetch-site"), header("origin")) {
        (Some(site), _) => site == "same-origin",
        // Over plain HTTP they send only this.
        (None, Some(origin)) => origin
            .split_once("://")
            .is_some_and(|(_, host)| header("host") == Some(host)),
        (None, None) => true,
    };
    if request.method().is_safe() || is_own {
        return Ok(());
    }
    let reason = "a page from another origin may not change a pool";
    Err(Refusal::new(StatusCode::FORBIDDEN, reason))
}
