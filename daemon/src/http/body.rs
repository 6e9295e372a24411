//! Reads query strings and bodies, within the limits, with the API's own errors.

use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, BodyDataStream, HttpBody};
use axum::extract::{FromRequestParts, Query};
use axum::http::request::Parts;
use bytes::Bytes;
use futures_util::StreamExt;
use serde::de::DeserializeOwned;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::api::{ApiError, Code};
use tidelog_database::{Limits, blocking};

/// How long the rest of a refused body is read, for clients that read only once they have sent it.
const DISCARD_TIME: Duration = Duration::from_secs(60);
/// How long a body that is read whole may pause.
const STALL: Duration = Duration::from_secs(60);
/// A longer body waits its turn, and this many have theirs at once.
const LONG_BODY: usize = 256 << 10;
const LONG_BODIES: usize = 8;
/// More bytes than this are parsed off the threads that serve requests.
const LONG_CHUNK: usize = 16 << 10;

#[derive(Clone)]
pub(super) struct Bodies {
    most: usize,
    stall_timeout: Duration,
    /// Turns to hold a long body, which bound the memory of writers that must wait.
    turns: Arc<Semaphore>,
}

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
pub(super) struct Chunks {
    stream: Option<BodyDataStream>,
    stall_timeout: Duration,
}

impl Chunks {
    /// `is_holding`: whether the caller keeps something that the wait must not keep for ever.
    pub(super) async fn next(&mut self, is_holding: bool) -> Result<Option<Bytes>, ApiError> {
        let (Some(stream), limit) = (&mut self.stream, self.stall_timeout) else { return Ok(None) };
        let stalled =
            |_| ApiError::new(Code::BadRequest, format!("the body stalled for {limit:?}"));
        let next = match is_holding {
            true => tokio::time::timeout(limit, stream.next()).await.map_err(stalled)?.transpose(),
            false => stream.next().await.transpose(),
        };
        if !matches!(next, Ok(Some(_))) {
            self.stream = None;
        }
        next.map_err(|error| {
            ApiError::new(Code::BadRequest, format!("the body is cut short: {error}"))
        })
    }
}

impl Drop for Chunks {
    fn drop(&mut self) {
        self.stream.take().into_iter().for_each(discard);
    }
}

pub(super) fn discard(mut stream: BodyDataStream) {
    if let (false, Ok(runtime)) = (stream.is_end_stream(), tokio::runtime::Handle::try_current()) {
        let discard = async move { while let Some(Ok(_)) = stream.next().await {} };
        runtime.spawn(async { tokio::time::timeout(DISCARD_TIME, discard).await });
    }
}

/// Runs `parse`, which is for `length` bytes, where it keeps no other request waiting.
pub(super) async fn parse_chunk<T: Send + 'static>(
    length: usize,
    parse: impl FnOnce() -> T + Send + 'static,
) -> Result<T, ApiError> {
    if length > LONG_CHUNK {
        return blocking(parse).await;
    }
    tokio::task::coop::consume_budget().await;
    Ok(parse())
}

impl Bodies {
    pub(super) fn new(limits: &Limits) -> Self {
        Self {
            most: limits.body,
            stall_timeout: limits.stall_timeout,
            turns: Arc::new(Semaphore::new(LONG_BODIES)),
        }
    }

    pub(super) fn chunks(&self, body: Body) -> Chunks {
        Chunks { stream: Some(body.into_data_stream()), stall_timeout: self.stall_timeout }
    }

    /// A long body comes with its turn: keep that for as long as what is made of the body takes memory.
    pub(super) async fn whole(
        &self,
        body: Body,
    ) -> Result<(Vec<u8>, Option<OwnedSemaphorePermit>), ApiError> {
        let most = self.most;
        let too_large = || {
            ApiError::new(
                Code::TooLarge,
                format!("the body is over {most} bytes; --max-body allows more"),
            )
        };
        let promised = body.size_hint().lower();
        let (mut chunks, mut bytes, mut turn) = (self.chunks(body), Vec::new(), None);
        chunks.stall_timeout = STALL.min(self.stall_timeout);
        if promised > most as u64 {
            return Err(too_large());
        }
        while let Some(chunk) = chunks.next(true).await? {
            if bytes.len() + chunk.len() > most {
                return Err(too_large());
            }
            bytes.extend_from_slice(&chunk);
            if bytes.len() >= LONG_BODY && turn.is_none() {
                turn = self.turns.clone().acquire_owned().await.ok();
            }
        }
        Ok((bytes, turn))
    }

    pub(super) async fn json<T: DeserializeOwned + Send + 'static>(
        &self,
        body: Body,
    ) -> Result<T, ApiError> {
        let (bytes, _turn) = self.whole(body).await?;
        parse_chunk(bytes.len(), move || parse(&bytes)).await?
    }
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
