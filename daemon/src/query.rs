//! Answers queries. One atom is read straight from its relation; anything more is an ad-hoc goal.

mod atom;
mod goal;
pub(crate) mod past;
mod table;
mod warnings;

use std::sync::Arc;
use std::time::Duration;

use tidelog_lang::{may_have_warnings, parse_pattern};

pub(crate) use goal::{Ask, Goal, LiveGoal, SubscribedGoal};
pub(crate) use table::Table;

use crate::api::{ApiError, Code, QueryRequest};
use crate::read::CancelOnDrop;
use crate::selector;
use crate::shared::{Shared, blocking};
use crate::warnings::of_fact;

pub(crate) struct Answer {
    pub(crate) version: u64,
    pub(crate) columns: Vec<String>,
    pub(crate) table: Table,
    pub(crate) warnings: Vec<String>,
}

impl Answer {
    fn new(version: u64, columns: Vec<String>, table: Table) -> Self {
        Self { version, columns, table, warnings: Vec::new() }
    }
}

pub(crate) async fn answer(
    shared: &Arc<Shared>,
    request: &QueryRequest,
) -> Result<Answer, ApiError> {
    shared.metrics.queries.inc();
    let limit =
        request.timeout.map_or(Ok(shared.limits.query_timeout), |it| seconds("timeout", it))?;
    let rules = own_rules(request.rules.as_deref());
    let pattern = parse_pattern(&request.q).ok();
    let sort = request.sort.unwrap_or(true) && !request.count;
    let end = request.limit.map(|limit| limit.saturating_add(request.offset.unwrap_or(0)));
    let needed = if request.count { Some(0) } else { end };
    let work = async {
        let goal = match pattern {
            Some(pattern) if rules.is_none() && selector::is_flat(&pattern) => {
                let answer = atom::answer(shared, pattern, request.at, sort, needed).await;
                if !may_have_warnings(&request.q) {
                    return answer;
                }
                let warnings = of_fact(&shared.catalog().program, &request.q);
                return match answer {
                    Ok(answer) => Ok(Answer { warnings, ..answer }),
                    Err(error) => Err(error.with_warnings(warnings)),
                };
            }
            Some(pattern) if pattern.terms.is_empty() => Goal { ask: Ask::Rows(pattern), rules },
            _ => Goal { ask: Ask::Body(request.q.clone()), rules },
        };
        match request.at {
            Some(at) => Box::pin(past::evaluate(shared, &goal, at)).await,
            None => Box::pin(evaluate(shared, goal, sort)).await,
        }
    };
    tokio::time::timeout(limit, work).await.unwrap_or_else(|_| Err(timed_out(limit)))
}

pub(crate) fn own_rules(text: Option<&str>) -> Option<Arc<str>> {
    text.filter(|text| !text.trim().is_empty()).map(Arc::from)
}

pub(crate) fn seconds(name: &str, seconds: f64) -> Result<Duration, ApiError> {
    const YEAR: f64 = 365.0 * 86_400.0;
    if seconds > 0.0 {
        return Ok(Duration::from_secs_f64(seconds.min(YEAR)));
    }
    Err(ApiError::new(Code::BadRequest, format!("`{name}` must be a number of seconds above 0")))
}

pub(crate) fn timed_out(limit: Duration) -> ApiError {
    ApiError::new(
        Code::Timeout,
        format!("the query timed out after {limit:?}; --timeout allows longer"),
    )
}

async fn evaluate(shared: &Arc<Shared>, goal: Goal, sort: bool) -> Result<Answer, ApiError> {
    let guard = CancelOnDrop::default();
    let (cancel, most) = (guard.0.clone(), shared.limits.indexes);
    // Compiling needs no lock, and is redone under it only if an install comes between.
    let (catalog, asked) = (shared.catalog(), goal.clone());
    let (catalog, mut early) =
        blocking(move || (catalog.clone(), Some(asked.compile(&catalog)))).await?;
    let (version, ((rows, warnings), columns)) = shared
        .edit(move |session, live, editor| {
            let early = early.take().filter(|_| Arc::ptr_eq(&catalog, &live.catalog));
            let compiled = early.unwrap_or_else(|| goal.compile(&live.catalog))?;
            let views = compiled.ask(editor, live, most, &cancel)?;
            Ok((compiled.read(&session.engine.read(), &views)?, compiled.columns()))
        })
        .await?;
    let rows = if sort { blocking(move || rows.sorted()).await? } else { rows };
    Ok(Answer { version, columns, table: Table::new(rows), warnings })
}
