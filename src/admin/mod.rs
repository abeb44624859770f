//! HTTP routes and a dashboard for the pools of a [`Registry`], as an [`axum`] router.
//!
//! | Route | Token | Does |
//! |---|---|---|
//! | `GET /` | no | The dashboard, which holds no data and asks for the token |
//! | `GET /ready` | no | 200 if the registry [is ready](Registry::is_ready), else 503 |
//! | `GET /pools` | yes | Every pool's name, [`Status`](crate::Status) and latest changes of target |
//! | `GET /pools/{name}` | yes | The same for one pool |
//! | `PUT /pools/{name}/scale` | yes | Takes `{"to": "min" \| "initial" \| "max" \| "auto" \| n}` and an optional `"for": "10m"` |
//! | `POST /pools/{name}/invalidate` | yes | Replaces every item |
//! | `GET /budgets` | yes | Each [`Budget`](crate::Budget) that those pools draw on, its use and who waits for it |
//!
//! A wrong request changes nothing, and gets a 4xx status with `{"error": "the reason"}`. A body may
//! have 1,024 bytes.
//!
//! ```
//! use axum::{Router, body::Body, http::Request};
//! use ringpool::{Registry, admin};
//! use tower::ServiceExt;
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), ringpool::BoxError> {
//! let registry = Registry::new();
//! let app = Router::new().nest_service("/admin", admin::router(&registry, "a-long-secret")?);
//!
//! let request = Request::get("/admin/pools").body(Body::empty())?;
//! assert_eq!(app.oneshot(request).await?.status(), 401);
//! # Ok(()) }
//! ```
//!
//! `nest` works as well as `nest_service`, but axum then routes only one of `/admin` and `/admin/` to
//! the dashboard.

mod access;
mod budget_view;
mod dashboard;
mod refusal;
mod routes;
mod scale_request;
mod view;

use axum::Router;

use self::access::Access;
pub use self::access::InvalidToken;
use crate::Registry;

/// The admin routes, for requests that carry `Authorization: Bearer <token>`.
///
/// The token must be visible ASCII, and should be long and random. It travels in the clear unless
/// the server or a proxy before it uses TLS. Pools that are registered later are served too.
pub fn router<S>(registry: &Registry, token: impl AsRef<str>) -> Result<Router<S>, InvalidToken> {
    let access = Access::bearer(token.as_ref())?;
    Ok(routes::router(registry.clone(), access))
}

/// The admin routes with no token: whoever can reach them can read and resize every pool. It is for
/// an application that guards them in its own way.
///
/// Changes that a browser makes on behalf of another site's page are still refused.
///
/// ```
/// # use axum::{Router, body::Body, http::Request};
/// # use tower::ServiceExt;
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), ringpool::BoxError> {
/// let admin: Router = ringpool::admin::router_without_auth(&ringpool::Registry::new());
/// let request = Request::get("/pools").body(Body::empty())?;
/// assert_eq!(admin.oneshot(request).await?.status(), 200);
/// # Ok(()) }
/// ```
pub fn router_without_auth<S>(registry: &Registry) -> Router<S> {
    routes::router(registry.clone(), Access::Open)
}
