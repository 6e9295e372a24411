//! Decides what each variable in an aggregate refers to, by Soufflé's rules.
//!
//! It is *outer* if the enclosing body binds it, unless it is in the aggregate's value and the
//! aggregate can bind it too. It is a *witness* if the enclosing body uses it and cannot bind it.
//! Otherwise it is local, and gets a number of its own. A witness is bound by repeating the
//! aggregate's body outside, with its value equal to its result.

use std::collections::BTreeMap;

use super::Checked;
use super::binding::Binder;
use super::clause::{self, Aggregate, Clause, Literal, Variables, variables};
use crate::diagnostic::Fault;
use crate::limits::Budget;
use crate::{Aggregator, Comparison};

pub(super) fn resolve(clause: &mut Clause, budget: &Budget) -> Checked {
    let mut body = std::mem::take(&mut clause.body);
    let results = variables(&clause.head.terms);
    let binder = Binder { budget, span: clause.span };
    Resolver { clause, binder }.scope(&mut body, &Variables::new(), &results)?;
    clause.body = body;
    Ok(())
}

struct Resolver<'a> {
    clause: &'a mut Clause,
    binder: Binder<'a>,
}

/// An aggregate's variables, sorted by what they refer to.
struct Sorted {
    outer: Variables,
    /// Used around it and not bound there, and bound by its body.
    witnesses: Variables,
    /// Used around it and bound by neither.
    wanting: Variables,
    local: Variables,
}

fn picks_a_row(aggregate: &Aggregate) -> bool {
    matches!(aggregate.function, Aggregator::Min | Aggregator::Max)
}

impl Resolver<'_> {
    /// `results` are the variables of the head, or of the enclosing aggregate's value.
    fn scope(
        &mut self,
        body: &mut Vec<Literal>,
        given: &Variables,
        results: &Variables,
    ) -> Checked {
        let mut done = 0;
        while done < body.len() {
            let added = self.witnesses(body, done, given, results)?;
            done = body.len();
            body.extend(added);
        }
        let mut outers = Vec::new();
        for (index, sorted) in self.sort(body, 0, given, results)? {
            let Literal::Aggregate(aggregate) = &mut body[index] else { continue };
            if let Some(&variable) = sorted.witnesses.first() {
                let name = &self.clause.variables[variable];
                let message = format!(
                    "`{name}` is bound only inside `{}`, which has no one row to take it from",
                    aggregate.function
                );
                return Err(Fault::new(name.span, message).help(format!(
                    "to group by `{name}`, bind it in an atom outside the aggregate"
                )));
            }
            self.localise(aggregate, &sorted.local);
            let outer = &sorted.outer | &sorted.wanting;
            self.scope(&mut aggregate.body, &outer, &variables(&aggregate.value))?;
            outers.push((index, &outer & &aggregate.variables()));
        }
        for (index, outer) in outers {
            if let Literal::Aggregate(aggregate) = &mut body[index] {
                aggregate.outer = outer;
            }
        }
        Ok(())
    }

    /// The variables of each aggregate from position `first` on.
    fn sort(
        &self,
        body: &[Literal],
        first: usize,
        given: &Variables,
        results: &Variables,
    ) -> Checked<Vec<(usize, Sorted)>> {
        let mut all = Vec::new();
        let mut around = None;
        for (index, literal) in body.iter().enumerate().skip(first) {
            let Literal::Aggregate(aggregate) = literal else { continue };
            let unbound = match &around {
                Some(unbound) => unbound,
                None => {
                    let used = &variables(body.iter().flat_map(Literal::terms)) | results;
                    around.insert(&used - &self.binder.bound(body, given.clone(), None)?)
                }
            };
            let inside = aggregate.variables();
            self.binder.budget.step(clause::size(&aggregate.body), self.clause.span)?;
            let available = &self.binder.bound(body, given.clone(), Some(index))? & &inside;
            let in_value = variables(&aggregate.value);
            // What an atom binds in the value hides the outer variable of that name.
            let hiding =
                &self.binder.bound(&aggregate.body, &available - &in_value, None)? & &in_value;
            let outer = &available - &hiding;
            let own = self.binder.bound(&aggregate.body, outer.clone(), None)?;
            let exposed = &inside & unbound;
            let local = &(&inside - &outer) - &exposed;
            all.push((
                index,
                Sorted { outer, witnesses: &exposed & &own, wanting: &exposed - &own, local },
            ));
        }
        Ok(all)
    }

    /// The literals that bind the witnesses of the aggregates from position `first` on.
    fn witnesses(
        &mut self,
        body: &mut [Literal],
        first: usize,
        given: &Variables,
        results: &Variables,
    ) -> Checked<Vec<Literal>> {
        let mut added = Vec::new();
        for (index, sorted) in self.sort(body, first, given, results)? {
            let Literal::Aggregate(aggregate) = &mut body[index] else { continue };
            self.lift_inner(aggregate, &sorted, &mut added)?;
            if sorted.witnesses.is_empty() || !picks_a_row(aggregate) {
                continue;
            }
            self.binder.budget.copy(clause::size(&aggregate.body), self.clause.span)?;
            let mut copy = aggregate.clone();
            self.localise(&mut copy, &sorted.local);
            self.localise(aggregate, &(&sorted.witnesses | &sorted.local));
            added.append(&mut copy.body);
            added.extend(
                copy.value.map(|value| Literal::Compare(Comparison::Equal, [value, copy.result])),
            );
        }
        Ok(added)
    }

    /// An inner `min` or `max` may have a witness that is used two scopes out. If it takes nothing
    /// from the scope between, a copy of it out there binds that.
    fn lift_inner(
        &mut self,
        aggregate: &mut Aggregate,
        sorted: &Sorted,
        added: &mut Vec<Literal>,
    ) -> Checked {
        let between =
            &variables(aggregate.body.iter().flat_map(Literal::terms).chain(&aggregate.value))
                - &sorted.outer;
        for literal in &mut aggregate.body {
            let Literal::Aggregate(inner) = literal else { continue };
            let witnesses =
                &sorted.wanting & &self.binder.bound(&inner.body, Variables::new(), None)?;
            if picks_a_row(inner)
                && !witnesses.is_empty()
                && inner.variables().is_disjoint(&between)
            {
                self.binder.budget.copy(clause::size(&inner.body), self.clause.span)?;
                let result = self.clause.new_variable("_lifted", inner.result.span);
                added.push(Literal::Aggregate(Aggregate { result, ..inner.clone() }));
                self.localise(inner, &witnesses);
            }
        }
        Ok(())
    }

    fn localise(&mut self, aggregate: &mut Aggregate, local: &Variables) {
        let fresh: BTreeMap<_, _> =
            local.iter().map(|&it| (it, self.clause.copy_variable(it))).collect();
        aggregate.rename_inside(&|variable| fresh.get(&variable).copied().unwrap_or(variable));
    }
}
