//! Substitutes `inline` relations for their uses.
//!
//! One whose rules bind their own variables stays a view, which users can query. It is substituted only
//! for an evaluator that can then leave it out. Any other, such as `less(x, y) :- x < y.`, exists only
//! where it is used.

use std::collections::{HashMap, HashSet};

use super::clause::{
    self, Aggregate, Clause, Literal, Use, Variables, all_variables, equate, variables, wildcard,
};
use super::flatten::too_many_alternatives;
use super::infer::may_be_nil;
use super::{Checked, Checker, binding};
use crate::diagnostic::Fault;
use crate::limits::{ALTERNATIVES, LITERALS};
use crate::strata::components;
use crate::syntax::ast::{Expression, Form, Node};
use crate::{Aggregator, Column, Comparison, Keep, RelationId, Role, Value};

/// A substitution that only saves work is made while the rule stays within this many clauses, and
/// this many literals.
const WORTHWHILE: usize = 24;

struct Definition {
    /// With their own `inline` atoms substituted.
    clauses: Vec<Clause>,
    /// Whether the relation has no rows of its own.
    required: bool,
}

type Definitions = HashMap<RelationId, Definition>;

impl Checker<'_> {
    pub(super) fn substitute_inline(&mut self, clauses: Vec<Clause>) -> Vec<Clause> {
        if self.inline.is_empty() {
            return clauses;
        }
        self.substitute_all(clauses).unwrap_or_else(|fault| {
            self.faults.push(fault);
            Vec::new()
        })
    }

    /// Call it once the rules are all there.
    pub(super) fn mark_on_demand(&mut self) {
        if !self.options.on_demand || self.inline.is_empty() {
            return;
        }
        let is_held = |id: &RelationId| {
            let relation = &self.program.relations[*id];
            !self.inline.contains(id)
                || relation.role != Role::View
                || !matches!(relation.keep, Keep::All)
        };
        let needed = self.program.needed_by((0..self.program.relations.len()).filter(is_held));
        for (relation, is_needed) in self.program.relations.iter_mut().zip(needed) {
            relation.is_on_demand = !is_needed;
        }
    }

    fn substitute_all(&mut self, clauses: Vec<Clause>) -> Checked<Vec<Clause>> {
        let (mut own, mut others, mut edges) =
            (HashMap::<_, Vec<_>>::new(), Vec::new(), Vec::new());
        let mut subsumed = HashSet::new();
        for clause in clauses {
            let head = clause.head.relation;
            if self.inline.contains(&head) && clause.form != Form::Subsumption {
                let read =
                    clause.relations().into_iter().skip(1).filter(|it| self.inline.contains(it));
                edges.extend(read.map(|it| (head, it)));
                own.entry(head).or_default().push(clause);
            } else {
                subsumed.extend((clause.form == Form::Subsumption).then_some(head));
                others.push(clause);
            }
        }
        let (mut definitions, mut result) = (Definitions::new(), Vec::new());
        for component in components(self.program.relations.len(), &edges) {
            let id = component.relations[0];
            if component.recursive {
                let relation = &self.program.relations[id];
                let fault = Fault::new(
                    relation.span,
                    format!(
                        "`{}` is `inline` and reaches itself through `inline` relations",
                        relation.name
                    ),
                );
                return Err(fault.help("remove `inline` from one relation of the cycle"));
            }
            let mut clauses = Vec::new();
            for clause in own.remove(&id).unwrap_or_default() {
                clauses.extend(self.expand(clause, &definitions)?);
            }
            let is_plain =
                matches!(self.program.relations[id].keep, Keep::All) && !subsumed.contains(&id);
            let required =
                is_plain && clauses.iter().any(|it| binding::require(it, &self.budget).is_err());
            if required {
                clauses.extend(self.hide(id));
            } else {
                result.extend(clauses.iter().cloned());
            }
            if required
                || ((self.options.once || self.options.on_demand)
                    && is_plain
                    && !clauses.is_empty()
                    && self.program.relations[id].facts.is_empty())
            {
                definitions.insert(id, Definition { clauses, required });
            }
        }
        for clause in others {
            result.extend(self.expand(clause, &definitions)?);
        }
        Ok(result)
    }

    /// Leaves the relation empty and nameless, and gives its facts as clauses.
    fn hide(&mut self, id: RelationId) -> Vec<Clause> {
        let relation = &mut self.program.relations[id];
        let span = relation.span;
        relation.role = Role::Hidden;
        relation.name.push_str("#inline");
        let clause = |row: Vec<Value>| {
            let terms = row
                .into_iter()
                .map(|value| Expression::leaf(Node::Constant(value), span))
                .collect();
            let head = Use { relation: id, terms, span };
            Clause {
                form: Form::Fact,
                head,
                body: Vec::new(),
                variables: Vec::new(),
                written: 0,
                span,
            }
        };
        relation.facts.drain(..).map(clause).collect()
    }

    fn expand(&self, mut clause: Clause, definitions: &Definitions) -> Checked<Vec<Clause>> {
        let mut bodies = vec![Vec::new()];
        for literal in std::mem::take(&mut clause.body) {
            let definition = literal.atom().and_then(|atom| definitions.get(&atom.relation));
            let is_worthwhile = |it: &Definition| {
                it.clauses.len() * bodies.len() <= WORTHWHILE
                    && it
                        .clauses
                        .iter()
                        .all(|it| it.body.len() + bodies.first().map_or(0, Vec::len) <= WORTHWHILE)
            };
            match (&literal, definition) {
                (Literal::Atom(atom), Some(definition))
                    if definition.required || is_worthwhile(definition) =>
                {
                    let mut options = Vec::new();
                    for used in &definition.clauses {
                        let Instance { bindings, tests, .. } =
                            self.instance(used, atom, &mut clause)?;
                        options.extend(tests.map(|tests| [bindings, tests].concat()));
                    }
                    bodies = self.multiply(bodies, options, &clause)?;
                }
                (Literal::Not(atom), Some(definition)) if definition.required => {
                    for used in &definition.clauses {
                        let options = self.negation(used, atom, &mut clause)?;
                        bodies = self.multiply(bodies, options, &clause)?;
                    }
                }
                _ => {
                    refuse_in_aggregate(&literal, definitions)?;
                    bodies = self.multiply(bodies, vec![vec![literal]], &clause)?;
                }
            }
        }
        self.budget.copy(bodies.len().saturating_sub(1) * clause.variables.len(), clause.span)?;
        Ok(bodies.into_iter().map(|body| Clause { body, ..clause.clone() }).collect())
    }

    fn multiply(
        &self,
        bodies: Vec<Vec<Literal>>,
        options: Vec<Vec<Literal>>,
        clause: &Clause,
    ) -> Checked<Vec<Vec<Literal>>> {
        if bodies.len() * options.len() > ALTERNATIVES {
            return Err(too_many_alternatives(clause.span));
        }
        let mut longer = Vec::new();
        for mut body in bodies {
            for (index, option) in options.iter().enumerate() {
                if body.len() + option.len() > LITERALS {
                    return Err(Fault::new(
                        clause.span,
                        format!("inlining makes this rule longer than {LITERALS} literals"),
                    ));
                }
                let is_last = index + 1 == options.len();
                self.budget.copy(
                    clause::size(option) + if is_last { 0 } else { clause::size(&body) },
                    clause.span,
                )?;
                let mut start = if is_last { std::mem::take(&mut body) } else { body.clone() };
                start.extend(option.iter().cloned());
                longer.push(start);
            }
        }
        Ok(longer)
    }

    /// The clause `used` as it reads at `atom`, with its variables added to `into`.
    fn instance(&self, used: &Clause, atom: &Use, into: &mut Clause) -> Checked<Instance> {
        self.budget.copy(used.variables.len() + clause::size(&used.body), into.span)?;
        let offset = into.variables.len();
        into.variables.extend(used.variables.iter().cloned());
        let (mut passed, mut bindings, mut pairs) = (HashMap::new(), Vec::new(), Vec::new());
        for (parameter, argument) in used.head.terms.iter().zip(&atom.terms) {
            match (parameter.variable().filter(|it| !passed.contains_key(it)), argument.variable())
            {
                (Some(own), Some(given)) => drop(passed.insert(own, given)),
                (Some(own), None) if wildcard([argument]).is_none() => {
                    passed.insert(own, own + offset);
                    let own = Expression::leaf(Node::Variable(own + offset), argument.span);
                    bindings.push(Literal::Compare(Comparison::Equal, [own, argument.clone()]));
                }
                _ => pairs.push((parameter.clone(), argument.clone())),
            }
        }
        let number = |variable| passed.get(&variable).copied().unwrap_or(variable + offset);
        let mut tests = used.body.clone();
        tests.iter_mut().for_each(|literal| literal.rename(&number));
        let possible = pairs.into_iter().all(|(mut parameter, argument)| {
            clause::rename(&mut parameter, &number);
            equate(parameter, argument, &mut tests)
        });
        let known = &passed.into_values().collect() | &variables(&atom.terms);
        Ok(Instance { bindings, tests: possible.then_some(tests), known })
    }

    /// The ways in which `used` can fail to derive `atom`.
    fn negation(&self, used: &Clause, atom: &Use, into: &mut Clause) -> Checked<Vec<Vec<Literal>>> {
        let Instance { bindings, tests, known } = self.instance(used, atom, into)?;
        let Some(tests) = tests else { return Ok(vec![Vec::new()]) };
        let takes_nil = self.program.relations[atom.relation].columns.iter().any(Column::takes_nil);
        let negate = |literal: &Literal| match literal.clone() {
            _ if !variables(literal.terms()).is_subset(&known) => None,
            Literal::Atom(atom) => Some(Literal::Not(atom)),
            Literal::Not(atom) => Some(Literal::Atom(atom)),
            // Neither `<` nor `>=` holds of `nil`.
            Literal::Compare(comparison, sides)
                if !matches!(comparison, Comparison::Equal | Comparison::Unequal)
                    && sides.iter().any(|side| may_be_nil(side, &|_| takes_nil)) =>
            {
                None
            }
            Literal::Compare(comparison, sides) if wildcard(&sides).is_none() => {
                Some(Literal::Compare(comparison.negated(), sides))
            }
            _ => None,
        };
        if let Some(negations) = tests.iter().map(negate).collect::<Option<Vec<_>>>() {
            return Ok(negations.into_iter().map(|it| [&bindings[..], &[it]].concat()).collect());
        }
        // The body has variables of its own, so it fails when it has no solutions to count.
        let (result, outer) =
            (into.new_variable("_count", atom.span), &all_variables(&tests) & &known);
        let zero = Expression::leaf(Node::Constant(Value::Int(0)), atom.span);
        let count = Aggregate {
            result: result.clone(),
            function: Aggregator::Count,
            value: None,
            body: tests,
            outer,
        };
        Ok(vec![
            [
                bindings,
                vec![
                    Literal::Aggregate(count),
                    Literal::Compare(Comparison::Equal, [result, zero]),
                ],
            ]
            .concat(),
        ])
    }
}

struct Instance {
    /// Equations that only give the clause's variables their values.
    bindings: Vec<Literal>,
    /// What must hold. `None` if the head cannot match.
    tests: Option<Vec<Literal>>,
    /// The variables that have their values from the atom.
    known: Variables,
}

fn refuse_in_aggregate(literal: &Literal, definitions: &Definitions) -> Checked {
    let Literal::Aggregate(aggregate) = literal else { return Ok(()) };
    let mut found = None;
    clause::walk(&aggregate.body, &mut |inner| {
        found = found.or(inner
            .atom()
            .filter(|it| definitions.get(&it.relation).is_some_and(|it| it.required)));
    });
    found.map_or(Ok(()), |atom| {
        let fault = Fault::new(
            atom.span,
            "an aggregate cannot read an `inline` relation whose rules leave variables unbound",
        );
        Err(fault.help("write its conditions into the aggregate"))
    })
}
