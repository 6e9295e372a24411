//! Writes the answer to a transaction.

use std::io::Write;

use axum::body::Body;
use axum::http::{HeaderName, HeaderValue};
use axum::response::Response;
use tidelog_formats::Spelling;

use super::reply::{self, CHUNK_BYTES};
use crate::api::ApiError;
use tidelog_database::{Committed, Delta, Scope, warnings};

/// A side of a relation's change with more rows than this is listed in no order.
const SORTED: usize = 10_000;

/// Puts the warnings about a transaction in its receipt, or in its refusal.
pub(super) fn warned(
    answer: Result<Committed, ApiError>,
    warnings: Vec<String>,
) -> Result<Committed, ApiError> {
    match answer {
        Ok(mut committed) => {
            let found = std::mem::take(&mut committed.receipt.warnings);
            committed.receipt.warnings = warnings::bounded(warnings.into_iter().chain(found));
            Ok(committed)
        }
        Err(error) => Err(error.with_warnings(warnings)),
    }
}

/// The receipt as JSON, without its closing brace.
pub(super) fn open_receipt(committed: &Committed) -> Vec<u8> {
    let mut out = Vec::with_capacity(64);
    let (version, inserted, retracted) =
        (committed.version, committed.inserted, committed.retracted);
    let _ = write!(out, r#"{{"version":{version},"inserted":{inserted},"retracted":{retracted}"#);
    if committed.duplicate {
        out.extend_from_slice(br#","duplicate":true"#);
    }
    warnings::write_member(&mut out, &committed.warnings);
    out
}

/// The receipt as a line, with what `scope` may see of a dry run's changes or a commit's inverse, and then `trailer`.
pub(super) fn receipt(
    mut committed: Committed,
    scope: &Scope,
    content_type: &'static str,
    trailer: Vec<u8>,
) -> Response {
    for deltas in [&mut committed.preview, &mut committed.stored].into_iter().flatten() {
        deltas.retain(|delta| scope.reads(&delta.heading.relation));
    }
    let mut head = open_receipt(&committed);
    let timing = format!("engine;dur={:.4}", committed.engine_time.as_secs_f64() * 1e3);
    let body = match (committed.preview, committed.stored) {
        (Some(deltas), _) => {
            head.extend_from_slice(br#","changes":["#);
            list_changes(head, &deltas, trailer)
        }
        (None, Some(mut deltas)) => {
            head.extend_from_slice(br#","inverse":["#);
            for delta in &mut deltas {
                std::mem::swap(&mut delta.inserted, &mut delta.retracted);
            }
            list_changes(head, &deltas, trailer)
        }
        (None, None) => [head, b"}\n".to_vec(), trailer].concat().into(),
    };
    let mut response = reply::typed(content_type, body);
    if let Some(timing) = HeaderValue::try_from(timing).ok().filter(|_| scope.reads_all()) {
        response.headers_mut().insert(HeaderName::from_static("server-timing"), timing);
    }
    response
}

/// Fills the array that `head` ends by opening, and closes the receipt.
fn list_changes(head: Vec<u8>, deltas: &[Delta], trailer: Vec<u8>) -> Body {
    let sides = deltas.iter().flat_map(|delta| {
        delta.sides().map(|(op, rows)| (op, delta.heading.relation.clone(), rows.clone()))
    });
    let mut changes = sides.collect::<Vec<_>>().into_iter().flat_map(|(op, relation, rows)| {
        let rows = if rows.len() <= SORTED { rows.sorted() } else { rows };
        (0..rows.len()).map(move |index| (op, relation.clone(), rows.get(index)))
    });
    let mut separator: &[u8] = b"";
    reply::streamed(head, move |out| {
        while out.len() < CHUNK_BYTES {
            let Some((op, relation, row)) = changes.next() else {
                out.extend(b"]}\n".iter().chain(&trailer));
                return false;
            };
            out.extend_from_slice(std::mem::replace(&mut separator, b","));
            Spelling::Json.write_change(out, op, &relation, &row);
            out.pop();
        }
        true
    })
}
