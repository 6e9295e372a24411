//! `/v1/clock`: the time that `now()` gives, and a manual clock's next one.

use std::sync::Arc;

use axum::Json;
use axum::body::Body;
use axum::extract::State;

use super::body::{Bodies, NoParams, Params};
use crate::api::{ApiError, ClockReading, ClockRequest};
use tidelog_database::{Reads, Tick, Writes};

pub(super) async fn read(
    State(reads): State<Arc<Reads>>,
    _: Params<NoParams>,
) -> Result<Json<ClockReading>, ApiError> {
    reads.clock().await.map(Json)
}

pub(super) async fn set(
    State(writes): State<Arc<Writes>>,
    State(bodies): State<Bodies>,
    _: Params<NoParams>,
    body: Body,
) -> Result<Json<ClockReading>, ApiError> {
    let ClockRequest { now } = bodies.json(body).await?;
    writes.state().ready().await?;
    writes.tick(Tick::To(now)).await.map(Json)
}
