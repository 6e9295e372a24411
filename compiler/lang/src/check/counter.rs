//! Lowers `autoinc()`, for a program that runs once, to the rank of each solution of the rule.
//!
//! The numbers run from 0 without gaps across the program, in the order of its strata. Until then
//! each `autoinc()` stands in its clause as an atom of a placeholder relation.

use super::binding::Binder;
use super::clause::{Clause, Literal, Use, Variables, variables};
use super::{Checked, Checker};
use crate::diagnostic::Fault;
use crate::syntax::ast::{Expression, Node};
use crate::{Atom, Functor, Options, RelationId, Role, Rule, Span, Term, Type, Value, compile};

/// Numbers the rows of `key`, from `first` up to `next`. Counting the smaller keys takes quadratic
/// time, so many keys are spread over n^(2/3) buckets first. A `symbol` here stands for any value.
const RANKING: &str = "
.decl key(k: symbol)
.decl first, next, buckets(n: number)
.decl rank, bucket(k: symbol, n: number)
.decl size, start(b: number, n: number)
next(f + count : key(_)) :- first(f).
buckets(1) :- n = count : key(_), n <= 256.
buckets(to_number(to_float(n) ^ 0.667)) :- n = count : key(_), n > 256.
bucket(k, ord(k) % n) :- key(k), buckets(n).
size(b, count : bucket(_, b)) :- bucket(_, b).
start(b, f + sum n : { size(c, n), c < b }) :- size(b, _), first(f).
rank(k, s + count : { bucket(j, b), j < k }) :- bucket(k, b), start(b, s).
";
const KEY: usize = 0;
const FIRST: usize = 1;
const NEXT: usize = 2;
const RANK: usize = 4;

impl Checker<'_> {
    /// What stands for an `autoinc()` at `span` in `clause`: a variable, and the atom that binds it.
    pub(super) fn counter(
        &self,
        clause: &mut Clause,
        span: Span,
    ) -> Checked<(Expression, Literal)> {
        let Some(relation) = self.counter else {
            let help = "`tidelog run` supports it; in a daemon its numbers would shift with each update, so use a record as the identifier";
            return Err(
                Fault::new(span, "`autoinc` is not supported in a maintained view").help(help)
            );
        };
        let number = clause.new_variable("_autoinc", span);
        Ok((number.clone(), Literal::Atom(Use { relation, terms: vec![number], span })))
    }

    /// Gives each placeholder in `clause` a ranking of its own to read.
    pub(super) fn number_solutions(&mut self, clause: &mut Clause) -> Checked {
        let is_counter = |literal: &mut Literal| {
            literal.atom().is_some_and(|it| Some(it.relation) == self.counter)
        };
        let counters: Vec<_> = clause.body.extract_if(.., is_counter).collect();
        if self.counter.is_some_and(|it| clause.relations().contains(&it)) {
            return Err(Fault::new(clause.span, "`autoinc` cannot stand inside an aggregate"));
        } else if counters.is_empty() {
            return Ok(());
        }
        let solutions = self.solutions(clause)?;
        for counter in counters {
            let Literal::Atom(Use { terms, span, .. }) = counter else { continue };
            self.budget.copy(1_000 + super::clause::size(&solutions.body), span)?;
            let base = self.add_ranking(span)?;
            let rule = self.emit(Clause {
                head: Use { relation: base + KEY, ..solutions.head.clone() },
                ..solutions.clone()
            });
            self.program.rules.push(rule);
            let terms = [solutions.head.terms.clone(), terms].concat();
            clause.body.push(Literal::Atom(Use { relation: base + RANK, terms, span }));
            self.rankings.push((base, clause.head.relation));
        }
        Ok(())
    }

    /// The part of `clause` that needs no counter, with all its variables as one key in the head.
    fn solutions(&self, clause: &mut Clause) -> Checked<Clause> {
        let (mut body, span) = (std::mem::take(&mut clause.body), clause.span);
        for literal in body.iter_mut().filter(|it| matches!(it, Literal::Atom(_))) {
            clause.name_wildcards(literal.terms_mut());
        }
        let bound = Binder { budget: &self.budget, span }.bound(&body, Variables::new(), None)?;
        let is_independent = |literal: &&Literal| variables(literal.terms()).is_subset(&bound);
        let (mut unseen, mut order) = (bound.clone(), Vec::new());
        for term in body.iter().flat_map(Literal::terms) {
            term.walk(&mut |part| order.extend(part.variable().filter(|it| unseen.remove(it))));
        }
        // Soufflé meets strings in the order of their `ord`.
        let fields = order.into_iter().flat_map(|variable| {
            let value = Expression::leaf(Node::Variable(variable), span);
            [
                Expression::new(
                    Node::Call(Functor::Ord(self.program.numbered.clone())),
                    vec![value.clone()],
                    span,
                ),
                value,
            ]
        });
        let head = Use {
            relation: 0,
            terms: vec![Expression::new(Node::Record(None), fields.collect(), span)],
            span,
        };
        let solutions = Clause {
            head,
            body: body.iter().filter(is_independent).cloned().collect(),
            ..clause.clone()
        };
        clause.body = body;
        Ok(solutions)
    }

    /// Adds a copy of [`RANKING`], and gives the id of its first relation.
    fn add_ranking(&mut self, span: Span) -> Checked<RelationId> {
        let compiled = compile("", RANKING, &Options::default(), None);
        let (ranking, _) = compiled.map_err(|error| Fault::new(span, error.to_string()))?;
        let base = self.program.relations.len();
        for mut relation in ranking.relations {
            relation
                .columns
                .iter_mut()
                .filter(|it| it.kind == Type::Symbol)
                .for_each(|it| it.kind = Type::Any);
            self.add_unnamed(
                &format!("autoinc_{}", relation.name),
                Role::Hidden,
                relation.columns,
                span,
            );
        }
        for mut rule in ranking.rules {
            (rule.span, rule.head.span) = (span, span);
            rule.head.relation += base;
            relocate(&mut rule.body, base, span);
            self.program.rules.push(rule);
        }
        Ok(base)
    }

    /// Starts each ranking where the one before it ends.
    pub(super) fn chain_rankings(&mut self) -> Checked {
        if self.rankings.is_empty() {
            return Ok(());
        }
        let stratum = super::stratify::positions(self.program);
        self.rankings.sort_by_key(|&(base, head)| (stratum[head], base));
        let mut previous = None;
        for &(base, head) in &self.rankings {
            let span = self.program.relations[base].span;
            if stratum[base + KEY] == stratum[head] {
                let fault = Fault::new(span, "`autoinc` cannot stand in a recursive rule");
                return Err(fault.help("number the rows in a second relation"));
            }
            let atom = |relation| Atom { relation, terms: vec![Term::Variable(0)], span };
            match previous.replace(base) {
                None => self.program.relations[base + FIRST].facts.push(vec![Value::Int(0)]),
                Some(previous) => {
                    let body = vec![crate::Literal::Atom(atom(previous + NEXT))];
                    self.program.rules.push(Rule {
                        head: atom(base + FIRST),
                        body,
                        variables: vec!["n".into()],
                        span,
                    });
                }
            }
        }
        Ok(())
    }
}

fn relocate(body: &mut [crate::Literal], base: RelationId, span: Span) {
    for literal in body {
        match literal {
            crate::Literal::Atom(atom) => (atom.relation, atom.span) = (atom.relation + base, span),
            crate::Literal::Aggregate(aggregate) => relocate(&mut aggregate.body, base, span),
            _ => {}
        }
    }
}
