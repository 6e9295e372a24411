//! Decides whether clauses imply another: freeze its body, run them, and look for its head.
//!
//! A frozen variable is just a variable that stands in a row, where it is equal only to itself.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::ops::ControlFlow::{self, Break, Continue};

use super::clause::{Clause, Goal};
use crate::order::{Tightness, cheapest};
use crate::reference::Budget;
use crate::{RelationId, Stopped, Term};

type Frozen<'a> = Vec<&'a Term>;

#[derive(Default)]
struct Database<'a> {
    tables: HashMap<RelationId, Vec<Frozen<'a>>>,
    known: HashSet<(RelationId, Frozen<'a>)>,
}

impl<'a> Database<'a> {
    fn of(body: &'a [Goal]) -> Self {
        let mut this = Self::default();
        body.iter().for_each(|goal| _ = this.insert(goal.relation, goal.terms.iter().collect()));
        this
    }

    fn insert(&mut self, relation: RelationId, row: Frozen<'a>) -> bool {
        let is_new = self.known.insert((relation, row.clone()));
        if is_new {
            self.tables.entry(relation).or_default().push(row);
        }
        is_new
    }

    /// Whether `clause` derives `head` in one step.
    fn gives(&self, clause: &'a Clause, head: &'a Goal, budget: &Budget) -> Result<bool, Stopped> {
        budget.spend(1)?;
        let mut values = vec![None; clause.names.len()];
        if clause.head.relation != head.relation || !bind(&clause.head, &head.terms, &mut values) {
            return Ok(false);
        }
        let open: Vec<_> = clause.body.iter().collect();
        Ok(self.search(&open, &values, budget, &mut |_| Break(()))?.is_break())
    }

    /// Calls `found` with each way to map the `open` goals to rows.
    fn search(
        &self,
        open: &[&'a Goal],
        values: &[Option<&'a Term>],
        budget: &Budget,
        found: &mut dyn FnMut(&[Option<&'a Term>]) -> ControlFlow<()>,
    ) -> Result<ControlFlow<()>, Stopped> {
        budget.spend(1 + open.len() as u64)?;
        let rows = |goal: &Goal| self.tables.get(&goal.relation).map_or(&[][..], |it| it);
        let cost = |goal: &&Goal| {
            let tightness = Tightness::of(&goal.terms, &|variable| values[variable].is_some());
            (!rows(goal).is_empty(), tightness, rows(goal).len())
        };
        let Some(next) = cheapest(open.iter().map(cost)) else {
            return Ok(found(values));
        };
        let rest = [&open[..next], &open[next + 1..]].concat();
        for row in rows(open[next]) {
            budget.spend(1)?;
            let mut values = values.to_vec();
            if bind(open[next], row.iter().copied(), &mut values)
                && self.search(&rest, &values, budget, found)?.is_break()
            {
                return Ok(Break(()));
            }
        }
        Ok(Continue(()))
    }
}

fn bind<'a>(
    goal: &Goal,
    row: impl IntoIterator<Item = &'a Term>,
    values: &mut [Option<&'a Term>],
) -> bool {
    goal.terms.iter().zip(row).all(|(term, cell)| match term {
        Term::Variable(variable) => *values[*variable].get_or_insert(cell) == cell,
        constant => constant == cell,
    })
}

/// Whether one of `general` gives all that `special` does, without any other clause's help.
pub(super) fn is_subsumed<'a>(
    special: &'a Clause,
    general: impl IntoIterator<Item = &'a Clause>,
    budget: &Budget,
) -> Result<bool, Stopped> {
    let database = Database::of(&special.body);
    for clause in general {
        if database.gives(clause, &special.head, budget)? {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Clauses to run, any of which can be switched off or changed in place.
#[derive(Default)]
pub(super) struct Theory {
    pub(super) clauses: Vec<Option<Clause>>,
    by_head: HashMap<RelationId, Vec<usize>>,
    /// By each relation of the body; under `None` if that is empty.
    by_body: HashMap<Option<RelationId>, Vec<usize>>,
}

impl Theory {
    /// Gives its position.
    pub(super) fn add(&mut self, clause: Clause) -> usize {
        let at = self.clauses.len();
        self.by_head.entry(clause.head.relation).or_default().push(at);
        let read: BTreeSet<_> = clause.body.iter().map(|goal| Some(goal.relation)).collect();
        let read = if read.is_empty() { BTreeSet::from([None]) } else { read };
        read.into_iter().for_each(|relation| self.by_body.entry(relation).or_default().push(at));
        self.clauses.push(Some(clause));
        at
    }

    /// Whether the clauses derive the head of `claim` from its body. Only those whose heads
    /// `matter` are run.
    pub(super) fn implies(
        &self,
        claim: &Clause,
        matters: &dyn Fn(RelationId) -> bool,
        budget: &Budget,
    ) -> Result<bool, Stopped> {
        let wanted = (claim.head.relation, claim.head.terms.iter().collect());
        let mut database = Database::of(&claim.body);
        // One step often does, and aiming at the head is far cheaper than running forward.
        for &at in self.by_head.get(&claim.head.relation).into_iter().flatten() {
            if let Some(clause) = &self.clauses[at]
                && database.gives(clause, &claim.head, budget)?
            {
                return Ok(true);
            }
        }
        let readers = |relation| self.by_body.get(&relation).into_iter().flatten().copied();
        let read = claim.body.iter().map(|goal| Some(goal.relation)).chain([None]);
        let mut pending: BTreeSet<_> = read.flat_map(readers).collect();
        budget.spend(pending.len() as u64)?;
        while !database.known.contains(&wanted) {
            let Some(at) = pending.pop_first() else { return Ok(false) };
            let Some(clause) = self.clauses[at].as_ref().filter(|it| matters(it.head.relation))
            else {
                continue;
            };
            let (open, mut heads) = (Vec::from_iter(&clause.body), Vec::new());
            let _ =
                database.search(&open, &vec![None; clause.names.len()], budget, &mut |values| {
                    let cell = |term| match term {
                        &Term::Variable(variable) => values[variable],
                        constant => Some(constant),
                    };
                    heads.extend(clause.head.terms.iter().map(cell).collect::<Option<Frozen>>());
                    Continue(())
                })?;
            let before = database.known.len();
            heads.into_iter().for_each(|row| _ = database.insert(clause.head.relation, row));
            if database.known.len() > before {
                pending.extend(readers(Some(clause.head.relation)));
            }
        }
        Ok(true)
    }
}
