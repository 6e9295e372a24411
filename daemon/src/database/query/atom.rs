//! Answers a query of one flat atom straight from its relation.

use tidelog_dataflow::{FEWEST_INDEXED, Rows};
use tidelog_lang::{Pattern, RelationId, Term};

use super::answer::Answer;
use super::past;
use super::table::Table;
use crate::api::ApiError;
use crate::database::catalog::Catalog;
use crate::database::read::{Reads, SMALL};
use crate::database::selector::{self, Selector};
use crate::database::state::Snapshot;
use crate::database::task::blocking;

/// A page gets an index if the answer has this many times the rows up to its end.
const PAGES: u64 = 4;

/// The answer at the version `at`, or now. It may leave out the rows past the first `needed`.
pub(super) async fn answer(
    reads: &Reads,
    pattern: Pattern,
    at: Option<u64>,
    sort: bool,
    needed: Option<u64>,
) -> Result<Answer, ApiError> {
    match needed.filter(|_| at.is_none()) {
        Some(needed) if !sort && selector::is_whole(&pattern) => {
            Box::pin(first_rows(reads, pattern, needed)).await
        }
        Some(needed) if sort => Box::pin(page(reads, pattern, needed)).await,
        _ => select(reads, pattern, at, sort).await,
    }
}

/// For a bare name the relation's, and else the pattern's variables.
fn columns(catalog: &Catalog, id: RelationId, pattern: &Pattern) -> Vec<String> {
    if pattern.terms.is_empty() { catalog.column_names(id) } else { pattern.variables.clone() }
}

/// The first rows in order, from a sorted index. The first long answer builds that.
async fn page(reads: &Reads, pattern: Pattern, needed: u64) -> Result<Answer, ApiError> {
    let snapshot = reads.state.snapshot().await?;
    let Snapshot { live, reader, .. } = &*snapshot;
    let (id, selector) = Selector::new(&live.catalog, &pattern)?;
    let is_short =
        reader.effort(&live.views, id, &selector.filter).is_some_and(|rows| rows < SMALL);
    if is_short || pattern.terms.contains(&Term::Wildcard) || !selector.filter.equal.is_empty() {
        return select(reads, pattern, None, true).await;
    }
    let (bound, most) = (selector.filter.bound.clone(), needed.try_into().unwrap_or(usize::MAX));
    let page = reads
        .read(&snapshot, move |live, reader, _| Ok(reader.page(&live.views, id, &bound, most)?));
    if let Some((rows, total)) = page.await? {
        let table = Table::first(rows, total);
        let table = if pattern.terms.is_empty() { table } else { table.project(&pattern) };
        return Ok(Answer::new(snapshot.version(), columns(&live.catalog, id, &pattern), table));
    }
    let answer = select(reads, pattern, None, true).await?;
    let is_long = answer.table.total() >= FEWEST_INDEXED.max(PAGES.saturating_mul(needed));
    if is_long && needed > 0 {
        reads.index(&snapshot, live.views.page_index(id, &selector.bound_columns())).await?;
    }
    Ok(answer)
}

async fn select(
    reads: &Reads,
    pattern: Pattern,
    at: Option<u64>,
    sort: bool,
) -> Result<Answer, ApiError> {
    let Answer { version, columns, table, .. } = match at {
        Some(at) => Box::pin(past::select(reads, &pattern, at)).await?,
        None => {
            let (version, columns, rows) = look_up(reads, &pattern).await?;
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
async fn first_rows(reads: &Reads, pattern: Pattern, needed: u64) -> Result<Answer, ApiError> {
    let snapshot = reads.state.snapshot().await?;
    let read = reads.read(&snapshot, move |live, reader, _| {
        let (id, _) = Selector::new(&live.catalog, &pattern)?;
        let rows = reader.first_rows(&live.views, id, needed.try_into().unwrap_or(usize::MAX))?;
        let table = Table::first(rows, reader.count(&live.views, id));
        Ok(Answer::new(reader.version(), columns(&live.catalog, id, &pattern), table))
    });
    read.await
}

/// The version, for a bare name the relation's columns, and the rows that match.
async fn look_up(reads: &Reads, pattern: &Pattern) -> Result<(u64, Vec<String>, Rows), ApiError> {
    let mut may_index = true;
    loop {
        let snapshot = reads.state.snapshot().await?;
        let Snapshot { live, reader, .. } = &*snapshot;
        let (id, Selector { filter, .. }) = Selector::new(&live.catalog, pattern)?;
        let rows = if reader.effort(&live.views, id, &filter).is_some_and(|rows| rows < SMALL) {
            reader.rows(&live.views, id, &filter)?
        } else if std::mem::take(&mut may_index)
            && Box::pin(reads.index_lookup(&snapshot, id, &filter)).await?
        {
            continue;
        } else {
            Box::pin(reads.read(&snapshot, move |live, reader, _| {
                Ok(reader.rows(&live.views, id, &filter)?)
            }))
            .await?
        };
        let columns =
            if pattern.terms.is_empty() { live.catalog.column_names(id) } else { Vec::new() };
        return Ok((snapshot.version(), columns, rows));
    }
}
