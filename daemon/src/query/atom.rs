//! Answers a query of one flat atom straight from its relation.

use std::sync::Arc;

use tidelog_dataflow::{FEWEST_INDEXED, Reader, Rows};
use tidelog_lang::{Pattern, Term};

use super::{Answer, Table, past};
use crate::api::ApiError;
use crate::read::SMALL;
use crate::selector::{self, Selector};
use crate::shared::{Live, Shared, blocking};

/// A page gets an index if the answer has this many times the rows up to its end.
const PAGES: u64 = 4;

/// The answer at the version `at`, or now. It may leave out the rows past the first `needed`.
pub(super) async fn answer(
    shared: &Arc<Shared>,
    pattern: Pattern,
    at: Option<u64>,
    sort: bool,
    needed: Option<u64>,
) -> Result<Answer, ApiError> {
    match needed.filter(|_| at.is_none()) {
        Some(needed) if !sort && selector::is_whole(&pattern) => {
            Box::pin(first_rows(shared, pattern, needed)).await
        }
        Some(needed) if sort => Box::pin(page(shared, pattern, needed)).await,
        _ => select(shared, pattern, at, sort).await,
    }
}

/// The first rows in order, from a sorted index. The first long answer builds that.
async fn page(shared: &Arc<Shared>, pattern: Pattern, needed: u64) -> Result<Answer, ApiError> {
    if pattern.terms.contains(&Term::Wildcard) || !selector::filter(&pattern).equal.is_empty() {
        return select(shared, pattern, None, true).await;
    }
    let asked = pattern.clone();
    let read = move |live: &Live, reader: &Reader| {
        let (id, selector) = Selector::new(&live.catalog, &asked)?;
        let most = needed.try_into().unwrap_or(usize::MAX);
        let page = reader.page(&live.views, id, &selector.filter.bound, most)?;
        let answer = |(rows, total)| match asked.terms.is_empty() {
            true => (live.catalog.column_names(id), Table::first(rows, total)),
            false => (asked.variables.clone(), Table::first(rows, total).project(&asked)),
        };
        Ok(page.map(answer).ok_or(selector))
    };
    let at_once = shared
        .read_at_once(|live, reader| (needed <= SMALL).then(|| read(live, reader)).transpose());
    let (version, found) = match at_once.await? {
        Some(found) => found,
        None => shared.read(read).await?,
    };
    let selector = match found {
        Ok((columns, table)) => return Ok(Answer::new(version, columns, table)),
        Err(selector) => selector,
    };
    let answer = select(shared, pattern, None, true).await?;
    let is_long = answer.table.total() >= FEWEST_INDEXED.max(PAGES.saturating_mul(needed));
    if is_long && needed > 0 {
        shared.sort(selector).await?;
    }
    Ok(answer)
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
    let at_once = shared.read_at_once(|live, reader| {
        let (id, selector) = Selector::new(&live.catalog, pattern)?;
        let is_quick = !selector.filter.bound.is_empty()
            && reader.scanned(&live.views, id, &selector.filter)? < SMALL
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
            match live.wants_index(reader, id, &selector.filter, may_index) {
                true => Ok(Err(selector)),
                false => rows(live, reader, id, &selector).map(Ok),
            }
        });
        match Box::pin(read).await? {
            (version, Ok(found)) => return Ok((version, found)),
            (_, Err(selector)) => Box::pin(shared.index(selector)).await?,
        }
        may_index = 0;
    }
}
