//! Evaluates an ad-hoc goal once, in a branch.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tidelog_dataflow::{Branch, Cancel, IndexRequest, Reader};

use super::answer::Answer;
use super::table::Table;
use crate::api::ApiError;
use crate::database::goal::Goal;
use crate::database::read::Reads;
use crate::database::state::{Live, Snapshot};

/// How often a goal starts again with one more index that later goals will share.
const INDEX_REQUESTS: usize = 8;

/// The answer at the latest version, and how long that took once its indexes were there.
pub(in crate::database) async fn evaluate(
    reads: &Reads,
    goal: &Goal,
    sort: bool,
) -> Result<(Answer, Duration), ApiError> {
    let mut requests = INDEX_REQUESTS;
    loop {
        let may_request = requests > 0 && reads.may_index(&reads.state.snapshot().await?.live);
        match reads.evaluate(None, attempt(goal, may_request, sort)).await? {
            (_, Ok(answered)) => return Ok(answered),
            (snapshot, Err(request)) => {
                let is_coming = reads.index(&snapshot, request).await?;
                requests = if is_coming { requests - 1 } else { 0 };
            }
        }
    }
}

/// The sorted answer at `snapshot`.
pub(in crate::database) async fn evaluate_at(
    reads: &Reads,
    goal: &Goal,
    snapshot: Arc<Snapshot>,
) -> Result<Answer, ApiError> {
    let (_, answered) = reads.evaluate(Some(snapshot), attempt(goal, false, true)).await?;
    Ok(answered.expect("it may request no index").0)
}

type Attempt = Result<(Answer, Duration), IndexRequest>;

fn attempt(
    goal: &Goal,
    may_request: bool,
    sort: bool,
) -> impl FnOnce(&Live, &Reader, &Cancel) -> Result<Attempt, ApiError> + use<> {
    let goal = goal.clone();
    move |live, reader, cancel| {
        let compiled = goal.compile(&live.catalog)?;
        let (program, started) = (compiled.rewritten(), Instant::now());
        let mut branch = Branch::new(reader, &[&live.views])?;
        let views = match branch.ask(&program, may_request, cancel)? {
            Ok(views) => views,
            Err(request) => return Ok(Err(request)),
        };
        let (rows, warnings) = compiled.read(reader, &views)?;
        let took = started.elapsed();
        drop((views, branch));
        let table = Table::new(if sort { rows.sorted() } else { rows });
        Ok(Ok((
            Answer { version: reader.version(), columns: compiled.columns(), table, warnings },
            took,
        )))
    }
}
