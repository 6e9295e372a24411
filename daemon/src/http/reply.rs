//! Builds responses that are written as fast as the client reads them.

use std::convert::Infallible;

use axum::body::Body;
use axum::http::HeaderValue;
use axum::http::header::CONTENT_TYPE;
use axum::response::Response;
use futures_util::{StreamExt, stream};

pub(super) const JSON: &str = "application/json";
pub(super) const JSON_LINES: &str = "application/x-ndjson";
/// A piece of a streamed body is sent once it is this long.
pub(super) const CHUNK_BYTES: usize = 64 << 10;

pub(super) fn typed(content_type: &'static str, body: Body) -> Response {
    let mut response = Response::new(body);
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}

/// A body that starts with `first`. Each call of `fill` adds to it, and says whether there is more.
pub(super) fn streamed(
    mut first: Vec<u8>,
    mut fill: impl FnMut(&mut Vec<u8>) -> bool + Send + 'static,
) -> Body {
    if !fill(&mut first) {
        return first.into();
    }
    let rest = stream::unfold(Some(fill), async |fill| {
        // A client that keeps up would otherwise keep the thread from other requests.
        tokio::task::yield_now().await;
        let (mut fill, mut chunk) = (fill?, Vec::with_capacity(CHUNK_BYTES + 1024));
        let more = fill(&mut chunk);
        Some((chunk, more.then_some(fill)))
    });
    Body::from_stream(stream::iter([first]).chain(rest).map(Ok::<_, Infallible>))
}
