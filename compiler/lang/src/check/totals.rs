//! Lowers `count`, `sum`, `mean`, `list` and `join` in a head to ordinary aggregates.
//!
//! Each rule derives into one hidden relation: its group, its values, and whatever tells one match
//! of its body from another. One more rule aggregates that.
//!
//! ```text
//! total(Team, sum(P)) :- pay(_, Team, P).
//!
//! total#rows(Team, P, _any) :- pay(_any, Team, P).
//! total(Team, S) :- total#rows(Team, _, _), S = sum P : total#rows(Team, P, _).
//! ```

use std::collections::{BTreeMap, BTreeSet};

use super::clause::{self, Clause, Variables, variables};
use super::relations::rules;
use super::{Checked, Checker};
use crate::diagnostic::Fault;
use crate::syntax::ast::{self, Expression, Form, Formula, Item, Name, Node};
use crate::{
    Aggregate, Aggregator, Atom, Builtin, Column, Comparison, Functor, Literal, Numeric, Relation,
    RelationId, Role, Rule, Span, Term, Type, Value, Variable,
};

/// An aggregate in a head.
#[derive(Clone, PartialEq)]
struct Fold {
    function: Aggregator,
    has_value: bool,
    /// Of a `join`.
    separator: Option<Value>,
}

/// A relation with aggregates in its heads.
pub(super) struct Totals {
    /// For each column. `None` is a column of the group.
    folds: Vec<Option<Fold>>,
    /// Of the first rule that has them.
    span: Span,
    /// The types of the hidden relation's first columns: the head's, without those of `count()`.
    columns: Vec<Column>,
    /// Each clause, with only those columns in its head, and what tells its matches apart.
    clauses: Vec<(Clause, Identity)>,
}

struct Identity {
    /// The clauses of one head of one rule share it.
    source: usize,
    variables: Vec<Variable>,
}

/// A `min` or `max` counts if it stands beside another aggregate.
fn folds(terms: &[Expression]) -> Checked<Vec<Option<Fold>>> {
    let fold = |term: &Expression| {
        let function = match term.node {
            Node::Fold(function) => function,
            Node::Best { greatest: true } => Aggregator::Max,
            Node::Best { greatest: false } => Aggregator::Min,
            _ => return Ok(None),
        };
        let separator = term.operands.get(1).map(|separator| match &separator.node {
            Node::Constant(text @ Value::Str(_)) => Ok(text.clone()),
            _ => Err(Fault::new(separator.span, "in a head, the separator must be a string")),
        });
        let has_value = !term.operands.is_empty();
        Ok(Some(Fold { function, has_value, separator: separator.transpose()? }))
    };
    terms.iter().map(fold).collect()
}

/// Names for the columns of a head with aggregates, such as `Team` and `sum_Pay`, if they all differ.
pub(super) fn column_names(rule: &ast::Rule, head: &ast::Atom) -> Option<Vec<String>> {
    head.terms.iter().find(|term| matches!(term.node, Node::Fold(_)))?;
    let variable = |term: &Expression| term.variable().map(|own| &rule.variables[own]);
    let name = |(index, (term, fold)): (usize, (&Expression, Option<Fold>))| match fold {
        None => variable(term).map_or_else(|| format!("column{}", index + 1), Name::to_string),
        Some(Fold { function, separator, .. }) => {
            let function = if separator.is_some() { "join".into() } else { function.to_string() };
            term.operands
                .first()
                .and_then(variable)
                .map_or(function.clone(), |value| format!("{function}_{value}"))
        }
    };
    let names: Vec<_> =
        head.terms.iter().zip(folds(&head.terms).ok()?).enumerate().map(name).collect();
    (BTreeSet::from_iter(&names).len() == names.len()).then_some(names)
}

/// Puts a new variable in place of each `_` of a positive atom.
fn name_wildcards(formula: &mut Formula, is_negated: bool, names: &mut Vec<Name>) {
    match formula {
        Formula::Atom(atom) if !is_negated => {
            for term in atom.terms.iter_mut() {
                term.walk_mut(&mut |part| {
                    if matches!(part.node, Node::Wildcard) {
                        part.node = Node::Variable(names.len());
                        names.push(Name { text: "_any".into(), span: part.span });
                    }
                });
            }
        }
        Formula::Not(inner) => name_wildcards(inner, !is_negated, names),
        Formula::And(parts) | Formula::Or(parts) => {
            parts.iter_mut().for_each(|part| name_wildcards(part, is_negated, names))
        }
        Formula::Atom(_) | Formula::Compare(..) => {}
    }
}

impl Checker<'_> {
    /// Finds the relations that have aggregates in a head.
    pub(super) fn declare_totals(&mut self, items: &[Item]) {
        for rule in rules(items).filter(|rule| rule.form == Form::Rule) {
            for head in &rule.heads {
                if head.terms.iter().any(|term| matches!(term.node, Node::Fold(_))) {
                    let declared = self.declare_total(head, rule.span);
                    self.report(declared);
                }
            }
        }
    }

    fn declare_total(&mut self, head: &ast::Atom, span: Span) -> Checked {
        let (id, folds) = (self.resolve(head)?, folds(&head.terms)?);
        if self.program.relations[id].role == Role::Base {
            let message =
                format!("`{}` is an `.input`, so its head cannot aggregate", head.relation);
            return Err(Fault::new(head.span, message).help("aggregate in a second relation"));
        }
        self.inline.remove(&id);
        let (columns, clauses) = Default::default();
        self.totals.entry(id).or_insert(Totals { folds, span, columns, clauses });
        Ok(())
    }

    /// Checks that the heads of `rule` agree with their relations' others, and readies it for flattening.
    pub(super) fn prepare_totals(&self, rule: &mut ast::Rule) -> Checked {
        let mut has_totals = false;
        for head in rule.heads.iter_mut().filter(|_| rule.form != Form::Subsumption) {
            let id = self.names.get(&head.relation.text);
            let Some(totals) = id.and_then(|id| self.totals.get(id)) else { continue };
            self.resolve(head)?;
            if folds(&head.terms)? != totals.folds {
                let (name, (file, line, _)) =
                    (&head.relation, self.program.sources.locate(totals.span));
                let message = format!(
                    "each rule of `{name}` must have the aggregates of the one at {file}:{line}"
                );
                return Err(Fault::new(head.span, message).help(
                    "they make one total over all its rules; add other rows in a second relation",
                ));
            }
            for (term, fold) in head.terms.iter_mut().zip(&totals.folds) {
                if let Some(fold) = fold {
                    term.node = Node::Fold(fold.function);
                }
            }
            has_totals = true;
        }
        if has_totals {
            name_wildcards(&mut rule.body, false, &mut rule.variables);
        }
        Ok(())
    }

    /// Takes the inferred clauses of one head of one rule, each with the types of its head's terms.
    ///
    /// A match is told by the variables of its atoms and ranges, and those that all alternatives have.
    /// So a row that satisfies two sides of a disjunction counts once.
    pub(super) fn add_to_totals(&mut self, clauses: Vec<(Clause, Vec<Column>)>) {
        let named =
            clauses.iter().map(|(clause, _)| Variables::from_iter(clause.named_variables()));
        let common = named.reduce(|left, right| &left & &right).unwrap_or_default();
        let mut source = None;
        for (mut clause, types) in clauses {
            let totals = self.totals.get_mut(&clause.head.relation).expect("it has totals");
            let values = clause.head.terms.drain(..).zip(types).filter_map(|(term, column)| {
                match term.node {
                    Node::Fold(_) => Some((term.operands.into_iter().next()?, column)),
                    _ => Some((term, column)),
                }
            });
            let (terms, types): (Vec<_>, Vec<_>) = values.unzip();
            if totals.clauses.is_empty() {
                totals.columns.clone_from(&types);
            }
            totals.columns.iter_mut().zip(&types).for_each(|(column, other)| column.widen(other));

            let mut telling = common.clone();
            for literal in &clause.body {
                match literal {
                    clause::Literal::Atom(atom) => telling.extend(variables(&atom.terms)),
                    clause::Literal::Range(_, terms) => telling.extend(terms[0].variable()),
                    _ => {}
                }
            }
            telling.retain(|&own| !terms.iter().any(|term| term.variable() == Some(own)));
            clause.head.terms = terms;
            let source = *source.get_or_insert(totals.clauses.len());
            totals.clauses.push((clause, Identity { source, variables: Vec::from_iter(telling) }));
        }
    }

    /// Adds the hidden relations and the rules that aggregate them. Gives the clauses that derive them.
    pub(super) fn lower_totals(&mut self) -> Vec<Clause> {
        let mut lowered = Vec::new();
        for (id, Totals { folds, span, mut columns, clauses }) in std::mem::take(&mut self.totals) {
            let Some(width) = clauses.iter().map(|(_, identity)| identity.variables.len()).max()
            else {
                continue;
            };
            // Matches of different shapes are different, so each shape gets a number.
            let mut shapes = BTreeMap::new();
            let numbers = clauses.iter().map(|(clause, Identity { source, variables })| {
                let places = variables
                    .iter()
                    .map(|&own| (own.min(clause.written), clause.variables[own].span.start));
                let next = shapes.len() as i64 + 1;
                *shapes.entry((*source, Vec::from_iter(places))).or_insert(next)
            });
            let numbers: Vec<_> = numbers.collect();
            let is_numbered = shapes.len() > 1;
            let arity = columns.len() + width + usize::from(is_numbered);
            columns.resize(arity, Column::default());
            for (index, column) in columns.iter_mut().enumerate() {
                column.name = format!("column{}", index + 1);
            }
            let (rows, name) = (self.program.relations.len(), &self.program.relations[id].name);
            let (name, role) = (format!("{name}#rows"), Role::Hidden);
            self.program.relations.push(Relation {
                name,
                role,
                columns,
                span,
                ..Relation::default()
            });
            for ((mut clause, identity), number) in clauses.into_iter().zip(numbers) {
                let leaf = |node| Expression::leaf(node, clause.head.span);
                let terms = &mut clause.head.terms;
                terms.extend(identity.variables.into_iter().map(Node::Variable).map(leaf));
                terms.resize(arity, leaf(Node::Constant(number.into())));
                clause.head.relation = rows;
                lowered.push(clause);
            }
            let rule = self.aggregation(id, rows, &folds, span);
            self.program.rules.push(rule);
        }
        lowered
    }

    /// The rule that derives `id` from its hidden `rows`.
    fn aggregation(
        &self,
        id: RelationId,
        rows: RelationId,
        folds: &[Option<Fold>],
        span: Span,
    ) -> Rule {
        let [columns, sources] = [id, rows].map(|id| &self.program.relations[id].columns);
        // Each column of the head has the variable of its position.
        let mut names: Vec<_> = (1..=folds.len()).map(|number| format!("_{number}")).collect();
        let is_stored = |&at: &usize| folds[at].as_ref().is_none_or(|fold| fold.has_value);
        let stored: Vec<_> = (0..folds.len()).filter(is_stored).collect();
        let outer: Vec<_> = (0..folds.len()).filter(|&at| folds[at].is_none()).collect();
        let mut group = Atom { relation: rows, terms: vec![Term::Wildcard; sources.len()], span };
        for (term, &at) in group.terms.iter_mut().zip(&stored).filter(|(_, at)| outer.contains(at))
        {
            *term = Term::Variable(at);
        }
        let mut head =
            Atom { relation: id, terms: (0..folds.len()).map(Term::Variable).collect(), span };
        let mut body = vec![Literal::Atom(group.clone())];
        for (result, fold) in folds.iter().enumerate() {
            let Some(Fold { function, separator, .. }) = fold else { continue };
            let (mut matches, mut value, mut tests) = (group.clone(), None, Vec::new());
            if let Some(source) = stored.iter().position(|&at| at == result) {
                let own = Term::Variable(names.len());
                names.push(format!("Value{}", result + 1));
                if *function != Aggregator::Count {
                    (matches.terms[source], value) = (own.clone(), Some(own));
                } else if sources[source].is_optional {
                    matches.terms[source] = own.clone();
                    tests.push(Literal::Compare(
                        Comparison::Unequal,
                        own,
                        Term::Constant(Value::Nil),
                    ));
                } else {
                    names.pop();
                }
            }
            let kind = columns[result].kind;
            if *function == Aggregator::List {
                let builtin = match separator {
                    Some(_) => Builtin::Join,
                    None if kind == Type::Symbol => Builtin::ListText,
                    None => Builtin::List,
                };
                let separator = separator.clone().map(Term::Constant);
                let arguments = [Term::Variable(result)].into_iter().chain(separator);
                head.terms[result] = Term::Call(Functor::Builtin(builtin), arguments.collect());
            }
            let function = match (function, kind) {
                (Aggregator::Sum(_), Type::Number) => Aggregator::Sum(Numeric::Signed),
                (Aggregator::Sum(_), Type::Unsigned) => Aggregator::Sum(Numeric::Unsigned),
                (Aggregator::Sum(_), Type::Float) => Aggregator::Sum(Numeric::Float),
                _ => *function,
            };
            tests.insert(0, Literal::Atom(matches));
            let outer = outer.clone();
            body.push(Literal::Aggregate(Aggregate {
                result,
                function,
                value,
                body: tests,
                outer,
            }));
        }
        Rule { head, body, variables: names, span }
    }
}
