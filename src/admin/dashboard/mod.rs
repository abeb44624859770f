//! The dashboard: one page that needs nothing but the routes beside it.

use axum::http::header::CONTENT_SECURITY_POLICY;
use axum::response::{Html, IntoResponse};

const PAGE: &str = concat!(
    include_str!("head.html"),
    "<style>\n",
    include_str!("style.css"),
    "</style>\n",
    include_str!("body.html"),
    "<script type=\"module\">\n",
    include_str!("dom.js"),
    include_str!("chart.js"),
    include_str!("health.js"),
    include_str!("card.js"),
    include_str!("budget.js"),
    include_str!("main.js"),
    "</script>\n",
);

/// The page loads nothing and cannot be framed. Requiring trusted types makes the browser refuse to
/// turn a string into markup, so names and errors stay text even if the script has a mistake.
const POLICY: &str = "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; \
    img-src data:; connect-src 'self'; base-uri 'none'; form-action 'none'; \
    frame-ancestors 'none'; require-trusted-types-for 'script'";

pub(super) async fn page() -> impl IntoResponse {
    ([(CONTENT_SECURITY_POLICY, POLICY)], Html(PAGE))
}
