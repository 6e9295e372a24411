//! Flattens one checked rule: nested terms become conditions, and aggregates and negations with
//! wildcards become helper tables.

use super::groups::Aggregation;
use super::rule::{Body, Condition, FlatAtom, Mode, Operand, Test, operands};
use super::{Reduction, TableRef, Unit};
use crate::walk::{has_call, visit_terms};
use crate::{Aggregate, Aggregator, Atom, Comparison, Literal, RelationId, Term, Value, Variable};

/// `known` without the atoms that only test the aggregate's result, whose product with the others would give
/// the groups. An aggregate that may fail keeps them, so as not to fail for a group that the rule lacks.
fn without_tests(known: &Body, aggregate: &Aggregate) -> Body {
    let mut may_fail = aggregate.value.as_ref().is_some_and(has_call);
    visit_terms(&aggregate.body, &mut |term| may_fail |= has_call(term));
    let without = |start: usize| {
        let factor = known.factor(start);
        let [rest, _] = known.part(|at, _| !factor.contains(&at), |_, _| true);
        let bound = rest.bound();
        let has_groups = aggregate.outer.iter().all(|outer| bound.contains(outer));
        (has_groups && !bound.contains(&aggregate.result)).then_some(rest)
    };
    let is_tested = !may_fail && known.bound().contains(&aggregate.result);
    let mut starts = (0..known.atoms.len()).filter(|&at| is_tested && known.atoms[at].binds());
    starts.find_map(without).unwrap_or_else(|| known.clone())
}

pub(super) struct Flattener<'a> {
    pub unit: &'a mut Unit,
    /// The table that a relation's atoms read.
    pub table: &'a dyn Fn(RelationId) -> TableRef,
    /// Whether that table holds [classes](super::Classes), and not the relation's rows.
    pub has_classes: &'a dyn Fn(RelationId) -> bool,
    /// Whether a negated atom may keep its wildcards, which rules out maintaining it.
    pub once: bool,
    pub origin: usize,
    /// The next unused variable.
    pub fresh: Variable,
    /// The aggregates so far that have groups.
    pub aggregations: Vec<Aggregation>,
    /// The variables so far that stand for the label of a class.
    pub labels: Vec<Variable>,
}

impl Flattener<'_> {
    fn fresh(&mut self) -> Operand {
        self.fresh += 1;
        Operand::Variable(self.fresh - 1)
    }

    pub(super) fn terms(&mut self, terms: &[Term], body: &mut Body) -> Vec<Operand> {
        terms.iter().map(|term| self.term(term, body)).collect()
    }

    fn term(&mut self, term: &Term, body: &mut Body) -> Operand {
        let (test, parts) = match term {
            Term::Variable(variable) => return Operand::Variable(*variable),
            Term::Constant(value) => return Operand::Constant(value.clone()),
            Term::Wildcard => return self.fresh(),
            Term::Record(branch, fields) => (Test::Record(branch.clone()), fields),
            Term::Call(functor, arguments) => (Test::Call(functor.clone()), arguments),
        };
        let result = self.fresh();
        self.define(result.clone(), test, parts, body);
        result
    }

    fn define(&mut self, result: Operand, test: Test, parts: &[Term], body: &mut Body) {
        let mut operands = self.terms(parts, body);
        operands.insert(0, result);
        body.conditions.push(Condition { test, operands });
    }

    /// Adds `literals` to `body`.
    pub(super) fn literals(&mut self, literals: &[Literal], body: &mut Body) {
        let mut aggregates = Vec::new();
        for literal in literals {
            match literal {
                Literal::Atom(atom) => {
                    let arguments = self.terms(&atom.terms, body);
                    let table = (self.table)(atom.relation);
                    let rows = match (self.has_classes)(atom.relation).then(|| self.fresh()) {
                        Some(label) => {
                            self.labels.extend(label.variable());
                            arguments.into_iter().map(|it| vec![it, label.clone()]).collect()
                        }
                        None => vec![arguments],
                    };
                    body.atoms
                        .extend(rows.into_iter().map(|it| FlatAtom::new(table, Mode::Present, it)));
                }
                Literal::Not(atom) if (self.has_classes)(atom.relation) => {
                    aggregates.push(self.count_none(atom, body));
                }
                Literal::Not(atom) => self.negation(atom, body),
                Literal::Compare(comparison, left, right) => {
                    let operands = vec![self.term(left, body), self.term(right, body)];
                    body.conditions.push(Condition { test: Test::Compare(*comparison), operands });
                }
                Literal::Range(range) => {
                    let result = Operand::Variable(range.result);
                    self.define(result, Test::Range(range.numeric), &range.arguments, body);
                }
                Literal::Aggregate(aggregate) => aggregates.push(aggregate.clone()),
            }
        }
        // Those that are ready together are grouped by the same body, not by each other.
        while !aggregates.is_empty() {
            let (known, bound) = (body.evaluable(), body.bound());
            let is_ready = |it: &Aggregate| it.outer.iter().all(|outer| bound.contains(outer));
            let (ready, waiting): (Vec<_>, _) = aggregates.into_iter().partition(is_ready);
            assert!(!ready.is_empty(), "a checked rule's aggregates do not wait for each other");
            for aggregate in ready {
                let atom = self.aggregate(&aggregate, &known);
                body.atoms.push(atom);
            }
            aggregates = waiting;
        }
    }

    fn negation(&mut self, atom: &Atom, body: &mut Body) {
        let table = (self.table)(atom.relation);
        let plain = |term: &Term| !has_wildcard(term) || (self.once && *term == Term::Wildcard);
        if atom.terms.iter().all(plain) {
            let terms = atom.terms.iter();
            let arguments =
                terms.map(|it| (*it != Term::Wildcard).then(|| self.term(it, body))).collect();
            body.atoms.push(FlatAtom { table, mode: Mode::Absent, arguments });
            return;
        }
        let mut holes = Vec::new();
        let pattern: Vec<_> =
            atom.terms.iter().map(|it| self.pattern(it, &mut holes, body)).collect();
        let mut matching = Body::default();
        let arguments = self.terms(&pattern, &mut matching);
        matching.atoms.push(FlatAtom::new(table, Mode::Present, arguments));
        let (inside, outside) = holes.into_iter().unzip();
        let witnessed = self.unit.add_helper(inside, matching, self.origin);
        body.atoms.push(FlatAtom::new(witnessed, Mode::Absent, outside));
    }

    /// A count of the matches of `atom`, which `body` requires to be zero. Unlike a negation, it reads
    /// only the matches that `body` asks about.
    fn count_none(&mut self, atom: &Atom, body: &mut Body) -> Aggregate {
        let (mut holes, result) = (Vec::new(), self.fresh);
        let zero = (self.fresh(), Operand::Constant(Value::Int(0)));
        let mut terms: Vec<_> =
            atom.terms.iter().map(|it| self.pattern(it, &mut holes, body)).collect();
        // A member is in its own class, so there is no need to count the others.
        if let Some(known) = terms.iter().find(|it| !has_wildcard(it)).cloned() {
            terms.iter_mut().filter(|it| **it == Term::Wildcard).for_each(|it| *it = known.clone());
        }
        let outer = holes.iter().filter_map(|(inside, _)| inside.variable()).collect();
        let equal = |(left, right)| Condition {
            test: Test::Compare(Comparison::Equal),
            operands: vec![left, right],
        };
        body.conditions.extend(holes.into_iter().chain([zero]).map(equal));
        let body = vec![Literal::Atom(Atom { terms, ..atom.clone() })];
        Aggregate { result, function: Aggregator::Count, value: None, body, outer }
    }

    /// `term` with a new variable for each part that the enclosing `body` computes.
    fn pattern(
        &mut self,
        term: &Term,
        holes: &mut Vec<(Operand, Operand)>,
        body: &mut Body,
    ) -> Term {
        match term {
            Term::Wildcard | Term::Constant(_) => term.clone(),
            Term::Record(branch, fields) if has_wildcard(term) => {
                let fields = fields.iter().map(|it| self.pattern(it, holes, body));
                Term::Record(branch.clone(), fields.collect())
            }
            _ => {
                let outside = self.term(term, body);
                holes.push((self.fresh(), outside));
                Term::Variable(self.fresh - 1)
            }
        }
    }

    /// An atom that gives the aggregate's result for each binding of its outer variables in `known`.
    fn aggregate(&mut self, aggregate: &Aggregate, known: &Body) -> FlatAtom {
        let group = operands(aggregate.outer.iter().copied());
        let known = &without_tests(known, aggregate);
        let mut groups = Body::default();
        if !group.is_empty() {
            groups.atoms.push(self.unit.project(&group, known, self.origin));
        }

        let mut body = groups.clone();
        self.literals(&aggregate.body, &mut body);
        // Everything else in the body is a function of what its atoms and ranges bind.
        let atoms = body.atoms.iter().filter(|it| it.binds()).flat_map(FlatAtom::variables);
        let ranges = body.conditions.iter().filter(|it| matches!(it.test, Test::Range(_)));
        let mut locals: Vec<_> = atoms.chain(ranges.flat_map(Condition::variables)).collect();
        locals.sort_unstable();
        locals.dedup();
        locals.retain(|it| !aggregate.outer.contains(it));
        let one = Term::Constant(Value::Int(1));
        let value = self.term(aggregate.value.as_ref().unwrap_or(&one), &mut body);
        if matches!(aggregate.function, Aggregator::Min | Aggregator::Max) {
            locals.clear();
            self.unit.skip_nil(&value, &mut body);
        }
        locals.retain(|it| Some(*it) != value.variable());

        let row = [group.clone(), vec![value], operands(locals)].concat();
        let reduction = match aggregate.function {
            Aggregator::Min => Reduction::best(false),
            Aggregator::Max => Reduction::best(true),
            function => Reduction::Total(function),
        };
        let totals = self.unit.add_reduced(group.len(), reduction);
        let has_zero =
            matches!(aggregate.function, Aggregator::Count | Aggregator::Sum(_) | Aggregator::List);
        let placeholder = has_zero.then_some(self.unit.rules.len());
        if has_zero {
            let row = [group.clone(), vec![Operand::Constant(Value::Nil)]].concat();
            self.unit.add_rule(totals, row, groups, self.origin);
        }
        self.unit.add_rule(totals, row, body, self.origin);

        let result = [group.clone(), vec![Operand::Variable(aggregate.result)]].concat();
        if !group.is_empty() {
            let (known, rule) = (known.clone(), self.unit.rules.len() - 1);
            self.aggregations.push(Aggregation { known, group, placeholder, rule });
        }
        FlatAtom::new(TableRef::Local(totals), Mode::Present, result)
    }
}

fn has_wildcard(term: &Term) -> bool {
    match term {
        Term::Wildcard => true,
        Term::Record(_, fields) => fields.iter().any(has_wildcard),
        _ => false,
    }
}
