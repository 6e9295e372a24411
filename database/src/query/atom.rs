//! Answers a query of one flat atom straight from its relation.

use tidelog_dataflow::FEWEST_INDEXED;
use tidelog_lang::{Pattern, RelationId, Term};

use super::answer::Answer;
use super::attempts::{Attempt, Attempts, Retry};
use super::past;
use super::table::Table;
use crate::api::ApiError;
use crate::catalog::Catalog;
use crate::columns::Columns;
use crate::read::SMALL;
use crate::selector::{self, Selector};
use crate::state::Snapshot;
use crate::task::blocking;

/// A page gets an index if the answer has this many times the rows up to its end.
const PAGES: u64 = 4;

/// The answer at the version `at`, or now. It may leave out the rows past the first `needed`.
pub(super) async fn answer(
    attempts: &Attempts<'_>,
    pattern: Pattern,
    at: Option<u64>,
    sort: bool,
    needed: Option<u64>,
) -> Attempt<Answer> {
    if let Some(at) = at {
        let whole = Box::pin(past::select(attempts.reads, &pattern, at)).await?;
        return project(whole, pattern).await.map(Ok);
    }
    let catalog = &attempts.moment.snapshot.live.catalog;
    if attempts.is_late(std::iter::once_with(|| catalog.find(&pattern.relation)).flatten()) {
        return Ok(Err(Retry::Late));
    }
    match needed {
        Some(needed) if !sort && selector::is_whole(&pattern) => {
            Box::pin(first_rows(attempts, pattern, needed)).await.map(Ok)
        }
        Some(needed) if sort => Box::pin(page(attempts, pattern, needed)).await,
        _ => select(attempts, pattern, sort).await,
    }
}

fn columns(catalog: &Catalog, id: RelationId, pattern: &Pattern) -> Columns {
    Columns::of(&catalog.program, id).project(pattern)
}

/// The first rows in order, from a sorted index. The first long answer builds that.
async fn page(attempts: &Attempts<'_>, pattern: Pattern, needed: u64) -> Attempt<Answer> {
    let (reads, snapshot) = (attempts.reads, attempts.moment.snapshot.clone());
    let Snapshot { live, reader, .. } = &*snapshot;
    let (id, selector) = Selector::new(&live.catalog, &pattern)?;
    let is_short =
        reader.effort(&live.views, id, &selector.filter).is_some_and(|rows| rows < SMALL);
    if is_short || pattern.terms.contains(&Term::Wildcard) || !selector.filter.equal.is_empty() {
        return select(attempts, pattern, true).await;
    }
    let (bound, most) = (selector.filter.bound.clone(), needed.try_into().unwrap_or(usize::MAX));
    let page = reads
        .read(&snapshot, move |live, reader, _| Ok(reader.page(&live.views, id, &bound, most)?));
    if let Some((rows, total)) = page.await? {
        let table = Table::first(rows, total);
        let table = if pattern.terms.is_empty() { table } else { table.project(&pattern) };
        return Ok(Ok(Answer::new(
            snapshot.version(),
            columns(&live.catalog, id, &pattern),
            table,
        )));
    }
    let answer = match select(attempts, pattern, true).await? {
        Ok(answer) => answer,
        retry => return Ok(retry),
    };
    let is_long = answer.table.total() >= FEWEST_INDEXED.max(PAGES.saturating_mul(needed));
    if is_long && needed > 0 {
        reads.index(&snapshot, live.views.page_index(id, &selector.bound_columns())).await?;
    }
    Ok(Ok(answer))
}

async fn select(attempts: &Attempts<'_>, pattern: Pattern, sort: bool) -> Attempt<Answer> {
    let (reads, snapshot) = (attempts.reads, &attempts.moment.snapshot);
    let Snapshot { live, reader, .. } = &**snapshot;
    let (id, Selector { filter, .. }) = Selector::new(&live.catalog, &pattern)?;
    let rows = if reader.effort(&live.views, id, &filter).is_some_and(|rows| rows < SMALL) {
        reader.rows(&live.views, id, &filter)?
    } else if attempts.may_index() && Box::pin(reads.index_lookup(snapshot, id, &filter)).await? {
        return Ok(Err(Retry::Indexed { is_coming: true }));
    } else {
        Box::pin(
            reads.read(snapshot, move |live, reader, _| {
                Ok(reader.rows(&live.views, id, &filter)?)
            }),
        )
        .await?
    };
    let rows = match rows.len() as u64 {
        _ if !sort => rows,
        0..=SMALL => rows.sorted(),
        _ => blocking(move || rows.sorted()).await?,
    };
    let columns = Columns::of(&live.catalog.program, id);
    project(Answer::new(snapshot.version(), columns, Table::new(rows)), pattern).await.map(Ok)
}

/// From whole rows to the values of the pattern's variables, unless it is a bare name.
async fn project(whole: Answer, pattern: Pattern) -> Result<Answer, ApiError> {
    if pattern.terms.is_empty() {
        return Ok(whole);
    }
    let Answer { version, columns, table, .. } = whole;
    let columns = columns.project(&pattern);
    let table = match table.len() as u64 {
        0..=SMALL => table.project(&pattern),
        _ => blocking(move || table.project(&pattern)).await?,
    };
    Ok(Answer::new(version, columns, table))
}

/// Counts or pages a whole relation without copying all of it.
async fn first_rows(
    attempts: &Attempts<'_>,
    pattern: Pattern,
    needed: u64,
) -> Result<Answer, ApiError> {
    let read = attempts.reads.read(&attempts.moment.snapshot, move |live, reader, _| {
        let (id, _) = Selector::new(&live.catalog, &pattern)?;
        let rows = reader.first_rows(&live.views, id, needed.try_into().unwrap_or(usize::MAX))?;
        let table = Table::first(rows, reader.count(&live.views, id));
        Ok(Answer::new(reader.version(), columns(&live.catalog, id, &pattern), table))
    });
    read.await
}
