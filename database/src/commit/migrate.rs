//! What an install does to the stored facts.

use std::collections::HashSet;

use tidelog_dataflow::{Change, Engine, Facts, Reader};
use tidelog_lang::{RelationId, Row};

use super::load::encode;
use crate::api::{ApiError, Code};
use crate::catalog::Catalog;
use crate::state::Live;

#[derive(Default)]
pub(super) struct Migration {
    /// The first contents of the base relations that are new.
    pub(super) fresh: Vec<Facts>,
    /// For those that stay: the difference of the two texts' facts, and the facts that no longer fit.
    pub(super) changes: Vec<Change>,
}

/// The base relation of `to` that has the stored facts of the base relation `id` of `from`.
pub(super) fn heir(from: &Catalog, id: RelationId, to: &Catalog) -> Option<RelationId> {
    to.counterpart(from, id).filter(|&heir| to.is_base(heir))
}

fn is_retyped(old: &Catalog, id: RelationId, new: &Catalog, heir: RelationId) -> bool {
    let kinds = |catalog: &Catalog, id: RelationId| -> Vec<_> {
        catalog.program.relations[id]
            .columns
            .iter()
            .map(|column| (column.kind, column.is_optional))
            .collect()
    };
    kinds(old, id) != kinds(new, heir) || old.program.types != new.program.types
}

/// Whether transactions between two readers have changed stored facts that a [`plan`] rests on.
pub(super) fn is_outdated(then: &Reader, now: &Reader, live: &Live, new: &Catalog) -> bool {
    let old = &*live.catalog;
    let is_read =
        |&id: &RelationId| heir(old, id, new).is_none_or(|heir| is_retyped(old, id, new, heir));
    old.bases().filter(is_read).any(|id| now.is_stored_changed(then, &live.views, id))
}

/// Refuses to lose a fact that the old text did not give, unless `may_drop`.
pub(super) fn plan(
    (engine, reader): (&Engine, &Reader),
    live: &Live,
    new: &Catalog,
    may_drop: bool,
) -> Result<Migration, ApiError> {
    let (old, mut migration, mut losses) = (&*live.catalog, Migration::default(), Vec::new());
    for id in new.bases().filter(|&id| heir(new, id, old).is_none()) {
        migration.fresh.push(encode(engine, new, id, &new.first_facts[id]));
    }
    for id in old.bases() {
        let before: HashSet<&Row> = old.first_facts[id].iter().collect();
        let stored = || reader.stored(&live.views, id);
        let Some(heir) = heir(old, id, new) else {
            let rows = stored()?;
            let given = if before.is_empty() {
                0
            } else {
                rows.iter().filter(|it| before.contains(it)).count()
            };
            losses.push((id, rows.len() - given));
            continue;
        };
        let after: HashSet<&Row> = new.first_facts[heir].iter().collect();
        let mut retracted = encode(engine, new, heir, before.difference(&after));
        if is_retyped(old, id, new, heir) {
            let fits =
                |row: &Row| new.program.coerce_row(heir, row.clone()).is_ok_and(|it| it == *row);
            let mut lost = 0;
            for row in stored()?.iter().filter(|row| !fits(row) && !before.contains(row)) {
                retracted.push(&row);
                lost += 1;
            }
            losses.push((id, lost));
        }
        let inserted = encode(engine, new, heir, after.difference(&before));
        migration.changes.extend([Change::RetractAll(retracted), Change::InsertAll(inserted)]);
    }
    losses.retain(|&(_, lost)| lost > 0);
    if may_drop || losses.is_empty() {
        return Ok(migration);
    }
    let reasons = losses.iter().map(|&(id, lost)| {
        let name = &old.names[id];
        let why = match new.find(name) {
            None => "is removed",
            Some(other) if !new.is_base(other) => "becomes a view",
            Some(_) => "has other columns",
        };
        format!("`{name}` {why} ({lost} fact{})", if lost == 1 { "" } else { "s" })
    });
    let reasons = reasons.collect::<Vec<_>>().join(", ");
    let message = format!("the program would lose stored facts: {reasons}; --drop allows that");
    let mut error = ApiError::new(Code::NeedsDrop, message);
    error.relations = losses.iter().map(|&(id, _)| old.names[id].to_string()).collect();
    Err(error)
}
