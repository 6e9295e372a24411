//! Answers at a retained version: the rows now, with the changes since then taken back.

use std::sync::Arc;

use tidelog_dataflow::{Branch, Filter, Upkeep};
use tidelog_lang::{Pattern, Row};

use super::answer::Answer;
use super::evaluate::evaluate_at;
use super::table::Table;
use crate::api::{ApiError, Code};
use crate::database::goal::Goal;
use crate::database::history::{self, Rewind};
use crate::database::read::Reads;
use crate::database::selector::Selector;
use crate::database::state::Snapshot;
use crate::database::version::Event;

/// Goals that copy this many rows take turns, so that those which resume together do not run out of memory.
const LARGE_COPY: u64 = 100_000;

/// The whole rows that matched `pattern`, sorted. The relation may have been dropped since.
pub(in crate::database) async fn select(
    reads: &Reads,
    pattern: &Pattern,
    at: u64,
) -> Result<Answer, ApiError> {
    select_from(reads, None, pattern, at).await
}

/// As [`select`], going back from `later`, or else from the latest version.
pub(in crate::database) async fn select_from(
    reads: &Reads,
    later: Option<Arc<Snapshot>>,
    pattern: &Pattern,
    at: u64,
) -> Result<Answer, ApiError> {
    let snapshot = match later {
        Some(snapshot) => snapshot,
        None => reads.state.snapshot().await?,
    };
    let (store, pattern) = (reads.store.clone(), pattern.clone());
    let read = reads.read(&snapshot, move |live, reader, _| {
        let present = match Selector::new(&live.catalog, &pattern) {
            Ok((id, selector)) => Ok((
                reader.rows(&live.views, id, &selector.filter)?,
                selector,
                live.catalog.column_names(id),
            )),
            Err(error) => Err(error),
        };
        let now = reader.version();
        let is_bare = pattern.terms.is_empty();
        let unchecked = Selector::matching(pattern.relation.as_str().into(), pattern.clone());
        let selector = present.as_ref().map_or(&unchecked, |(_, selector, _)| selector);
        let wanted = |row: &[_]| is_bare || selector.matches(row);
        let rewind = history::rewind(&store, &[&pattern.relation], (at, now), wanted)?.remove(0);
        check_existed(&rewind, at)?;
        let arity = rewind.first.as_ref().filter(|_| rewind.is_dropped).map(|it| it.arity);
        let (rows, columns) = match (present, arity) {
            (Ok((rows, _, columns)), None) => (Some(rows), columns),
            (Err(error), None) => return Err(error),
            (_, Some(arity)) if is_bare || arity == pattern.terms.len() => {
                (None, (1..=arity).map(|column| format!("c{column}")).collect())
            }
            (_, Some(arity)) => return Err(other_arity(&pattern.relation, arity, at)),
        };
        Ok(Answer::new(at, columns, Table::rewound(rows, rewind)))
    });
    read.await
}

/// A goal's sorted answers over the rows that the relations which it reads had at `at`.
pub(in crate::database) async fn evaluate(
    reads: &Reads,
    goal: &Goal,
    at: u64,
) -> Result<Answer, ApiError> {
    let snapshot = reads.state.snapshot().await?;
    if snapshot.version() == at {
        return evaluate_at(reads, goal, snapshot).await;
    }
    let counted = goal.clone();
    let copied = reads.read(&snapshot, move |live, reader, _| {
        let inputs = counted.compile(&live.catalog)?.detach();
        Ok(inputs.into_iter().map(|id| reader.count(&live.views, id)).sum::<u64>())
    });
    let is_large = copied.await? >= LARGE_COPY;
    drop(snapshot);
    let turn = if is_large { reads.copying.clone().acquire_owned().await.ok() } else { None };
    let snapshot = reads.state.snapshot().await?;
    let (goal, store, session) = (goal.clone(), reads.store.clone(), snapshot.session.clone());
    let evaluated = reads.evaluate(Some(snapshot), move |live, reader, cancel| {
        let _held = turn;
        let mut compiled = goal.compile(&live.catalog)?;
        let inputs = compiled.detach();
        let names: Vec<&str> = inputs.iter().map(|&id| &*live.catalog.names[id]).collect();
        let rewinds = history::rewind(&store, &names, (at, reader.version()), |_| true)?;
        let (mut facts, mut row) = (Vec::new(), Row::new());
        for (id, rewind) in inputs.into_iter().zip(rewinds) {
            check_existed(&rewind, at)?;
            let arity = live.catalog.arity(id);
            if let Some(first) = rewind.first.as_ref().filter(|first| first.arity != arity) {
                return Err(other_arity(&first.relation, first.arity, at));
            }
            let table =
                Table::rewound(Some(reader.rows(&live.views, id, &Filter::default())?), rewind);
            let mut earlier = session.engine.facts(id, arity);
            for index in 0..table.len() {
                table.read_into(index, &mut row);
                earlier.push(&row);
            }
            facts.push(earlier);
        }
        let mut branch = Branch::new(reader, &[])?;
        let views = branch.prepare(&compiled.rewritten(), facts, Upkeep::Once, cancel)?;
        let (rows, warnings) = compiled.read(reader, &views)?;
        Ok(Answer {
            version: at,
            columns: compiled.columns(),
            table: Table::new(rows.sorted()),
            warnings,
        })
    });
    Ok(evaluated.await?.1)
}

fn check_existed(rewind: &Rewind, at: u64) -> Result<(), ApiError> {
    let Some(created) = rewind.first.as_ref().filter(|first| first.event == Event::Created) else {
        return Ok(());
    };
    let message = format!("there was no relation `{}` at version {at}", created.relation);
    Err(ApiError::new(Code::UnknownRelation, message))
}

fn other_arity(relation: &str, arity: usize, at: u64) -> ApiError {
    ApiError::new(Code::InvalidGoal, format!("`{relation}` had arity {arity} at version {at}"))
}
