//! The answer to a wrong request.

use axum::Json;
use axum::http::StatusCode;
use axum::http::header::WWW_AUTHENTICATE;
use axum::response::{IntoResponse, Response};
use serde_json::json;

use crate::ScaleError;

/// A 4xx status, with its reason as `{"error": ".."}`.
pub(super) struct Refusal {
    status: StatusCode,
    reason: String,
}

impl Refusal {
    pub fn new(status: StatusCode, reason: impl ToString) -> Self {
        let reason = reason.to_string();
        Self { status, reason }
    }

    /// For JSON that is well formed but asks for the impossible.
    pub fn unprocessable(reason: impl ToString) -> Self {
        Self::new(StatusCode::UNPROCESSABLE_ENTITY, reason)
    }
}

impl From<ScaleError> for Refusal {
    fn from(error: ScaleError) -> Self {
        match error {
            ScaleError::OutOfRange { .. }
            | ScaleError::OverBudget { .. }
            | ScaleError::InvalidLimits { .. } => Self::unprocessable(error),
            ScaleError::AcquireFaultMode | ScaleError::Closed => {
                Self::new(StatusCode::CONFLICT, error)
            }
        }
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let challenge =
            (self.status == StatusCode::UNAUTHORIZED).then_some([(WWW_AUTHENTICATE, "Bearer")]);
        let body = Json(json!({ "error": self.reason }));
        (self.status, challenge, body).into_response()
    }
}
