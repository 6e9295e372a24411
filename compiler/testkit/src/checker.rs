//! Checks a proof against the program and its true model. It shares no code with the prover: it
//! generates by brute force and tests, where the prover searches.

use std::collections::BTreeMap;

use tidelog_lang::proof::{Law, Premise, Proof, Reason, Step};
use tidelog_lang::reference::Model;
use tidelog_lang::{Aggregate, Aggregator, Comparison, Keep, Literal, Program, RelationId, Role};
use tidelog_lang::{Row, Term, Total, Value};

use crate::Oracle;

type Values = Vec<Option<Value>>;

/// Panics unless `proof` is complete, sound, not circular, and of least height in each stratum.
/// `model` is the oracle's.
pub fn check_proof(oracle: &Oracle, model: &Model, proof: &Proof) {
    let strata = oracle.program.strata().into_iter().map(|it| it.relations).collect();
    let mut checker =
        Checker { oracle, model, strata, steps: &proof.steps, heights: BTreeMap::new() };
    assert!(model.rows[proof.steps[0].relation].contains(&proof.steps[0].row));
    checker.height(0);
}

struct Checker<'a> {
    oracle: &'a Oracle,
    model: &'a Model,
    strata: Vec<Vec<RelationId>>,
    steps: &'a [Step],
    /// `None` while a step's premises are being checked.
    heights: BTreeMap<usize, Option<u32>>,
}

impl Checker<'_> {
    /// Checks a step and those under it. Gives its height within its stratum.
    fn height(&mut self, at: usize) -> u32 {
        let step = &self.steps[at];
        if let Some(height) = self.heights.insert(at, None) {
            self.heights.insert(at, height);
            return height.unwrap_or_else(|| panic!("{step:?} rests on itself"));
        }
        let program = &self.oracle.program;
        let stratum = self.strata.iter().find(|it| it.contains(&step.relation)).unwrap().clone();
        let mut height = 1;
        for premise in self.premises(program, step) {
            let below = self.height(premise);
            let Step { relation, row, .. } = &self.steps[premise];
            if stratum.contains(relation) {
                height = height.max(below + 1);
            } else {
                assert!(self.model.rows[*relation].contains(row), "{step:?} uses a dropped row");
            }
        }
        assert_eq!(step.superseded, !self.model.rows[step.relation].contains(&step.row));
        // An `eqrel` or a `lub` takes its laws within a stage, and a proof may cite a superseded row
        // that came too late to join.
        let has_stages = |&id: &RelationId| {
            let keep = &program.relations[id].keep;
            !matches!(keep, Keep::Equivalence | Keep::Undominated(_) | Keep::Joined { .. })
        };
        if stratum.iter().all(has_stages) && !self.oracle.may_reorder(step.relation) {
            assert_eq!(
                height, self.model.working[step.relation][&step.row],
                "the height of {step:?}"
            );
        }
        self.heights.insert(at, Some(height));
        height
    }

    /// Checks that a step follows from its premises, and gives them.
    fn premises(&self, program: &Program, step: &Step) -> Vec<usize> {
        let relation = &program.relations[step.relation];
        match &step.reason {
            Reason::Truncated => panic!("{step:?} has no proof"),
            Reason::Base => assert!(self.oracle.stored[&step.relation].contains(&step.row)),
            Reason::Stated => {
                assert!(relation.role != Role::Base && relation.facts.contains(&step.row))
            }
            Reason::Law(Law::Join, premises) => {
                let Keep::Joined { column, join } = &relation.keep else { panic!("{step:?}") };
                let mut joined = self.steps[premises[0]].row.clone();
                for Step { relation, row, .. } in premises.iter().map(|&at| &self.steps[at]) {
                    let value = join.join(&joined[*column], &row[*column]).unwrap();
                    joined[*column] = row[*column].clone();
                    assert_eq!((*relation, row), (step.relation, &joined));
                    joined[*column] = value;
                }
                assert_eq!(joined, step.row);
                return premises.clone();
            }
            Reason::Law(law, premises) => {
                assert!(matches!(relation.keep, Keep::Equivalence));
                assert!(premises.iter().all(|&it| self.steps[it].relation == step.relation));
                let rows: Vec<_> = premises.iter().map(|&it| &self.steps[it].row).collect();
                let follows = match (law, &rows[..]) {
                    (Law::Reflexivity, [a]) => [&a[0], &a[0]],
                    (Law::Symmetry, [a]) => [&a[1], &a[0]],
                    (Law::Transitivity, [a, b]) if a[1] == b[0] => [&a[0], &b[1]],
                    _ => panic!("{step:?} misuses its law"),
                };
                assert_eq!(follows, [&step.row[0], &step.row[1]]);
                return premises.clone();
            }
            Reason::Rule { rule, values, premises } => {
                let rule = &program.rules[*rule];
                assert_eq!(rule.head.relation, step.relation);
                assert_eq!(row(&rule.head.terms, values).as_ref(), Some(&step.row));
                assert_eq!(premises.len(), rule.body.len());
                let mut facts = Vec::new();
                for pair in rule.body.iter().zip(premises) {
                    let holds = match pair {
                        (Literal::Atom(atom), Premise::Fact(at)) => {
                            facts.push(*at);
                            let Step { relation, row, .. } = &self.steps[*at];
                            *relation == atom.relation && all_fit(&atom.terms, row, values)
                        }
                        (Literal::Aggregate(it), Premise::Aggregate { matches }) => {
                            self.aggregate(it, values) == (values[it.result].clone(), *matches)
                        }
                        (literal @ Literal::Not(_), Premise::Absent)
                        | (
                            literal @ (Literal::Compare(..) | Literal::Range(_)),
                            Premise::Condition,
                        ) => self.holds(literal, values),
                        _ => false,
                    };
                    assert!(holds, "{pair:?} in {step:?}");
                }
                return facts;
            }
        }
        Vec::new()
    }

    /// For a literal that is not a positive atom, once all its variables have values.
    fn holds(&self, literal: &Literal, values: &Values) -> bool {
        match literal {
            Literal::Not(atom) => {
                atom.terms.iter().all(|term| is_defined(term, values))
                    && !self.model.rows[atom.relation]
                        .iter()
                        .any(|it| all_fit(&atom.terms, it, values))
            }
            Literal::Compare(Comparison::Equal, left, right) => [(left, right), (right, left)]
                .iter()
                .any(|(a, b)| value(a, values).is_some_and(|it| fits(b, &it, values))),
            Literal::Compare(comparison, left, right) => value(left, values)
                .zip(value(right, values))
                .is_some_and(|(left, right)| comparison.holds(&left, &right)),
            _ => self.offers(literal, values).iter().any(|(term, it)| fits(term, it, values)),
        }
    }

    /// The values that a literal could give a pattern, if its inputs have theirs.
    fn offers(&self, literal: &Literal, values: &Values) -> Vec<(Term, Value)> {
        match literal {
            Literal::Compare(Comparison::Equal, left, right) => {
                let offer = |from, to: &Term| Some((to.clone(), value(from, values)?));
                offer(left, right).or(offer(right, left)).into_iter().collect()
            }
            Literal::Range(it) => {
                let range = row(&it.arguments, values).and_then(|row| it.numeric.range(&row).ok());
                range
                    .into_iter()
                    .flatten()
                    .map(|value| (Term::Variable(it.result), value))
                    .collect()
            }
            Literal::Aggregate(it) if it.outer.iter().all(|&outer| values[outer].is_some()) => {
                let result = self.aggregate(it, values).0;
                result.map(|value| (Term::Variable(it.result), value)).into_iter().collect()
            }
            _ => Vec::new(),
        }
    }

    /// An aggregate's value, and how many rows went into it.
    fn aggregate(&self, aggregate: &Aggregate, outer: &Values) -> (Option<Value>, usize) {
        let mut start = vec![None; outer.len()];
        aggregate.outer.iter().for_each(|&it| start[it] = outer[it].clone());
        let (mut guesses, mut rest) = (vec![(start, Vec::new())], Vec::new());
        for literal in &aggregate.body {
            let Literal::Atom(atom) = literal else {
                rest.push(literal);
                continue;
            };
            let extend = |(values, used): (Values, Vec<_>)| {
                self.model.rows[atom.relation].iter().map(move |row| {
                    let mut values = values.clone();
                    atom.terms.iter().zip(row).for_each(|(term, it)| guess(term, it, &mut values));
                    (values, [&used[..], &[(&atom.terms, row)]].concat())
                })
            };
            guesses = guesses.into_iter().flat_map(extend).collect();
        }
        let (mut found, mut total) = (Vec::new(), Total::default());
        for (values, used) in guesses {
            for values in self.complete(values, &rest) {
                if used.iter().all(|(terms, row)| all_fit(terms, row, &values))
                    && rest.iter().all(|literal| self.holds(literal, &values))
                {
                    found.extend(
                        aggregate.value.as_ref().map_or(Some(0.into()), |it| value(it, &values)),
                    );
                }
            }
        }
        found.retain(|value| *value != Value::Nil);
        found.sort();
        let mut add_up = || found.iter().for_each(|it| total.add(it, 1));
        if matches!(aggregate.function, Aggregator::Sum(_) | Aggregator::Mean) {
            add_up();
        }
        let result = match aggregate.function {
            Aggregator::Count => Some((found.len() as i64).into()),
            Aggregator::Sum(numeric) => Some(total.sum(numeric)),
            Aggregator::Mean => total.mean(),
            Aggregator::Min => found.iter().min().cloned(),
            Aggregator::Max => found.iter().max().cloned(),
            Aggregator::List => Value::record(None, found.clone()),
        };
        (result, found.len())
    }

    /// Each way in which `literals` give values to the variables that have none.
    fn complete(&self, values: Values, literals: &[&Literal]) -> Vec<Values> {
        for literal in literals {
            let apply = |(term, value): (Term, Value)| {
                let mut values = values.clone();
                guess(&term, &value, &mut values);
                values
            };
            let ways: Vec<_> = self.offers(literal, &values).into_iter().map(apply).collect();
            if ways.first().is_some_and(|first| *first != values) {
                return ways.into_iter().flat_map(|way| self.complete(way, literals)).collect();
            }
        }
        vec![values]
    }
}

/// Gives the variables of `term` that have no value the one that they face in `value`.
fn guess(term: &Term, value: &Value, values: &mut Values) {
    match (term, value) {
        (Term::Variable(it), _) if values[*it].is_none() => values[*it] = Some(value.clone()),
        (Term::Record(_, terms), Value::Record(record)) => {
            terms.iter().zip(record.fields()).for_each(|(term, it)| guess(term, it, values));
        }
        _ => {}
    }
}

fn value(term: &Term, values: &Values) -> Option<Value> {
    match term {
        Term::Variable(variable) => values[*variable].clone(),
        Term::Wildcard => None,
        Term::Constant(value) => Some(value.clone()),
        Term::Record(branch, terms) => Value::record(branch.clone(), row(terms, values)?),
        Term::Call(functor, terms) => functor.apply(&row(terms, values)?).ok(),
    }
}

fn row(terms: &[Term], values: &Values) -> Option<Row> {
    terms.iter().map(|term| value(term, values)).collect()
}

fn is_defined(term: &Term, values: &Values) -> bool {
    match term {
        Term::Wildcard => true,
        Term::Record(_, terms) => terms.iter().all(|term| is_defined(term, values)),
        _ => value(term, values).is_some(),
    }
}

fn fits(term: &Term, target: &Value, values: &Values) -> bool {
    match (term, target) {
        (Term::Wildcard, _) => true,
        (Term::Record(branch, terms), Value::Record(record)) => {
            branch.as_deref() == record.branch() && all_fit(terms, record.fields(), values)
        }
        _ => value(term, values).as_ref() == Some(target),
    }
}

fn all_fit(terms: &[Term], row: &[Value], values: &Values) -> bool {
    terms.len() == row.len() && terms.iter().zip(row).all(|(term, it)| fits(term, it, values))
}
