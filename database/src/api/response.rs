//! An error as axum's response. Only the crate that has the type can implement the trait for it.

use axum::Json;
use axum::http::header::{RETRY_AFTER, WWW_AUTHENTICATE};
use axum::http::{HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};

use super::{ApiError, Code, ErrorBody};

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let status = StatusCode::from_u16(self.code.status()).unwrap_or_default();
        let header = match self.code {
            Code::Unauthorized => Some((WWW_AUTHENTICATE, "Bearer")),
            Code::TooMany | Code::Unavailable | Code::ShuttingDown => Some((RETRY_AFTER, "1")),
            _ => None,
        };
        let mut response = (status, Json(ErrorBody { error: self.clone() })).into_response();
        // For the server to redact.
        response.extensions_mut().insert(self);
        response
            .headers_mut()
            .extend(header.map(|(name, text)| (name, HeaderValue::from_static(text))));
        response
    }
}
