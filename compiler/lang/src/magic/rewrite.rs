//! One attempt at the rewriting, given which strata are computed whole and which contexts are sealed.

use std::collections::{HashMap, HashSet};

use super::linear::{Shape, shape};
use super::pass::Prefix;
use super::{Source, restrict, stratum_of};
use crate::walk::has_call;
use crate::{Atom, Column, Keep, Literal, Program, Relation, RelationId, Role, Rule, Term};

/// Names a context in the same way in every attempt: a whole stratum, then for each negation or
/// aggregate on the way down from it, the position of its rule and of its literal.
pub(super) type Context = Vec<usize>;

/// A way to read a view.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Call {
    context: Context,
    relation: RelationId,
    bound: Vec<usize>,
    /// Whether the demand is tied to constants, and so likely to be small.
    anchored: bool,
}

/// The relations that serve a [`Call`].
#[derive(Clone, Copy)]
struct Copy {
    answers: RelationId,
    demand: RelationId,
}

/// Where in the program a body stands.
#[derive(Clone)]
struct Place<'a> {
    rule: &'a Rule,
    /// The position of the rule, then of each aggregate around the body.
    path: Vec<usize>,
    context: Context,
}

pub(super) struct Rewriting<'a> {
    source: &'a Source<'a>,
    fixed: &'a [bool],
    sealed: &'a HashSet<Context>,
    /// The strata to compute in full, with those that this attempt found to be needed so.
    pub(super) whole: HashSet<usize>,
    pub(super) program: Program,
    copies: HashMap<Call, Copy>,
    pending_calls: Vec<Call>,
    pending_strata: Vec<usize>,
}

impl<'a> Rewriting<'a> {
    /// `None` if the program would grow out of proportion.
    pub(super) fn run(
        source: &'a Source<'a>,
        fixed: &'a [bool],
        whole: &HashSet<usize>,
        sealed: &'a HashSet<Context>,
    ) -> Option<Self> {
        let mut pending_strata: Vec<_> = whole.iter().copied().collect();
        pending_strata.sort_unstable();
        let mut this = Self {
            source,
            fixed,
            sealed,
            whole: whole.clone(),
            program: restrict(source.program, |id| fixed[id]),
            copies: HashMap::new(),
            pending_calls: Vec::new(),
            pending_strata,
        };
        while this.program.rules.len() <= 1_000 + 8 * source.program.rules.len() {
            if let Some(call) = this.pending_calls.pop() {
                this.define_copy(&call);
            } else if let Some(stratum) = this.pending_strata.pop() {
                this.define_whole(stratum);
            } else {
                return Some(this);
            }
        }
        None
    }

    /// The contexts that are negated, aggregated or read for their least values by a rule that they
    /// depend on.
    pub(super) fn cyclic_contexts(&self) -> Vec<Context> {
        let stratum = stratum_of(&self.program.strata());
        let contexts: HashMap<_, _> = (self.copies.iter())
            .flat_map(|(call, copy)| [copy.answers, copy.demand].map(|id| (id, &call.context)))
            .collect();
        let mut cyclic = HashSet::new();
        for rule in &self.program.rules {
            rule.visit_atoms(&mut |atom, negative| {
                let reads_least = !matches!(self.program.relations[atom.relation].keep, Keep::All)
                    && contexts.get(&atom.relation) != contexts.get(&rule.head.relation);
                if (negative || reads_least)
                    && stratum[atom.relation] == stratum[rule.head.relation]
                {
                    cyclic.insert(atom.relation);
                }
            });
        }
        let copies = self.copies.iter().filter(|(_, copy)| cyclic.contains(&copy.answers));
        copies.map(|(call, _)| call.context.clone()).collect()
    }

    fn is_ready_made(&self, relation: RelationId) -> bool {
        self.fixed[relation]
            || self.source.rules_of[relation].is_empty()
            || self.whole.contains(&self.source.stratum_of[relation])
    }

    fn need_whole(&mut self, relation: RelationId) {
        let stratum = self.source.stratum_of[relation];
        if !self.fixed[relation] && self.whole.insert(stratum) {
            self.pending_strata.push(stratum);
        }
    }

    fn define_whole(&mut self, stratum: usize) {
        let source = self.source;
        for &id in source.strata[stratum].relations.iter().filter(|&&id| !self.fixed[id]) {
            let relation = &source.program.relations[id];
            self.program.relations[id] = relation.clone();
            for rule in relation.keep.rules() {
                rule.visit_atoms(&mut |atom, _| self.need_whole(atom.relation));
            }
            for (at, rule) in source.rules(id) {
                let mut body = rule.body.clone();
                let place = Place { rule, path: vec![at], context: vec![stratum] };
                self.rewrite_body(&mut body, Prefix::default(), &place);
                self.program.rules.push(Rule { body, ..rule.clone() });
            }
        }
    }

    fn define_copy(&mut self, call: &Call) {
        let (source, copy) = (self.source, self.copies[call]);
        let facts = self.facts_rule(call.relation);
        let rules: Vec<_> =
            source.rules(call.relation).chain(facts.iter().map(|it| (usize::MAX, it))).collect();
        let stratum = &source.strata[source.stratum_of[call.relation]];
        // Remembering each first demand pays only if they are few, and there are answers to hand up.
        if call.anchored
            && stratum.recursive
            && !source.is_monotone[source.stratum_of[call.relation]]
            && stratum.relations.len() == 1
            && call.bound.len() < source.program.relations[call.relation].arity()
            && let Some(shapes) = rules.iter().map(|it| shape(it.1, &call.bound)).collect()
        {
            return self.define_right_linear(call, &rules, shapes);
        }
        for (at, rule) in rules {
            let guard = guard(copy.demand, Vec::new(), rule, &call.bound);
            let before = self.program.rules.len();
            let mut body = self.guarded(call, at, rule, &guard, rule.body.clone());
            // Answers to the same demand vouch for it, unless other demands rely on the guard.
            let vouched = before == self.program.rules.len()
                && body.iter().any(|literal| {
                    matches!(literal, Literal::Atom(atom) if atom.relation == copy.answers
                        && select(atom, &call.bound) == guard.terms)
                });
            if !vouched {
                body.insert(0, Literal::Atom(guard));
            }
            let head = Atom { relation: copy.answers, ..rule.head.clone() };
            self.program.rules.push(Rule { head, body, ..rule.clone() });
        }
    }

    /// Defines a copy through `reached(first demand, later demand)`: see [`super::linear`].
    fn define_right_linear(&mut self, call: &Call, rules: &[(usize, &Rule)], shapes: Vec<Shape>) {
        let copy = self.copies[call];
        let columns = self.program.relations[copy.demand].columns.clone();
        let reached =
            self.add_relation(call.relation, "reached", [&columns[..], &columns].concat());
        let names: Vec<_> = (0..columns.len()).map(|at| format!("first#{at}")).collect();
        let first = |from: usize| (from..from + names.len()).map(Term::Variable);

        let span = self.source.program.relations[call.relation].span;
        let head = Atom { relation: reached, terms: first(0).chain(first(0)).collect(), span };
        let asked = Literal::Atom(Atom { relation: copy.demand, terms: first(0).collect(), span });
        self.program.rules.push(Rule { head, body: vec![asked], variables: names.clone(), span });

        for (&(at, rule), shape) in rules.iter().zip(shapes) {
            let first = first(rule.variables.len());
            let mut rule =
                Rule { variables: [&rule.variables[..], &names].concat(), ..rule.clone() };
            let guard = guard(reached, first.clone().collect(), &rule, &call.bound);
            let mut body = rule.body.clone();
            let mut head = Atom { relation: copy.answers, ..rule.head.clone() };
            if let Shape::Tail(position) = shape
                && let Literal::Atom(tail) = body.remove(position)
            {
                head.relation = reached;
                head.terms = first.chain(select(&tail, &call.bound)).collect();
            } else {
                call.bound.iter().zip(first).for_each(|(&column, term)| head.terms[column] = term);
            }
            body = self.guarded(call, at, &rule, &guard, body);
            body.insert(0, Literal::Atom(guard));
            (rule.head, rule.body) = (head, body);
            self.program.rules.push(rule);
        }
    }

    /// A rule that stands for the facts in a view's text.
    fn facts_rule(&mut self, id: RelationId) -> Option<Rule> {
        let Relation { columns, facts, span, .. } = &self.source.program.relations[id];
        if facts.is_empty() {
            return None;
        }
        let holder = self.add_relation(id, "facts", columns.clone());
        self.program.relations[holder].facts.clone_from(facts);
        let terms: Vec<_> = (0..columns.len()).map(Term::Variable).collect();
        Some(Rule {
            head: Atom { relation: id, terms: terms.clone(), span: *span },
            body: vec![Literal::Atom(Atom { relation: holder, terms, span: *span })],
            variables: (0..columns.len()).map(|at| format!("column#{at}")).collect(),
            span: *span,
        })
    }

    fn guarded(
        &mut self,
        call: &Call,
        at: usize,
        rule: &Rule,
        guard: &Atom,
        mut body: Vec<Literal>,
    ) -> Vec<Literal> {
        if at != usize::MAX {
            let mut prefix = Prefix::default();
            prefix.take(&Literal::Atom(guard.clone()), call.anchored);
            let place = Place { rule, path: vec![at], context: call.context.clone() };
            self.rewrite_body(&mut body, prefix, &place);
        }
        body
    }

    /// Points each atom at the relation that will serve it, and adds the rules for its demand.
    fn rewrite_body(&mut self, body: &mut [Literal], mut prefix: Prefix, place: &Place) {
        let source = self.source;
        let mut open: Vec<_> = (0..body.len()).collect();
        while let Some(position) = prefix.choose(body, &open, &|it| self.is_ready_made(it.relation))
        {
            open.retain(|&other| other != position);
            let path = [&place.path[..], &[position]].concat();
            let inner = Place { context: [&place.context[..], &path].concat(), path, ..*place };
            let anchors = match &mut body[position] {
                Literal::Atom(atom) => {
                    let anchors = !source.strata[source.stratum_of[atom.relation]].recursive
                        && atom.terms.iter().any(|term| prefix.is_anchored(term));
                    // A demand in a stratum with a `Keep` would put off its stages.
                    let own = source.stratum_of[place.rule.head.relation];
                    let read = source.stratum_of[atom.relation];
                    if !source.is_divisible(own) && place.path.len() == 1 {
                        self.demand(atom, &Prefix::default(), &inner);
                    } else if source.is_monotone[read] && read != own {
                        self.demand(atom, &self.passed(&prefix, &inner), &inner);
                    } else {
                        self.demand(atom, &prefix, place);
                    }
                    anchors
                }
                Literal::Not(atom) => {
                    self.demand(atom, &self.passed(&prefix, &inner), &inner);
                    false
                }
                Literal::Aggregate(it) => {
                    self.rewrite_body(&mut it.body, self.passed(&prefix, &inner), &inner);
                    false
                }
                Literal::Compare(_, left, right) => {
                    prefix.is_anchored(left) || prefix.is_anchored(right)
                }
                Literal::Range(_) => false,
            };
            prefix.take(&body[position], anchors);
        }
        // In a sealed aggregate, what waits for an outer variable never gets its turn.
        for position in open {
            crate::walk::atoms_mut(&mut body[position..=position], &mut |atom| {
                self.need_whole(atom.relation);
            });
        }
    }

    /// What a negation or an aggregate may be told.
    fn passed(&self, prefix: &Prefix, place: &Place) -> Prefix {
        if self.sealed.contains(&place.context) { Prefix::default() } else { prefix.clone() }
    }

    fn demand(&mut self, atom: &mut Atom, prefix: &Prefix, place: &Place) {
        let (source, rule) = (self.source, place.rule);
        let stratum = source.stratum_of[atom.relation];
        let recursive = stratum == source.stratum_of[rule.head.relation];
        let mut bound = prefix.columns(atom, recursive);
        if let Keep::Best { column, .. } = source.program.relations[atom.relation].keep {
            bound.retain(|&it| it != column);
        }
        if bound.is_empty() || self.is_ready_made(atom.relation) || !source.is_divisible(stratum) {
            return self.need_whole(atom.relation);
        }
        let terms = select(atom, &bound);
        let anchored = terms.iter().all(|term| prefix.is_anchored(term));
        let context = place.context.clone();
        let copy = self.copy(Call { context, relation: atom.relation, bound, anchored });
        atom.relation = copy.answers;

        let body = prefix.support(&terms);
        let is_circular = body.iter().any(|literal| {
            matches!(literal, Literal::Atom(it) if it.relation == copy.demand && it.terms == terms)
        });
        if !is_circular {
            let head = Atom { relation: copy.demand, terms, span: atom.span };
            self.program.rules.push(Rule { head, body, ..rule.clone() });
        }
    }

    fn copy(&mut self, call: Call) -> Copy {
        if let Some(copy) = self.copies.get(&call) {
            return *copy;
        }
        let columns = &self.source.program.relations[call.relation].columns;
        let letter = |column| if call.bound.contains(&column) { 'b' } else { 'f' };
        let adornment: String = (0..columns.len()).map(letter).collect();
        let asked = call.bound.iter().map(|&column| columns[column].clone()).collect();
        let copy = Copy {
            answers: self.add_relation(call.relation, &adornment, columns.clone()),
            demand: self.add_relation(call.relation, "demand", asked),
        };
        self.program.relations[copy.answers].keep =
            self.source.program.relations[call.relation].keep.clone();
        self.copies.insert(call.clone(), copy);
        self.pending_calls.push(call);
        copy
    }

    fn add_relation(&mut self, origin: RelationId, tag: &str, columns: Vec<Column>) -> RelationId {
        let id = self.program.relations.len();
        let Relation { name, span, .. } = &self.source.program.relations[origin];
        let (name, role) = (format!("{name}#{tag}#{id}"), Role::Hidden);
        let relation = Relation { name, columns, role, span: *span, ..Relation::default() };
        self.program.relations.push(relation);
        id
    }
}

fn select(atom: &Atom, columns: &[usize]) -> Vec<Term> {
    columns.iter().map(|&column| atom.terms[column].clone()).collect()
}

/// An atom over `relation`: `terms`, then the `bound` columns of the rule's head as a pattern.
fn guard(relation: RelationId, mut terms: Vec<Term>, rule: &Rule, bound: &[usize]) -> Atom {
    let pattern = |term: Term| if has_call(&term) { Prefix::default().loosen(&term) } else { term };
    terms.extend(select(&rule.head, bound).into_iter().map(pattern));
    Atom { relation, terms, span: rule.head.span }
}
