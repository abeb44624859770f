//! The routes and their handlers.

use std::sync::Arc;

use axum::extract::{DefaultBodyLimit, FromRequestParts, Path, State};
use axum::http::header::{CACHE_CONTROL, X_CONTENT_TYPE_OPTIONS};
use axum::http::request::Parts;
use axum::http::{Method, StatusCode};
use axum::middleware::{map_request_with_state, map_response};
use axum::response::{IntoResponse, Response};
use axum::routing::{any, get, post, put};
use axum::{Json, Router};
use serde_json::json;

use super::access::{Access, admit};
use super::budget_view::BudgetView;
use super::dashboard;
use super::refusal::Refusal;
use super::scale_request::{BODY_LIMIT, ScaleRequest};
use super::view::PoolView;
use crate::Registry;
use crate::registry::{AnyPool, Kind};

pub(super) fn router<S>(registry: Registry, access: Access) -> Router<S> {
    let guarded = Router::new()
        .route("/pools", get(list))
        .route("/pools/{name}", get(show))
        .route("/pools/{name}/scale", put(scale))
        .route("/pools/{name}/invalidate", post(invalidate))
        .route("/budgets", get(budgets))
        .route_layer(map_request_with_state(access, admit));
    Router::new()
        .route("/", get(dashboard::page))
        .route("/ready", get(ready))
        .merge(guarded)
        .method_not_allowed_fallback(wrong_method)
        // A fallback would make `nest` panic under a prefix that starts with a parameter.
        .route("/{*unknown}", any(no_route))
        .layer(DefaultBodyLimit::max(BODY_LIMIT))
        .layer(map_response(forbid_caching_and_sniffing))
        .with_state(registry)
}

async fn ready(State(registry): State<Registry>) -> impl IntoResponse {
    let ready = registry.is_ready();
    let status = match ready {
        true => StatusCode::OK,
        false => StatusCode::SERVICE_UNAVAILABLE,
    };
    (status, Json(json!({ "ready": ready })))
}

async fn list(State(registry): State<Registry>) -> Json<Vec<PoolView>> {
    let pools = registry.all();
    Json(pools.iter().map(|pool| PoolView::of(&**pool)).collect())
}

async fn budgets(State(registry): State<Registry>) -> Json<Vec<BudgetView>> {
    Json(BudgetView::all(&registry))
}

async fn show(Named(pool): Named) -> Json<PoolView> {
    Json(PoolView::of(&*pool))
}

async fn scale(Named(pool): Named, request: ScaleRequest) -> Result<Json<PoolView>, Refusal> {
    require_open(&*pool)?;
    let Kind::Plain(plain) = pool.kind() else {
        let reason = format!(
            "pool {:?} is keyed: each key's pool has its own size",
            pool.name()
        );
        return Err(Refusal::new(StatusCode::CONFLICT, reason));
    };
    match request {
        ScaleRequest::Switch { to, duration } => plain.switch_for(to, duration)?,
        ScaleRequest::Resume => plain.resume_autoscale(),
    }
    Ok(Json(PoolView::of(&*pool)))
}

async fn invalidate(Named(pool): Named) -> Result<Json<PoolView>, Refusal> {
    require_open(&*pool)?;
    pool.invalidate_all();
    Ok(Json(PoolView::of(&*pool)))
}

fn require_open(pool: &dyn AnyPool) -> Result<(), Refusal> {
    if pool.is_closed() {
        let reason = format!("pool {:?} is closed", pool.name());
        return Err(Refusal::new(StatusCode::CONFLICT, reason));
    }
    Ok(())
}

async fn wrong_method(method: Method) -> Refusal {
    let reason = format!("this route does not take {method}; see the `Allow` header");
    Refusal::new(StatusCode::METHOD_NOT_ALLOWED, reason)
}

async fn no_route() -> Refusal {
    Refusal::new(StatusCode::NOT_FOUND, "there is no such admin route")
}

async fn forbid_caching_and_sniffing(response: Response) -> impl IntoResponse {
    let headers = [
        (CACHE_CONTROL, "no-store"),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    (headers, response)
}

/// The pool that the path names.
struct Named(Arc<dyn AnyPool>);

impl FromRequestParts<Registry> for Named {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, registry: &Registry) -> Result<Self, Refusal> {
        // The application's prefix may have parameters of its own, which come first.
        let Path(parameters) = Path::<Vec<String>>::from_request_parts(parts, registry)
            .await
            .map_err(|rejection| Refusal::new(rejection.status(), rejection.body_text()))?;
        let pool = registry.find(parameters.last().map_or("", String::as_str));
        pool.map(Self)
            .map_err(|unknown| Refusal::new(StatusCode::NOT_FOUND, unknown))
    }
}
