//! Explains a row of a `lub` that no one rule derives, by the fewest rows whose values join to its own.

use std::collections::BTreeSet;
use std::ops::ControlFlow::Continue;

use super::Prover;
use crate::proof::{Law, Reason, whole_key};
use crate::solve::{Binding, Event, Mode, Search, State};
use crate::{External, RelationId, Row, Stopped, Value};

impl Prover<'_> {
    /// No premise can be left out. Each is the group's working row before `stage`, or a candidate of that stage.
    pub(super) fn join(
        &mut self,
        (id, row): (RelationId, &Row),
        (column, join): (usize, &External),
        stage: u32,
    ) -> Result<Option<Reason>, Stopped> {
        let mut group = whole_key(row);
        group.remove(column);
        let working = if stage > 1 { self.evidence.working(id, &group)? } else { Vec::new() };
        let earlier = working.into_iter().filter(|(_, since)| *since < stage);
        let earlier = earlier.max_by_key(|(_, since)| *since).map(|(row, _)| row[column].clone());
        let mut values = Vec::from_iter(self.candidates((id, row), column, stage)?);
        values.extend(earlier.clone());

        let lub = |left: Option<&Value>, right: Option<&Value>| {
            self.evidence.tick()?;
            match (left, right) {
                (Some(left), Some(right)) => {
                    join.join(left, right).map(Some).map_err(|failure| Stopped(failure.0))
                }
                _ => Ok(left.or(right).cloned()),
            }
        };
        // For each value, the join of those after it.
        let mut later = vec![None; values.len()];
        for at in (1..values.len()).rev() {
            later[at - 1] = lub(Some(&values[at]), later[at].as_ref())?;
        }
        let (mut needed, mut so_far) = (Vec::new(), None);
        for (value, later) in values.into_iter().zip(later) {
            if lub(so_far.as_ref(), later.as_ref())?.as_ref() != Some(&row[column]) {
                so_far = lub(so_far.as_ref(), Some(&value))?;
                needed.push(value);
            }
        }
        if so_far.as_ref() != Some(&row[column]) {
            return Ok(None);
        }
        let premise = |value: Value| {
            let mut part = row.clone();
            part[column] = value;
            if earlier.as_ref() != Some(&part[column]) {
                self.parts.insert((id, part.clone()), stage);
            }
            self.step(id, part)
        };
        Ok(Some(Reason::Law(Law::Join, needed.into_iter().map(premise).collect())))
    }

    /// The values that the text and the rules give the group of `row`, from the stages before `stage`.
    fn candidates(
        &self,
        (id, row): (RelationId, &Row),
        column: usize,
        stage: u32,
    ) -> Result<BTreeSet<Value>, Stopped> {
        let (before, after) = (..column, column + 1..);
        let stated = self.program.relations[id].facts.iter().filter(|fact| {
            fact[before] == row[before] && fact[after.clone()] == row[after.clone()]
        });
        let mut values: BTreeSet<_> = stated.map(|fact| fact[column].clone()).collect();
        let tables = self.premises(id, stage);
        for rule in self.rules_of[id].iter().map(|&at| &self.program.rules[at]) {
            let (terms, mut start) =
                (&rule.head.terms, State::new(Binding::new(rule.variables.len())));
            let State { binding, checks, .. } = &mut start;
            if !binding.matches(&terms[before], &row[before], checks)
                || !binding.matches(&terms[after.clone()], &row[after.clone()], checks)
            {
                continue;
            }
            let search = Search { tables: &tables, body: &rule.body, mode: Mode::Bindings };
            let _ = search.run(start, &mut |event| {
                if let Event::Solved(state) = event
                    && !state.void
                {
                    values.extend(state.binding.row(terms).map(|mut head| head.remove(column)));
                }
                Continue(())
            })?;
        }
        Ok(values)
    }
}
