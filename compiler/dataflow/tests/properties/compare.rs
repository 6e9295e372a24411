//! Compares what the engine shows with the reference model.

use std::collections::BTreeSet;

use fastrand::Rng;
use tidelog_dataflow::{Delta, Filter, Reader, Rows, Tally, Writer};
use tidelog_lang::reference::Model;
use tidelog_lang::{RelationId, Row, Value, show_fact};
use tidelog_testkit::Oracle;

use crate::case::Prepared;
use crate::failures;

#[track_caller]
fn same<'a>(what: &str, name: &str, found: &Rows, expected: impl IntoIterator<Item = &'a Row>) {
    let show = |row: &Row| show_fact(name, row).to_string();
    let found: Vec<_> = found.sorted().iter().map(|row| show(&row)).collect();
    let expected: Vec<_> = expected.into_iter().map(show).collect();
    assert_eq!(found, expected, "{what} of {name}: the engine's, then the reference's");
}

pub(crate) fn same_delta(name: &str, delta: &Delta, before: &BTreeSet<Row>, after: &BTreeSet<Row>) {
    let rows = &delta.inserted;
    for bound in
        rows.iter().nth(rows.len() / 2).into_iter().flat_map(|row| row.into_iter().enumerate())
    {
        let expected = (0..rows.len()).filter(|&index| rows.get(index)[bound.0] == bound.1);
        assert_eq!(
            rows.positions(std::slice::from_ref(&bound)),
            expected.collect::<Vec<_>>(),
            "{name}"
        );
    }
    same("insertions", name, &delta.inserted, after.difference(before));
    same("retractions", name, &delta.retracted, before.difference(after));
}

pub(crate) fn tally(
    relation: RelationId,
    before: &BTreeSet<Row>,
    after: &BTreeSet<Row>,
) -> Option<Tally> {
    let (inserted, retracted) =
        (after.difference(before).count(), before.difference(after).count());
    (before != after).then_some(Tally {
        relation,
        inserted: inserted as u64,
        retracted: retracted as u64,
    })
}

fn sorted(mut tallies: Vec<Tally>) -> Vec<Tally> {
    tallies.sort_by_key(|it| it.relation);
    tallies
}

/// The rows and the count of every relation, lower strata first so that the cause shows first.
pub(crate) fn rows(reader: &Reader, Prepared { views, oracle, model }: &Prepared) {
    for id in oracle.program.strata().into_iter().flat_map(|it| it.relations) {
        let name = &oracle.program.relations[id].name;
        if oracle.program.relations[id].is_transient {
            continue;
        }
        same("rows", name, &reader.rows(views, id, &Filter::default()).unwrap(), &model.rows[id]);
        assert_eq!(reader.count(views, id), model.rows[id].len() as u64, "count of {name}");
    }
}

/// Rows, stored facts, working rows with their stages, a few filtered reads, and failures.
pub(crate) fn all(reader: &Reader, prepared: &Prepared, rng: &mut Rng) {
    let Prepared { views, oracle, model } = prepared;
    rows(reader, prepared);
    for (id, relation) in oracle.program.relations.iter().enumerate() {
        if let Some(stored) = oracle.stored.get(&id) {
            same("stored facts", &relation.name, &reader.stored(views, id).unwrap(), stored);
        }
        filtered(reader, prepared, id, &Filter::default());
        let some_row = rng.choice(model.working[id].keys().collect::<Vec<_>>()).cloned();
        let row = some_row.unwrap_or(vec![Value::string("unheard of"); relation.arity()]);
        filtered(reader, prepared, id, &filter(rng, &row));
    }
    failures::check(reader, prepared);
}

pub(crate) fn filtered(reader: &Reader, prepared: &Prepared, id: RelationId, filter: &Filter) {
    let Prepared { views, oracle, model } = prepared;
    let name = &oracle.program.relations[id].name;
    let expected = model.rows[id].iter().filter(|row| passes(filter, row));
    same(&format!("{filter:?}"), name, &reader.rows(views, id, filter).unwrap(), expected);

    let mut working = reader.working(views, id, filter).unwrap();
    working.sort();
    if oracle.may_reorder(id) {
        let mut expected = model.rows[id].iter().filter(|row| passes(filter, row));
        return assert!(expected.all(|row| working.iter().any(|it| it.0 == *row)), "{filter:?}");
    }
    let show = |(row, stage): (&Row, &u32)| format!("{}@{stage}", show_fact(name, row));
    let found: Vec<_> = working.iter().map(|(row, stage)| show((row, stage))).collect();
    let expected = model.working[id].iter().filter(|it| passes(filter, it.0));
    assert_eq!(found, expected.map(show).collect::<Vec<_>>(), "working rows, {filter:?}");
}

/// A filter that takes its values from `row`.
pub(crate) fn filter(rng: &mut Rng, row: &Row) -> Filter {
    let bound = row.iter().cloned().enumerate().filter(|_| rng.bool()).collect();
    let has_pair = row.len() > 1 && rng.u8(..5) == 0;
    Filter { bound, equal: Vec::from_iter(has_pair.then(|| (0, rng.usize(1..row.len())))) }
}

pub(crate) fn passes(filter: &Filter, row: &Row) -> bool {
    filter.bound.iter().all(|(column, value)| row[*column] == *value)
        && filter.equal.iter().all(|&(left, right)| row[left] == row[right])
}

/// What the last apply did to the stored facts.
pub(crate) fn stored_changes(writer: &Writer, tallies: &[Tally], before: &Oracle, now: &Prepared) {
    let mut expected = Vec::new();
    for (&id, after) in &now.oracle.stored {
        let delta = writer.stored_delta(&now.views, id).unwrap();
        same_delta(&before.program.relations[id].name, &delta, &before.stored[&id], after);
        expected.extend(tally(id, &before.stored[&id], after));
    }
    assert_eq!(sorted(tallies.to_vec()), expected, "tallies of stored facts");
}

/// What the last apply did to every relation. Exact deltas add up to the right rows.
pub(crate) fn changes(writer: &Writer, before: &Model, now: &Prepared) {
    let mut expected = Vec::new();
    for id in now.oracle.program.strata().into_iter().flat_map(|it| it.relations) {
        let (before, after) = (&before.rows[id], &now.model.rows[id]);
        let delta = writer.delta(&now.views, id).unwrap();
        same_delta(&now.oracle.program.relations[id].name, &delta, before, after);
        expected.extend(tally(id, before, after));
    }
    assert_eq!(sorted(writer.changed(&now.views)), sorted(expected), "changed relations");
}

/// What an install does to each relation that both programs have.
pub(crate) fn difference(writer: &Writer, old: &Prepared, new: &Prepared) {
    for (from, relation) in old.oracle.program.relations.iter().enumerate() {
        if let Some(to) = new.oracle.program.find(&relation.name) {
            let delta = writer.difference((&old.views, from), (&new.views, to)).unwrap();
            same_delta(&relation.name, &delta, &old.model.rows[from], &new.model.rows[to]);
        }
    }
}
