//! `POST /v1/changes`: applies a change log as it arrives.
//!
//! One task reads and submits without waiting for answers, so that transactions share syncs.
//! Another collects the answers. They are buffered, because many clients read nothing until they
//! have sent everything.

use std::convert::Infallible;
use std::sync::Arc;

use axum::body::Body;
use axum::extract::State;
use axum::response::Response;
use futures_util::{StreamExt, stream};
use serde::Deserialize;
use tidelog_formats::{Entry, LogReader};
use tokio::sync::mpsc;

use super::body::{Chunks, Params};
use super::receipt::{open_receipt, receipt, warned};
use super::reply;
use crate::api::{ApiError, ChangesLine, Code, Op};
use crate::commit::{Chain, Draft, Edit, Pending, Transaction, WriteWarnings};
use crate::shared::{Shared, shutting_down};
use crate::warnings::bounded;

/// How many of one log's transactions may await their answer.
const IN_FLIGHT: usize = 512;
/// How many answers may wait for the client to read them.
const UNREAD: usize = 1 << 20;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct ChangesParams {
    #[serde(default)]
    dry_run: bool,
    if_version: Option<u64>,
    id: Option<String>,
    /// For a log that is sent in parts: the lines, and the transactions, before this part.
    #[serde(default)]
    skipped_lines: u64,
    #[serde(default)]
    skipped_transactions: u64,
}

/// The transactions of a log.
struct Log {
    shared: Arc<Shared>,
    chunks: Chunks,
    reader: LogReader,
    draft: Draft,
    warnings: WriteWarnings,
    skipped_lines: u64,
    is_read: bool,
    is_done: bool,
}

/// One transaction of a log.
struct Part {
    changes: Vec<Edit>,
    warnings: Vec<String>,
    /// The line that ends it.
    line: u64,
}

enum Step {
    Submitted { pending: Pending, warnings: Vec<String>, line: u64 },
    Unfinished(u64),
}

pub(super) async fn changes(
    State(shared): State<Arc<Shared>>,
    Params(params): Params<ChangesParams>,
    body: Body,
) -> Result<Response, ApiError> {
    let (chunks, draft) = (Chunks::new(body), Draft::new(shared.clone()));
    let log = Log {
        shared: shared.clone(),
        chunks,
        reader: LogReader::new(),
        draft,
        warnings: WriteWarnings::default(),
        skipped_lines: params.skipped_lines,
        is_read: false,
        is_done: false,
    };
    shared.session().await?;
    if params.dry_run {
        return dry_run(&shared, log, params.if_version).await;
    }
    let (submitted, mut steps) = mpsc::channel(IN_FLIGHT);
    tokio::spawn(async move {
        let ended = tokio::select! {
            biased;
            () = submitted.closed() => return,
            () = shared.stopping() => Err(shutting_down()),
            ended = submit_all(&shared, log, params, &submitted) => ended,
        };
        if let Err(error) = ended {
            let _ = submitted.send(Err(error)).await;
        }
    });
    let first = match steps.recv().await {
        Some(step) => answer(step).await?,
        None => Vec::new(),
    };
    let (answered, lines) = mpsc::channel(UNREAD);
    tokio::spawn(async move {
        while let Some(step) = steps.recv().await {
            let line = answer(step).await;
            let is_last = line.is_err();
            let line = line.unwrap_or_else(|error| json_line(&ChangesLine::Refused { error }));
            if answered.send(line).await.is_err() || is_last {
                break;
            }
        }
    });
    let rest = stream::unfold(lines, async |mut lines| {
        let mut ready = Vec::new();
        (lines.recv_many(&mut ready, 1024).await > 0).then(|| (ready.concat(), lines))
    });
    let body = Body::from_stream(stream::iter([first]).chain(rest).map(Ok::<_, Infallible>));
    Ok(reply::typed(reply::JSON_LINES, body))
}

async fn submit_all(
    shared: &Shared,
    mut log: Log,
    params: ChangesParams,
    submitted: &mpsc::Sender<Result<Step, ApiError>>,
) -> Result<(), ApiError> {
    let (chain, mut number) = (Chain::from_version(params.if_version), params.skipped_transactions);
    while let Some(Part { changes, warnings, line }) = log.next().await? {
        number = number.wrapping_add(1);
        let id = params.id.as_ref().map(|prefix| format!("{prefix}/{number}"));
        let transaction = Transaction { changes, id, ..Transaction::default() };
        let Ok(slot) = submitted.reserve().await else { return Ok(()) };
        let pending = shared.submit(transaction, Some(chain.clone())).await;
        slot.send(Ok(Step::Submitted { pending, warnings, line }));
    }
    if let Some(count) = log.unfinished() {
        let _ = submitted.send(Ok(Step::Unfinished(count))).await;
    }
    Ok(())
}

async fn answer(step: Result<Step, ApiError>) -> Result<Vec<u8>, ApiError> {
    match step? {
        Step::Submitted { pending, warnings, line } => {
            let committed = warned(pending.await, warnings).map_err(|error| error.at_line(line))?;
            let mut text = open_receipt(&committed);
            text.extend_from_slice(b"}\n");
            Ok(text)
        }
        Step::Unfinished(unfinished) => Ok(json_line(&ChangesLine::Unfinished { unfinished })),
    }
}

/// Tries the whole log as one transaction, since each part depends on those before it.
async fn dry_run(
    shared: &Arc<Shared>,
    mut log: Log,
    if_version: Option<u64>,
) -> Result<Response, ApiError> {
    let (mut whole, mut warnings) = (Draft::new(shared.clone()), Vec::new());
    while let Some(part) = log.next().await? {
        part.changes.into_iter().try_for_each(|edit| whole.push(edit))?;
        if !part.warnings.is_empty() {
            warnings = bounded(warnings.into_iter().chain(part.warnings));
        }
    }
    let transaction =
        Transaction { changes: whole.take(), if_version, dry_run: true, ..Transaction::default() };
    let committed = warned(shared.submit(transaction, None).await.await, warnings)?;
    let trailer =
        log.unfinished().map(|unfinished| json_line(&ChangesLine::Unfinished { unfinished }));
    Ok(receipt(committed, reply::JSON_LINES, trailer.unwrap_or_default()))
}

fn json_line(line: &ChangesLine) -> Vec<u8> {
    let mut text = serde_json::to_vec(line).unwrap_or_default();
    text.push(b'\n');
    text
}

impl Log {
    async fn next(&mut self) -> Result<Option<Part>, ApiError> {
        while !self.is_done {
            let entry =
                self.reader.next_entry().map_err(|it| unreadable(it, self.skipped_lines))?;
            let line = self.reader.position().line.saturating_add(self.skipped_lines);
            if let Some(fact) = self.reader.doubtful_fact() {
                self.warnings.check_fact(&self.shared, fact, Some(format_args!("line {line}")));
            }
            let added = match entry {
                Some(Entry::Change { op, relation, row }) => self.draft.change(op, &relation, row),
                Some(Entry::RetractMatching(pattern)) => self.draft.spelled(Op::Retract, &pattern),
                Some(Entry::Commit { .. }) => return Ok(Some(self.take(line))),
                Some(Entry::Begin { .. } | Entry::Heartbeat { .. }) => Ok(()),
                Some(Entry::Error { message, .. }) => Err(ApiError::new(
                    Code::BadRequest,
                    format!("the log ends in an error: {message:?}"),
                )),
                None if self.is_read => {
                    self.is_done = true;
                    return Ok((!self.reader.is_framed()).then(|| self.take(line)));
                }
                None => self.read().await,
            };
            if let Err(error) = added {
                return Err(error
                    .at_line(line)
                    .with_warnings(self.warnings.take(&self.shared, &[])));
            }
        }
        Ok(None)
    }

    fn take(&mut self, line: u64) -> Part {
        let changes = self.draft.take();
        Part { warnings: self.warnings.take(&self.shared, &changes), changes, line }
    }

    async fn read(&mut self) -> Result<(), ApiError> {
        tokio::task::yield_now().await;
        match self.chunks.next().await? {
            Some(chunk) => self.reader.push(&chunk),
            None => {
                self.reader.finish();
                self.is_read = true;
            }
        }
        Ok(())
    }

    /// How many changes the log left after its last commit.
    fn unfinished(&self) -> Option<u64> {
        Some(self.reader.unfinished()).filter(|&count| count > 0 && self.reader.is_framed())
    }
}

fn unreadable(mut error: tidelog_formats::Error, skipped_lines: u64) -> ApiError {
    if error.line > 0 {
        error.line = error.line.saturating_add(skipped_lines);
    }
    let code = if error.too_large { Code::TooLarge } else { Code::BadRequest };
    let mut refusal = ApiError::new(code, error.to_string());
    refusal.line = Some(error.line).filter(|&line| line > 0);
    refusal
}
