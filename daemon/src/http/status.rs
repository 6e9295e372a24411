//! `/v1/status`, `/healthz` and `/readyz`.

use std::sync::Arc;

use axum::extract::State;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use serde::Deserialize;
use serde_json::json;
use tidelog_dataflow::{Profile, RuleFailure};
use tidelog_lang::analysis::Graph;
use tidelog_lang::{Program, Span};

use super::body::Params;
use crate::api::*;
use crate::catalog::Catalog;
use crate::shared::{Shared, blocking};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct StatusParams {
    #[serde(default)]
    rules: bool,
}

/// The engine's part of the status, at one version.
pub(super) struct Census {
    pub(super) catalog: Arc<Catalog>,
    /// For each named relation.
    pub(super) rows: Vec<u64>,
    pub(super) failures: Vec<RuleFailure>,
    profile: Option<Profile>,
}

/// Does not wait out a start or a rebuild: its caller wants to hear of those.
pub(super) async fn census(shared: &Shared, with_profile: bool) -> Result<(u64, Census), ApiError> {
    if shared.current()?.is_none() {
        return Err(ApiError::new(Code::Unavailable, shared.condition().1.unwrap_or_default()));
    }
    let counted = shared.read(move |live, reader| {
        Ok(Census {
            catalog: live.catalog.clone(),
            rows: live.catalog.named().map(|id| reader.count(&live.views, id)).collect(),
            failures: reader.failures(&live.views)?,
            profile: with_profile.then(|| reader.profile(&live.views)).transpose()?,
        })
    });
    counted.await
}

pub(super) async fn status(
    State(shared): State<Arc<Shared>>,
    Extension(access): Extension<Access>,
    Params(params): Params<StatusParams>,
) -> Result<Json<Status>, ApiError> {
    let (version, census) = census(&shared, params.rules).await?;
    blocking(move || Json(describe(&shared, access, version, census))).await
}

fn describe(shared: &Shared, access: Access, version: u64, census: Census) -> Status {
    let (program, metrics, (state, problem)) =
        (&*census.catalog.program, &shared.metrics, shared.condition());
    let ([p50_ms, p99_ms], [engine_p50_ms, engine_p99_ms]) =
        (metrics.commit.percentiles(), metrics.engine.percentiles());
    let (count, refused) = (metrics.committed.get(), metrics.refused.get());
    let failure = |it: RuleFailure| {
        let (rule, file, line) = place(program, it.rule);
        FailureStatus { rule, file, line, count: it.count, messages: it.messages }
    };
    let cores = || std::thread::available_parallelism().map_or(1, usize::from);
    Status {
        version,
        state,
        problem,
        release: env!("CARGO_PKG_VERSION").into(),
        uptime_seconds: shared.started.elapsed().as_secs_f64(),
        workers: if shared.engine.workers == 0 { cores() } else { shared.engine.workers },
        processes: shared.engine.cluster.as_ref().map_or(1, |cluster| cluster.hosts.len()),
        dialect: program.dialect.to_string(),
        access,
        horizon: shared.store.oldest(),
        subscribers: shared.hub.subscribers(),
        memory_bytes: resident_bytes(),
        disk_bytes: shared.store.stats().disk_bytes,
        relations: relations(&census.catalog, &census.rows),
        failures: census.failures.into_iter().map(failure).collect(),
        sources: shared.sources.lock().values().cloned().collect(),
        commits: CommitStatus { count, refused, p50_ms, p99_ms, engine_p50_ms, engine_p99_ms },
        profile: census.profile.map(|it| profile(program, it)),
    }
}

fn relations(catalog: &Catalog, rows: &[u64]) -> Vec<RelationStatus> {
    let (program, nodes) = (&catalog.program, Graph::new(&catalog.program).nodes());
    let describe = |(id, &rows): (usize, &u64)| {
        let (relation, node) = (&program.relations[id], &nodes[id]);
        let columns = relation.columns.iter().map(|column| ColumnStatus {
            name: column.name.clone(),
            kind: program.type_name(column.kind).to_string(),
        });
        let reads = node.reads.iter().map(|(&read, &negative)| Dependency {
            relation: catalog.names[read].to_string(),
            negative,
        });
        RelationStatus {
            name: relation.name.clone(),
            arity: relation.arity(),
            kind: if catalog.is_base(id) { Kind::Base } else { Kind::View },
            rows,
            columns: columns.collect(),
            output: catalog.is_output(id),
            stratum: node.layer,
            recursive: node.is_recursive,
            reads: reads.collect(),
        }
    };
    catalog.named().zip(rows).map(describe).collect()
}

/// The costliest come first.
fn profile(program: &Program, mut profile: Profile) -> ProfileStatus {
    profile.rules.sort_by_key(|it| std::cmp::Reverse(it.time));
    profile.indexes.sort_by_key(|it| std::cmp::Reverse(it.bytes));
    let rules = profile.rules.into_iter().map(|it| {
        let ((rule, file, line), seconds) = (place(program, it.rule), it.time.as_secs_f64());
        RuleStatus { rule, file, line, head: it.head, seconds, rows: it.rows, bytes: it.bytes }
    });
    let indexes = profile.indexes.into_iter().map(|it| {
        let seconds = it.time.as_secs_f64();
        IndexStatus { relation: it.relation, key: it.key, seconds, rows: it.rows, bytes: it.bytes }
    });
    ProfileStatus {
        rules: rules.collect(),
        indexes: indexes.collect(),
        dictionary_entries: profile.dictionary_entries,
        dictionary_bytes: profile.dictionary_bytes,
    }
}

/// A rule's text, file and line.
fn place(program: &Program, rule: Span) -> (String, String, usize) {
    let (file, line, _) = program.sources.locate(rule);
    (program.sources.text(rule).into(), file.into(), line)
}

pub(super) fn resident_bytes() -> u64 {
    memory_stats::memory_stats().map_or(0, |it| it.physical_mem as u64)
}

pub(super) async fn health(State(shared): State<Arc<Shared>>) -> Response {
    probe(&shared, &[Condition::Ok])
}

pub(super) async fn readiness(State(shared): State<Arc<Shared>>) -> Response {
    probe(&shared, &[Condition::Ok, Condition::ReadOnly])
}

/// Needs no token, so it names the condition and leaves its cause to the status and the log.
fn probe(shared: &Shared, good: &[Condition]) -> Response {
    let (state, _) = shared.condition();
    let mut body = json!({ "state": state, "version": shared.durable() });
    let (code, message) = match state {
        _ if good.contains(&state) => return Json(body).into_response(),
        Condition::ReadOnly => (Code::ReadOnly, "the store failed, so writes are refused"),
        Condition::Stopping => (Code::ShuttingDown, "the daemon is stopping"),
        _ => (Code::Unavailable, "the views are not current; /v1/status says why"),
    };
    body["error"] = json!(ApiError::new(code, message));
    (StatusCode::SERVICE_UNAVAILABLE, Json(body)).into_response()
}
