//! Finds the views that are empty on every database.
//!
//! A positive program derives a row on some database exactly if it does when the base relations
//! hold every row over its constants and one fresh constant. That database is never written out: a
//! row with variables stands for all its instances.

use super::chase::is_subsumed;
use super::clause::Clause;
use super::{Analysis, Stratum};
use crate::reference::Budget;
use crate::{Keep, RelationId, Role, Stopped};

impl Analysis<'_> {
    pub(super) fn empty_views(&mut self) -> Vec<RelationId> {
        let relations = &self.program.relations;
        let anything = |id: RelationId| vec![Clause::anything(id, relations[id].arity())];
        let mut rows: Vec<Vec<Clause>> = vec![Vec::new(); relations.len()];
        for stratum in self.strata {
            for &id in &stratum.relations {
                rows[id] = match relations[id].role {
                    Role::Base => anything(id),
                    _ => self.facts(id).collect(),
                };
            }
            if self
                .within_budget("emptiness", |this, budget| this.close(stratum, &mut rows, budget))
                .is_none()
            {
                stratum.relations.iter().for_each(|&id| rows[id] = anything(id));
            }
        }
        let is_empty = |id: &RelationId| relations[*id].role == Role::View && rows[*id].is_empty();
        (0..relations.len()).filter(is_empty).collect()
    }

    fn close(
        &self,
        stratum: &Stratum,
        rows: &mut [Vec<Clause>],
        budget: &Budget,
    ) -> Result<(), Stopped> {
        let mut grew = true;
        while std::mem::take(&mut grew) {
            for &id in &stratum.relations {
                let mut derived = Vec::new();
                for (_, clause) in &self.clauses[id] {
                    self.instances(clause, rows, budget, &mut derived)?;
                }
                let relation = &self.program.relations[id];
                if matches!(relation.keep, Keep::Equivalence) && derived.len() + rows[id].len() > 0
                {
                    derived = vec![Clause::anything(id, 2)];
                }
                for row in derived {
                    if !is_subsumed(&row, &rows[id], budget)? {
                        rows[id].push(row);
                        grew = stratum.recursive;
                    }
                }
            }
        }
        Ok(())
    }

    /// Adds the heads that `clause` derives from `rows` to `heads`.
    fn instances(
        &self,
        clause: &Clause,
        rows: &[Vec<Clause>],
        budget: &Budget,
        heads: &mut Vec<Clause>,
    ) -> Result<(), Stopped> {
        // An atom of a relation that can hold anything asks nothing of the database.
        let mut clause = clause.clone();
        clause.body.retain(|goal| {
            self.converter.is_opaque(goal) || !rows[goal.relation].iter().any(Clause::is_anything)
        });
        let mut partial = vec![clause.clone()];
        let is_plain = |position: &usize| !self.converter.is_opaque(&clause.body[*position]);
        // From the end, so that the positions of the others stay as they are.
        for position in (0..clause.body.len()).rev().filter(is_plain) {
            let mut next: Vec<Clause> = Vec::new();
            for (open, row) in partial.iter().flat_map(|it| {
                rows[clause.body[position].relation].iter().map(move |row| (it, row))
            }) {
                budget.spend(8 * open.body.len() as u64 + next.len() as u64)?;
                if let Some(it) = open.resolve(position, row)
                    && !next.iter().any(|other| other.goals().eq(it.goals()))
                {
                    next.push(it);
                }
            }
            partial = next;
        }
        partial.retain(|it| !it.body.iter().any(|goal| self.converter.is_false(goal, it)));
        heads.extend(partial.into_iter().map(|it| Clause { body: Vec::new(), ..it }.compact()));
        Ok(())
    }
}
