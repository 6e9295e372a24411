//! A checked clause becomes a rule of the core.

use std::collections::{HashMap, HashSet};

use super::Checker;
use super::clause::{self, Clause, Use, Variables, all_variables, variables, wildcard};
use crate::syntax::ast::{Expression, Node};
use crate::{
    Aggregate, Aggregator, Atom, Column, Comparison, Failure, Functor, Literal, Range, Role, Rule,
    Term, Type, Value, Variable,
};

type Numbering<'a> = &'a dyn Fn(Variable) -> Variable;

/// Computes what has no variables, if that does not fail.
pub(super) fn term(expression: &Expression, number: Numbering<'_>) -> Term {
    let mut operands: Vec<_> = expression.operands.iter().map(|it| term(it, number)).collect();
    let values = constants(&operands);
    let branch = match &expression.node {
        Node::Variable(variable) => return Term::Variable(number(*variable)),
        Node::Constant(value) => return Term::Constant(value.clone()),
        Node::Cast(_) => return operands.remove(0),
        Node::Call(functor) => {
            let values = values.filter(|_| !matches!(functor, Functor::External(_)));
            let value = values.and_then(|values| functor.apply(&values).ok());
            return value.map_or_else(|| Term::Call(functor.clone(), operands), Term::Constant);
        }
        Node::Record(_) => None,
        Node::Branch(name) => Some(name.text.clone()),
        _ => return Term::Wildcard,
    };
    let value = values.and_then(|values| Value::record(branch.clone(), values));
    value.map_or(Term::Record(branch, operands), Term::Constant)
}

fn constants(terms: &[Term]) -> Option<Vec<Value>> {
    terms
        .iter()
        .map(|it| if let Term::Constant(value) = it { Some(value.clone()) } else { None })
        .collect()
}

/// Why a term with no variables has no value.
pub(super) fn failure(expression: &Expression) -> Option<Failure> {
    fn innermost(term: &Term) -> Option<Failure> {
        match term {
            Term::Call(functor, operands) if let Some(values) = constants(operands) => {
                functor.apply(&values).err()
            }
            Term::Call(_, operands) | Term::Record(_, operands) => {
                operands.iter().find_map(innermost)
            }
            _ => None,
        }
    }
    innermost(&term(expression, &|variable| variable))
}

fn atom(used: &Use, number: Numbering<'_>) -> Atom {
    Atom {
        relation: used.relation,
        terms: used.terms.iter().map(|it| term(it, number)).collect(),
        span: used.span,
    }
}

fn literal(checked: &clause::Literal, number: Numbering<'_>) -> Literal {
    let result = || checked.terms()[0].variable().map_or(0, number);
    match checked {
        clause::Literal::Atom(used) => Literal::Atom(atom(used, number)),
        clause::Literal::Not(used) => Literal::Not(atom(used, number)),
        clause::Literal::Compare(comparison, [left, right]) => {
            Literal::Compare(*comparison, term(left, number), term(right, number))
        }
        clause::Literal::Aggregate(aggregate) => Literal::Aggregate(Aggregate {
            result: result(),
            function: aggregate.function,
            value: aggregate.value.as_ref().map(|it| term(it, number)),
            body: aggregate.body.iter().map(|it| literal(it, number)).collect(),
            outer: aggregate.outer.iter().map(|&it| number(it)).collect(),
        }),
        clause::Literal::Range(numeric, terms) => Literal::Range(Range {
            result: result(),
            numeric: *numeric,
            arguments: terms[1..].iter().map(|it| term(it, number)).collect(),
        }),
    }
}

/// Turns `r = count : {...}, n = r` back into `n = count : {...}`, and notes each such `r` and `n`.
fn rejoin(
    body: &mut Vec<clause::Literal>,
    given: &Variables,
    joined: &mut HashMap<Variable, Variable>,
) {
    let mut kept: Vec<clause::Literal> = Vec::with_capacity(body.len());
    for mut literal in body.drain(..) {
        if let clause::Literal::Aggregate(aggregate) = &mut literal {
            rejoin(&mut aggregate.body, &aggregate.outer, joined);
        }
        let (result, inputs) = match kept.last() {
            Some(clause::Literal::Aggregate(it)) => (it.result.variable(), it.outer.clone()),
            Some(clause::Literal::Range(_, terms)) => (terms[0].variable(), variables(&terms[1..])),
            _ => (None, Variables::new()),
        };
        if let clause::Literal::Compare(Comparison::Equal, [left, right]) = &literal
            && let (Some(name), Some(result)) =
                (left.variable(), result.filter(|&it| right.variable() == Some(it)))
            && name < result
            && !(inputs.contains(&name)
                || given.contains(&name)
                || joined.contains_key(&name)
                || joined.contains_key(&result))
        {
            joined.insert(result, name);
        } else {
            kept.push(literal);
        }
    }
    *body = kept;
}

impl Checker<'_> {
    pub(super) fn emit(&mut self, mut clause: Clause) -> Rule {
        self.project_wildcards(&mut clause.body);
        let mut joined = HashMap::new();
        rejoin(&mut clause.body, &Variables::new(), &mut joined);
        let target = |variable: Variable| joined.get(&variable).copied().unwrap_or(variable);
        let used = &all_variables(&clause.body) | &variables(&clause.head.terms);
        let used = Vec::from_iter(used.into_iter().map(target).collect::<Variables>());
        let number = |variable: Variable| used.binary_search(&target(variable)).unwrap_or(0);
        let (mut taken, mut repeats) = (HashSet::new(), 1..);
        let name = |&variable: &Variable| {
            let mut name = clause.variables[variable].to_string();
            while !taken.insert(name.clone()) {
                name = format!(
                    "{}_{}",
                    clause.variables[variable].text.replace('\'', ""),
                    repeats.next().unwrap_or(0)
                );
            }
            name
        };
        Rule {
            head: atom(&clause.head, &number),
            body: clause.body.iter().map(|it| literal(it, &number)).collect(),
            variables: used.iter().map(name).collect(),
            span: clause.span,
        }
    }

    /// Soufflé counts the rows of an aggregate's only atom, but of a more complex body only the
    /// distinct values of its named variables. There, an atom with `_` reads a projection.
    fn project_wildcards(&mut self, body: &mut [clause::Literal]) {
        for literal in body {
            let clause::Literal::Aggregate(aggregate) = literal else { continue };
            self.project_wildcards(&mut aggregate.body);
            if matches!(aggregate.function, Aggregator::Min | Aggregator::Max)
                || is_one_scan(&aggregate.body)
            {
                continue;
            }
            for literal in &mut aggregate.body {
                if let clause::Literal::Atom(used) = literal
                    && wildcard(&used.terms).is_some()
                {
                    self.project(used);
                }
            }
        }
    }

    fn project(&mut self, used: &mut Use) {
        let source = &self.program.relations[used.relation];
        let has_optional = source.columns.iter().any(|column| column.is_optional);
        let mut kept = Vec::new();
        let terms = used
            .terms
            .iter()
            .zip(&source.columns)
            .map(|(it, column)| self.pattern(it, column.kind, &mut kept));
        let read = Atom { relation: used.relation, terms: terms.collect(), span: used.span };
        let variables: Vec<_> = (1..=kept.len()).map(|index| format!("_{index}")).collect();
        let columns = kept.iter().zip(&variables).map(|((_, kind), name)| Column {
            name: name.clone(),
            kind: *kind,
            is_optional: has_optional,
        });
        let relation =
            self.add_unnamed(&source.name.clone(), Role::Hidden, columns.collect(), used.span);
        let head = Atom {
            relation,
            terms: (0..kept.len()).map(Term::Variable).collect(),
            span: used.span,
        };
        self.program.rules.push(Rule {
            head,
            body: vec![Literal::Atom(read)],
            variables,
            span: used.span,
        });
        *used = Use {
            relation,
            terms: kept.into_iter().map(|(term, _)| term).collect(),
            span: used.span,
        };
    }

    /// `expression` with a variable for each largest part that has no `_`. Those go to `kept`.
    fn pattern(
        &self,
        expression: &Expression,
        kind: Type,
        kept: &mut Vec<(Expression, Type)>,
    ) -> Term {
        let (branch, fields) = match &expression.node {
            _ if wildcard([expression]).is_none() => {
                kept.push((expression.clone(), kind));
                return Term::Variable(kept.len() - 1);
            }
            Node::Cast(_) => return self.pattern(&expression.operands[0], kind, kept),
            Node::Record(id) => (None, id.and_then(|id| self.types.fields(id))),
            Node::Branch(name) => {
                (Some(name.text.clone()), self.types.branch(name).ok().map(|it| it.1))
            }
            _ => return Term::Wildcard,
        };
        let kind =
            |index: usize| fields.and_then(|it| it.get(index)).map_or(Type::Any, |it| it.kind);
        let operands = expression.operands.iter().enumerate();
        Term::Record(
            branch,
            operands.map(|(index, it)| self.pattern(it, kind(index), kept)).collect(),
        )
    }
}

/// At most one positive atom, in which no variable repeats, and no aggregate or range.
fn is_one_scan(body: &[clause::Literal]) -> bool {
    let (mut atoms, mut seen, mut simple) = (0, HashSet::new(), true);
    for literal in body {
        match literal {
            clause::Literal::Atom(used) => {
                atoms += 1;
                used.terms.iter().for_each(|term| {
                    term.walk(&mut |part| {
                        simple &= part.variable().is_none_or(|it| seen.insert(it))
                    })
                });
            }
            clause::Literal::Aggregate(_) | clause::Literal::Range(..) => simple = false,
            clause::Literal::Not(_) | clause::Literal::Compare(..) => {}
        }
    }
    simple && atoms <= 1
}
