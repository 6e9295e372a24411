//! Answers queries. One atom is read straight from its relation; anything more is an ad-hoc goal.

mod goal;
pub(crate) mod past;
mod table;
mod warnings;

use std::sync::Arc;
use std::time::Duration;

use tidelog_dataflow::{Reader, Rows, Upkeep};
use tidelog_lang::{Pattern, may_have_warnings, parse_pattern};

pub(crate) use goal::{Ask, Goal, LiveGoal, SubscribedGoal};
pub(crate) use table::Table;

use crate::api::{ApiError, Code, QueryRequest};
use crate::read::{CancelOnDrop, SMALL};
use crate::selector::{self, Selector};
use crate::shared::{Live, Shared, blocking};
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
    shared.metrics.queries.add(1);
    let limit =
        request.timeout.map_or(Ok(shared.limits.query_timeout), |it| seconds("timeout", it))?;
    let rules = own_rules(request.rules.as_deref());
    let pattern = parse_pattern(&request.q).ok();
    let sort = request.sort.unwrap_or(true) && !request.count;
    let end = request.limit.map(|limit| limit.saturating_add(request.offset.unwrap_or(0)));
    let needed =
        if request.count { Some(0) } else { end }.filter(|_| !sort && request.at.is_none());
    let work = async {
        let goal = match pattern {
            Some(pattern) if rules.is_none() && selector::is_flat(&pattern) => {
                let answer = match needed.filter(|_| selector::is_whole(&pattern)) {
                    Some(needed) => Box::pin(first_rows(shared, pattern, needed)).await,
                    None => select(shared, pattern, request.at, sort).await,
                };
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

async fn select(
    shared: &Arc<Shared>,
    pattern: Pattern,
    at: Option<u64>,
    sort: bool,
) -> Result<Answer, ApiError> {
    let Answer { version, columns, table, .. } = match at {
        Some(at) => Box::pin(past::select(shared, &pattern, at)).await?,
        None => {
            let (version, (rows, columns)) = look_up(shared, &pattern).await?;
            let rows = match rows.len() as u64 {
                _ if !sort => rows,
                0..=SMALL => rows.sorted(),
                _ => blocking(move || rows.sorted()).await?,
            };
            Answer::new(version, columns, Table::new(rows))
        }
    };
    if pattern.terms.is_empty() {
        return Ok(Answer::new(version, columns, table));
    }
    let columns = pattern.variables.clone();
    let table = match table.len() as u64 {
        0..=SMALL => table.project(&pattern),
        _ => blocking(move || table.project(&pattern)).await?,
    };
    Ok(Answer::new(version, columns, table))
}

/// Counts or pages a whole relation without copying all of it.
async fn first_rows(shared: &Shared, pattern: Pattern, needed: u64) -> Result<Answer, ApiError> {
    let (version, (columns, table)) = shared
        .read(move |live, reader| {
            let (id, _) = Selector::new(&live.catalog, &pattern)?;
            let is_bare = pattern.terms.is_empty();
            let columns =
                if is_bare { live.catalog.column_names(id) } else { pattern.variables.clone() };
            let rows =
                reader.first_rows(&live.views, id, needed.try_into().unwrap_or(usize::MAX))?;
            Ok((columns, Table::first(rows, reader.count(&live.views, id))))
        })
        .await?;
    Ok(Answer::new(version, columns, table))
}

/// The rows that match, and for a bare name the relation's columns.
async fn look_up(
    shared: &Shared,
    pattern: &Pattern,
) -> Result<(u64, (Rows, Vec<String>)), ApiError> {
    fn rows(
        live: &Live,
        reader: &Reader,
        id: usize,
        selector: &Selector,
    ) -> Result<(Rows, Vec<String>), ApiError> {
        let columns =
            if selector.pattern.is_none() { live.catalog.column_names(id) } else { vec![] };
        Ok((reader.rows(&live.views, id, &selector.filter)?, columns))
    }
    let at_once = shared.glance(|live, reader| {
        let (id, selector) = Selector::new(&live.catalog, pattern)?;
        let bound = selector.bound_columns();
        let is_quick = !bound.is_empty() && reader.is_indexed(&live.views, id, &bound)
            || reader.count(&live.views, id) < SMALL;
        is_quick.then(|| rows(live, reader, id, &selector)).transpose()
    });
    if let Some(found) = at_once.await? {
        return Ok(found);
    }
    let mut may_index = shared.limits.indexes;
    loop {
        let asked = pattern.clone();
        let read = shared.read(move |live, reader| {
            let (id, selector) = Selector::new(&live.catalog, &asked)?;
            let bound = selector.bound_columns();
            match live.wants_index(reader, id, &bound, may_index) {
                true => Ok(Err(bound)),
                false => rows(live, reader, id, &selector).map(Ok),
            }
        });
        match Box::pin(read).await? {
            (version, Ok(found)) => return Ok((version, found)),
            (_, Err(columns)) => Box::pin(shared.index(&pattern.relation, columns)).await?,
        }
        may_index = 0;
    }
}

async fn evaluate(shared: &Arc<Shared>, goal: Goal, sort: bool) -> Result<Answer, ApiError> {
    let guard = CancelOnDrop::default();
    let cancel = guard.0.clone();
    // Compiling needs no lock, and is redone under it only if an install comes between.
    let (catalog, asked) = (shared.catalog(), goal.clone());
    let (catalog, mut early) =
        blocking(move || (catalog.clone(), Some(asked.compile(&catalog)))).await?;
    let (version, ((rows, warnings), columns)) = shared
        .edit(move |session, live, editor| {
            let early = early.take().filter(|_| Arc::ptr_eq(&catalog, &live.catalog));
            let compiled = early.unwrap_or_else(|| goal.compile(&live.catalog))?;
            let views = compiled.prepare(editor, Vec::new(), Upkeep::Once, &cancel)?;
            Ok((compiled.read(&session.engine.read(), &views)?, compiled.columns()))
        })
        .await?;
    let rows = if sort { blocking(move || rows.sorted()).await? } else { rows };
    Ok(Answer { version, columns, table: Table::new(rows), warnings })
}
