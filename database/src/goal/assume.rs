//! Changes that hold for one goal alone.
//!
//! The views that depend on them are not read but derived, as far as the goal needs, from relations such as this:
//!
//! ```text
//! member#assumed(U, T) :- member(U, T), !member#gone(U, T).
//! member#assumed(U, T) :- member#added(U, T).
//! ```
//!
//! So the rules depend only on which relations are changed, and the changes are facts of the last two.

use std::collections::{BTreeMap, BTreeSet};

use tidelog_dataflow::{Error, Filter, Reader, Views};
use tidelog_lang::{Atom, Keep, Literal, Program, Relation, RelationId, Role, Row, Rule, Term};

/// Each relation that is changed, and whether any of its facts is retracted.
pub(super) type Shape = Vec<(RelationId, bool)>;

/// The net effect of some changes on the stored facts.
#[derive(Default)]
pub(crate) struct Assumed(BTreeMap<RelationId, Difference>);

#[derive(Default)]
struct Difference {
    added: BTreeSet<Row>,
    gone: BTreeSet<Row>,
}

/// The hidden relations that stand for the changes to one base relation.
pub(super) struct Input {
    relation: RelationId,
    added: RelationId,
    gone: Option<RelationId>,
    /// Whether `added` is to have all the stored facts: rules cannot read those apart from what other rules add.
    pub is_copy: bool,
}

/// The rows of those hidden relations.
#[derive(Default)]
pub(crate) struct Facts(Vec<(RelationId, Vec<Row>)>);

impl Assumed {
    pub(crate) fn insert(&mut self, relation: RelationId, row: Row) {
        let difference = self.0.entry(relation).or_default();
        difference.gone.remove(&row);
        difference.added.insert(row);
    }

    pub(crate) fn retract(&mut self, relation: RelationId, row: Row) {
        let difference = self.0.entry(relation).or_default();
        difference.added.remove(&row);
        difference.gone.insert(row);
    }

    pub(crate) fn retract_matching(
        &mut self,
        (reader, views): (&Reader, &Views),
        relation: RelationId,
        filter: &Filter,
    ) -> Result<(), Error> {
        let difference = self.0.entry(relation).or_default();
        difference.added.retain(|row| !filter.matches(row));
        difference.gone.extend(reader.stored_matching(views, relation, filter)?.iter());
        Ok(())
    }

    pub(crate) fn relations(&self) -> impl Iterator<Item = RelationId> {
        self.0.keys().copied()
    }

    /// All the stored facts that a relation would have.
    pub(crate) fn stored(
        &self,
        relation: RelationId,
        (reader, views): (&Reader, &Views),
    ) -> Result<Vec<Row>, Error> {
        let mut rows: Vec<_> = reader.stored(views, relation)?.iter().collect();
        if let Some(Difference { added, gone }) = self.0.get(&relation) {
            rows.retain(|row| !gone.contains(row) && !added.contains(row));
            rows.extend(added.iter().cloned());
        }
        Ok(rows)
    }

    pub(super) fn shape(&self) -> Shape {
        self.0
            .iter()
            .map(|(&relation, difference)| (relation, !difference.gone.is_empty()))
            .collect()
    }

    pub(super) fn facts(&self, inputs: &[Input], held: (&Reader, &Views)) -> Result<Facts, Error> {
        let (mut facts, unchanged) = (Vec::new(), Difference::default());
        for input in inputs {
            let Difference { added, gone } = self.0.get(&input.relation).unwrap_or(&unchanged);
            let rows = if input.is_copy {
                self.stored(input.relation, held)?
            } else {
                added.iter().cloned().collect()
            };
            facts.push((input.added, rows));
            facts.extend(input.gone.map(|relation| (relation, gone.iter().cloned().collect())));
        }
        Ok(Facts(facts))
    }
}

impl Facts {
    pub(super) fn get(&self, relation: RelationId) -> Option<&[Row]> {
        self.0.iter().find(|(own, _)| *own == relation).map(|(_, rows)| &rows[..])
    }

    pub(super) fn fill(&self, program: &mut Program) {
        self.0
            .iter()
            .for_each(|(relation, rows)| program.relations[*relation].facts.clone_from(rows));
    }
}

impl Input {
    pub(super) fn holds(&self, relation: RelationId) -> bool {
        self.added == relation || self.gone == Some(relation)
    }
}

/// Has the goal derive what depends on the changes, which is then not held.
pub(super) fn rewrite(
    (program, answer): (&mut Program, RelationId),
    assumed: &Shape,
    is_held: &mut [bool],
) -> Vec<Input> {
    if assumed.is_empty() {
        return Vec::new();
    }
    let needed = program.needed_by([answer].into_iter());
    let is_affected =
        program.affected_by(assumed.iter().map(|(id, _)| *id).filter(|&id| needed[id]));
    let mut inputs = Vec::new();
    for id in (0..is_held.len()).filter(|&id| is_affected[id]) {
        let relation = &program.relations[id];
        let is_plain = || {
            matches!(relation.keep, Keep::All)
                && program.rules.iter().all(|rule| rule.head.relation != id)
        };
        if relation.role != Role::Base {
            is_held[id] = false;
        } else if is_plain() {
            inputs.push(overlay(program, id, assumed.contains(&(id, true))));
        } else {
            (is_held[id], program.relations[id].role) = (false, Role::View);
            if needed[id] {
                let added = sibling(program, id, "added");
                copy_rule(program, (id, added), None);
                inputs.push(Input { relation: id, added, gone: None, is_copy: true });
            }
        }
    }
    inputs
}

fn overlay(program: &mut Program, relation: RelationId, retracts: bool) -> Input {
    let [assumed, added] = ["assumed", "added"].map(|tag| sibling(program, relation, tag));
    let gone = retracts.then(|| sibling(program, relation, "gone"));
    program.redirect((relation, assumed), |_| true);
    copy_rule(program, (assumed, added), None);
    copy_rule(program, (assumed, relation), gone);
    Input { relation, added, gone, is_copy: false }
}

/// A new, empty relation with the columns of `id`.
fn sibling(program: &mut Program, id: RelationId, tag: &str) -> RelationId {
    let Relation { name, columns, span, .. } = &program.relations[id];
    let (name, columns, span) = (format!("{name}#{tag}"), columns.clone(), *span);
    program.relations.push(Relation {
        name,
        columns,
        span,
        role: Role::Hidden,
        ..Relation::default()
    });
    program.relations.len() - 1
}

/// Adds a rule that gives `to` the rows of `from` that `except` lacks.
fn copy_rule(
    program: &mut Program,
    (to, from): (RelationId, RelationId),
    except: Option<RelationId>,
) {
    let (arity, span) = (program.relations[to].arity(), program.relations[to].span);
    let atom = |relation| Atom { relation, terms: (0..arity).map(Term::Variable).collect(), span };
    let body =
        [Literal::Atom(atom(from))].into_iter().chain(except.map(atom).map(Literal::Not)).collect();
    let variables = (0..arity).map(|column| format!("column#{column}")).collect();
    program.rules.push(Rule { head: atom(to), body, variables, span });
}
