//! `POST /v1/transactions` and `/v1/load`: one transaction, and its receipt.

use std::io::Write;
use std::sync::Arc;

use axum::body::Body;
use axum::extract::State;
use axum::http::{HeaderName, HeaderValue};
use axum::response::Response;
use serde::Deserialize;
use tidelog_dataflow::Filter;
use tidelog_formats::{JsonRow, MAX_LINE_BYTES, Spelling, from_json};
use tidelog_lang::Row;

use super::body::{self, Chunks, LONG_BODY, NoParams, Params};
use super::reply::{self, CHUNK_BYTES};
use crate::api::{ApiError, Change, Code, Op, TransactionRequest};
use crate::commit::{Committed, Draft, Edit, Transaction};
use crate::shared::{Shared, blocking};

pub(super) async fn transaction(
    State(shared): State<Arc<Shared>>,
    _: Params<NoParams>,
    body: Body,
) -> Result<Response, ApiError> {
    let (bytes, turn) = body::whole(&shared, body).await?;
    shared.session().await?;
    let (draft, is_long) = (Draft::new(shared.clone()), bytes.len() >= LONG_BODY);
    let read = move || read_transaction(draft, body::parse(&bytes)?);
    let transaction = if is_long { blocking(read).await? } else { read() };
    let transaction = transaction.inspect_err(|_| shared.metrics.refused.add(1))?;
    let pending = shared.submit(transaction, None).await;
    drop(turn);
    Ok(receipt(pending.await?, reply::JSON, Vec::new()))
}

fn read_transaction(
    mut draft: Draft,
    request: TransactionRequest,
) -> Result<Transaction, ApiError> {
    let TransactionRequest { changes, id, if_version, dry_run } = request;
    let is_one = changes.len() == 1;
    for (number, change) in (1..).zip(changes) {
        let added = match change {
            Change { op, relation: Some(relation), row: Some(row), fact: None } => {
                draft.change(op, &relation, row.0)
            }
            Change { op, relation: None, row: None, fact: Some(text) } => draft.spelled(op, &text),
            _ => Err(ApiError::new(
                Code::BadRequest,
                r#"a change needs "relation" and "row", or else "fact""#,
            )),
        };
        added.map_err(|error| {
            if is_one { error } else { error.within(format_args!("change {number}")) }
        })?;
    }
    Ok(Transaction { changes: draft.take(), id, if_version, dry_run, source: None })
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct LoadParams {
    relation: String,
    #[serde(default)]
    replace: bool,
    #[serde(default)]
    dry_run: bool,
    if_version: Option<u64>,
    id: Option<String>,
}

pub(super) async fn load(
    State(shared): State<Arc<Shared>>,
    Params(LoadParams { relation, replace, dry_run, if_version, id }): Params<LoadParams>,
    body: Body,
) -> Result<Response, ApiError> {
    let (mut chunks, mut draft) = (Chunks::new(body), Draft::new(shared.clone()));
    shared.session().await?;
    shared.catalog().base(&relation)?;
    if replace {
        draft.push(Edit::RetractMatching(relation.clone(), Filter::default()))?;
    }
    let (mut unread, mut number, mut is_whole) = (Vec::new(), 0, false);
    while !is_whole {
        let chunk = chunks.next().await?;
        is_whole = chunk.is_none();
        let chunk = chunk.unwrap_or_else(|| "\n".into());
        let end = chunk.iter().rposition(|&byte| byte == b'\n').map(|end| unread.len() + end);
        unread.extend_from_slice(&chunk);
        for line in end.iter().flat_map(|&end| unread[..end].split(|&byte| byte == b'\n')) {
            number += 1;
            let added = read_row(line)
                .and_then(|row| row.map_or(Ok(()), |row| draft.change(Op::Insert, &relation, row)));
            added.map_err(|error| error.at_line(number))?;
        }
        unread.drain(..end.map_or(0, |end| end + 1));
        if unread.len() > MAX_LINE_BYTES {
            let message = format!("the line is longer than {} MB", MAX_LINE_BYTES >> 20);
            return Err(ApiError::new(Code::TooLarge, message).at_line(number + 1));
        }
        tokio::task::yield_now().await;
    }
    let transaction = Transaction { changes: draft.take(), id, if_version, dry_run, source: None };
    let committed = shared.submit(transaction, None).await.await?;
    Ok(receipt(committed, reply::JSON, Vec::new()))
}

/// `None` for a blank line.
fn read_row(line: &[u8]) -> Result<Option<Row>, ApiError> {
    let line = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line).trim_ascii();
    let row = (!line.is_empty()).then(|| from_json::<JsonRow>(line)).transpose();
    row.map(|row| row.map(|JsonRow(row)| row)).map_err(|error| {
        let mut error = body::invalid_json(&error);
        error.message = error.message.replace(" at line 1 column ", " at column ");
        error
    })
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
    out
}

/// The receipt as a line, with a dry run's changes, and then `trailer`.
pub(super) fn receipt(
    committed: Committed,
    content_type: &'static str,
    trailer: Vec<u8>,
) -> Response {
    let mut head = open_receipt(&committed);
    let timing = format!("engine;dur={:.4}", committed.engine_time.as_secs_f64() * 1e3);
    let body = match committed.preview {
        None => [head, b"}\n".to_vec(), trailer].concat().into(),
        Some(entries) => {
            head.extend_from_slice(br#","changes":["#);
            let sides = entries.iter().flat_map(|entry| {
                entry.sides().map(|(op, rows)| (op, entry.heading.relation.clone(), rows.clone()))
            });
            let mut changes =
                sides.collect::<Vec<_>>().into_iter().flat_map(|(op, relation, rows)| {
                    let rows = if rows.len() <= 10_000 { rows.sorted() } else { rows };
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
    };
    let mut response = reply::typed(content_type, body);
    if let Ok(timing) = HeaderValue::try_from(timing) {
        response.headers_mut().insert(HeaderName::from_static("server-timing"), timing);
    }
    response
}
