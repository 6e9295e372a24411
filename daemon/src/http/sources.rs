//! The routes that feed and forget sources.

use std::sync::Arc;

use axum::Json;
use axum::body::Body;
use axum::extract::State;
use axum::http::StatusCode;
use serde::Deserialize;

use super::body::{self, Params};
use crate::api::{ApiError, Pushed};
use crate::shared::{Shared, blocking};
use crate::sources;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct PushParams {
    source: Option<String>,
    #[serde(default)]
    skipped_lines: u64,
}

pub(super) async fn debezium(
    State(shared): State<Arc<Shared>>,
    Params(PushParams { source, skipped_lines }): Params<PushParams>,
    body: Body,
) -> Result<Json<Pushed>, ApiError> {
    let (lines, _turn) = body::whole(&shared, body).await?;
    let skipped_lines = skipped_lines.min(i64::MAX as u64);
    blocking(move || sources::push(&shared, source.as_deref(), skipped_lines, &lines))
        .await?
        .map(Json)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct ForgetParams {
    name: String,
}

pub(super) async fn forget(
    State(shared): State<Arc<Shared>>,
    Params(ForgetParams { name }): Params<ForgetParams>,
) -> Result<StatusCode, ApiError> {
    blocking(move || sources::forget(&shared, &name)).await??;
    Ok(StatusCode::NO_CONTENT)
}
