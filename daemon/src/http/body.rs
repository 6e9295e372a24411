//! Reads query strings and bodies, within the limits, with the API's own errors.

use std::time::Duration;

use axum::body::{Body, BodyDataStream, HttpBody};
use axum::extract::{FromRequestParts, Query};
use axum::http::request::Parts;
use bytes::Bytes;
use futures_util::StreamExt;
use serde::de::DeserializeOwned;
use tokio::sync::OwnedSemaphorePermit;

use crate::api::{ApiError, Code};
use crate::shared::{Shared, blocking};

/// How long the rest of a refused body is read, for clients that read only once they have sent it.
const DISCARD_TIME: Duration = Duration::from_secs(60);
/// How long a body that is read whole may pause.
const STALL: Duration = Duration::from_secs(60);
/// A longer body waits its turn, and is parsed off the threads that serve requests.
pub(super) const LONG_BODY: usize = 256 << 10;

/// A query string. Unknown names should be refused: a misspelt `dry_run` must not write.
pub(crate) struct Params<T>(pub(crate) T);

impl<T: DeserializeOwned, S: Sync> FromRequestParts<S> for Params<T> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, ApiError> {
        Query::try_from_uri(&parts.uri).map(|Query(it)| Self(it)).map_err(|error| {
            let text = error.body_text();
            bad_parameter(text.split_once(": ").map_or(&*text, |(_, cause)| cause))
        })
    }
}

#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct NoParams {}

pub(super) fn bad_parameter(cause: impl std::fmt::Display) -> ApiError {
    ApiError::new(Code::BadRequest, format!("in the query string: {cause}"))
}

/// A body in pieces. What is left of it when this is dropped is discarded.
pub(super) struct Chunks(Option<BodyDataStream>);

impl Chunks {
    pub(super) fn new(body: Body) -> Self {
        Self(Some(body.into_data_stream()))
    }

    pub(super) async fn next(&mut self) -> Result<Option<Bytes>, ApiError> {
        let Some(stream) = &mut self.0 else { return Ok(None) };
        let next = stream.next().await.transpose();
        if !matches!(next, Ok(Some(_))) {
            self.0 = None;
        }
        next.map_err(|error| {
            ApiError::new(Code::BadRequest, format!("the body is cut short: {error}"))
        })
    }
}

impl Drop for Chunks {
    fn drop(&mut self) {
        let Some(mut stream) = self.0.take().filter(|stream| !stream.is_end_stream()) else {
            return;
        };
        let discard = async move { while let Some(Ok(_)) = stream.next().await {} };
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            runtime.spawn(async { tokio::time::timeout(DISCARD_TIME, discard).await });
        }
    }
}

/// A long body comes with its turn: keep that for as long as what is made of the body takes memory.
pub(super) async fn whole(
    shared: &Shared,
    body: Body,
) -> Result<(Vec<u8>, Option<OwnedSemaphorePermit>), ApiError> {
    let most = shared.limits.body;
    let too_large = || {
        ApiError::new(
            Code::TooLarge,
            format!("the body is over {most} bytes; --max-body allows more"),
        )
    };
    let promised = body.size_hint().lower();
    let (mut chunks, mut bytes, mut turn) = (Chunks::new(body), Vec::new(), None);
    if promised > most as u64 {
        return Err(too_large());
    }
    let stalled = |_| ApiError::new(Code::BadRequest, format!("the body stalled for {STALL:?}"));
    while let Some(chunk) = tokio::time::timeout(STALL, chunks.next()).await.map_err(stalled)?? {
        if bytes.len() + chunk.len() > most {
            return Err(too_large());
        }
        bytes.extend_from_slice(&chunk);
        if bytes.len() >= LONG_BODY && turn.is_none() {
            turn = shared.long_bodies.clone().acquire_owned().await.ok();
        }
    }
    Ok((bytes, turn))
}

pub(super) fn parse<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, ApiError> {
    let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
    // serde would take an array for a struct, field by field.
    if bytes.trim_ascii_start().first() != Some(&b'{') {
        return Err(ApiError::new(Code::BadRequest, "the body must be a JSON object"));
    }
    tidelog_formats::from_json(bytes).map_err(|error| invalid_json(&error).within("in the body"))
}

pub(super) fn invalid_json(error: &serde_json::Error) -> ApiError {
    let mut text = error.to_string();
    let code =
        if text.starts_with("the value is too large") { Code::TooLarge } else { Code::BadRequest };
    // serde quotes a string of the wrong type in full.
    if text.len() > 500 {
        text.replace_range(
            text.floor_char_boundary(200)..text.floor_char_boundary(text.len() - 200),
            "...",
        );
    }
    ApiError::new(code, text)
}

pub(super) async fn json<T: DeserializeOwned + Send + 'static>(
    shared: &Shared,
    body: Body,
) -> Result<T, ApiError> {
    let (bytes, _turn) = whole(shared, body).await?;
    if bytes.len() < LONG_BODY { parse(&bytes) } else { blocking(move || parse(&bytes)).await? }
}
