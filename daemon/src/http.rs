//! The HTTP API's routes. `access` says which token each needs.

mod access;
mod backup;
mod body;
mod changes;
mod console;
mod metrics;
mod program;
mod read;
mod receipt;
mod reply;
mod server;
mod sources;
mod status;
mod why;
mod write;

use std::sync::Arc;

use axum::Router;
use axum::http::header::CONTENT_TYPE;
use axum::routing::{delete, get, post};

pub(crate) use access::Guard;
pub(crate) use server::{Server, tls_acceptor};

use crate::api::{ApiError, Code};
use crate::shared::Shared;

fn router(shared: Arc<Shared>) -> Router {
    let description = async || ([(CONTENT_TYPE, reply::JSON)], include_str!("http/openapi.json"));
    Router::new()
        .route("/v1/transactions", post(write::transaction))
        .route("/v1/changes", post(changes::changes))
        .route("/v1/load", post(write::load))
        .route("/v1/query", get(read::query).post(read::posted_query))
        .route("/v1/subscribe", get(read::subscribe).post(read::posted_subscribe))
        .route("/v1/program", get(program::text).put(program::install))
        .route("/v1/debezium", post(sources::debezium))
        .route("/v1/sources", delete(sources::forget))
        .route("/v1/backup", get(backup::backup))
        .route("/v1/why", get(why::why))
        .route("/v1/why-not", get(why::why_not))
        .route("/v1/status", get(status::status))
        .route("/v1/openapi.json", get(description))
        .route("/metrics", get(metrics::metrics))
        .route("/healthz", get(status::health))
        .route("/readyz", get(status::readiness))
        .merge(console::routes())
        .fallback(async || {
            ApiError::new(Code::NotFound, "no such route; /v1/openapi.json lists them")
        })
        .method_not_allowed_fallback(async || {
            ApiError::new(Code::MethodNotAllowed, "the route does not take this method")
        })
        .with_state(shared)
}
