//! Answers at a retained version: the rows now, with the changes since then taken back.

use std::sync::Arc;

use tidelog_dataflow::{Filter, Upkeep};
use tidelog_lang::{Pattern, Row};

use super::{Answer, Goal, Table};
use crate::api::{ApiError, Code};
use crate::history::{self, Rewind};
use crate::read::CancelOnDrop;
use crate::selector::Selector;
use crate::shared::{Shared, blocking};
use crate::version::Event;

/// The whole rows that matched `pattern`, sorted. The relation may have been dropped since.
pub(crate) async fn select(
    shared: &Arc<Shared>,
    pattern: &Pattern,
    at: u64,
) -> Result<Answer, ApiError> {
    let asked = pattern.clone();
    let (now, present) = shared
        .read(move |live, reader| {
            let (id, selector) = match Selector::new(&live.catalog, &asked) {
                Ok(found) => found,
                Err(error) => return Ok(Err(error)),
            };
            let rows = reader.rows(&live.views, id, &selector.filter)?;
            Ok(Ok((rows, selector, live.catalog.column_names(id))))
        })
        .await?;
    let (shared, pattern) = (shared.clone(), pattern.clone());
    blocking(move || {
        let is_bare = pattern.terms.is_empty();
        let unchecked = Selector::matching(pattern.relation.as_str().into(), pattern.clone());
        let selector = present.as_ref().map_or(&unchecked, |(_, selector, _)| selector);
        let wanted = |row: &[_]| is_bare || selector.matches(row);
        let rewind =
            history::rewind(&shared.store, &[&pattern.relation], (at, now), wanted)?.remove(0);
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
    })
    .await?
}

/// A goal's sorted answers over the rows that the relations which it reads had at `at`.
pub(crate) async fn evaluate(
    shared: &Arc<Shared>,
    goal: &Goal,
    at: u64,
) -> Result<Answer, ApiError> {
    let (compiled, now, inputs) = loop {
        let (goal, catalog) = (goal.clone(), shared.catalog());
        let known = catalog.clone();
        let mut compiled = blocking(move || goal.compile(&known)).await??;
        let reads = compiled.detach();
        let (now, inputs) = shared
            .read(move |live, reader| {
                if !Arc::ptr_eq(&live.catalog, &catalog) {
                    return Ok(None);
                }
                let input = |&id: &usize| {
                    let rows = reader.rows(&live.views, id, &Filter::default())?;
                    Ok((id, catalog.heading(id, Event::Changed), rows))
                };
                reads.iter().map(input).collect::<Result<Vec<_>, ApiError>>().map(Some)
            })
            .await?;
        if let Some(inputs) = inputs {
            break (compiled, now, inputs);
        }
    };
    let daemon = shared.clone();
    let tables = blocking(move || {
        let names: Vec<&str> = inputs.iter().map(|(_, heading, _)| &*heading.relation).collect();
        let rewinds = history::rewind(&daemon.store, &names, (at, now), |_| true)?;
        let table = |((id, heading, rows), rewind): (&(_, crate::version::Heading, _), Rewind)| {
            check_existed(&rewind, at)?;
            match rewind.first.as_ref().filter(|first| first.arity != heading.arity) {
                Some(first) => Err(other_arity(&first.relation, first.arity, at)),
                None => Ok((*id, heading.arity, Table::rewound(Some(Clone::clone(rows)), rewind))),
            }
        };
        inputs.iter().zip(rewinds).map(table).collect::<Result<Vec<_>, ApiError>>()
    })
    .await??;
    let (guard, columns) = (CancelOnDrop::default(), compiled.columns());
    let cancel = guard.0.clone();
    let (_, (rows, warnings)) = shared
        .edit(move |session, _, editor| {
            let mut row = Row::new();
            let facts = tables.iter().map(|(id, arity, table)| {
                let mut facts = session.engine.facts(*id, *arity);
                for index in 0..table.len() {
                    table.read_into(index, &mut row);
                    facts.push(&row);
                }
                facts
            });
            let views = compiled.prepare(editor, facts.collect(), Upkeep::Once, &cancel)?;
            Ok(compiled.read(&session.engine.read(), &views)?)
        })
        .await?;
    let table = Table::new(blocking(move || rows.sorted()).await?);
    Ok(Answer { version: at, columns, table, warnings })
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
