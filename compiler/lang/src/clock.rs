//! Turns `now()` into a relation of one row, so that a step of the clock costs the rows that it passes.
//!
//! ```text
//! valid(U) :- grant(U, From, Span), now() < From + Span.
//!
//! limits(From + Span, From, Span) :- grant(_, From, Span).
//! holding(From, Span) :- limits(Limit, From, Span), clock(Now), Now < Limit.
//! valid(U) :- grant(U, From, Span), holding(From, Span).
//! ```
//!
//! The second rule is a moving bound, wherever the comparison stood, and the least limit above the clock says when
//! to move that next. The trap is any other use, such as `Age = now() - Born`: it has no limit to wait for, so its
//! rule joins with the clock itself, and changes whenever that does.

mod alarm;
mod isolate;

use std::collections::HashMap;

pub use alarm::Alarm;
use isolate::{Isolated, inline_definitions, is_level, isolate, reads_clock};

use crate::diagnostic::Fault;
use crate::magic::{Prefix, stratum_of};
use crate::walk::{variables, visit_terms};
use crate::{
    Atom, Builtin, Column, Diagnostics, Functor, Keep, Literal, Program, Relation, RelationId,
    Role, Rule, Severity, Span, Term, Type, Variable,
};

pub(crate) const NAME: &str = "now#";

impl Program {
    /// The base relation whose one row is the time. It is added if the program has none.
    pub fn clock(&mut self) -> RelationId {
        self.relations.iter().position(|relation| relation.name == NAME).unwrap_or_else(|| {
            let (name, columns) = (NAME.into(), vec![Column::default()]);
            self.relations.push(Relation {
                name,
                columns,
                role: Role::Base,
                ..Relation::default()
            });
            self.relations.len() - 1
        })
    }

    /// Has the rules of the relations that are `wanted` read the [clock](Self::clock) in place of `now()`. Gives
    /// what tells when they next change. Relations keep their ids.
    pub fn lower_clock(&mut self, wanted: impl Fn(RelationId) -> bool) -> Vec<Alarm> {
        let is_timed = |rule: &Rule| wanted(rule.head.relation) && rule.reads_clock();
        if !self.rules_and_subsumptions().any(is_timed) {
            return Vec::new();
        }
        let (clock, strata) = (self.clock(), self.strata());
        let (stratum_of, (levels, alarms)) = (stratum_of(&strata), Default::default());
        let mut lowering = Lowering { program: self, clock, levels, alarms };
        for at in 0..lowering.program.rules.len() {
            if is_timed(&lowering.program.rules[at]) {
                let mut rule = lowering.program.rules[at].clone();
                let stratum = &strata[stratum_of[rule.head.relation]];
                lowering.rule(&mut rule, &stratum.relations);
                lowering.program.rules[at] = rule;
            }
        }
        for id in (0..stratum_of.len()).filter(|&id| wanted(id)) {
            let mut keep = std::mem::take(&mut lowering.program.relations[id].keep);
            if let Keep::Undominated(rules) = &mut keep {
                rules.iter_mut().for_each(|rule| lowering.join_levels(rule, true));
            }
            lowering.program.relations[id].keep = keep;
        }
        lowering.alarms
    }

    /// The warnings about `alarms`, which are its own once it is lowered. A constraint that depends on `now()` is
    /// an error, since nothing can refuse a step of the clock.
    pub fn check_clock(&self, alarms: &[Alarm]) -> Result<Diagnostics, Diagnostics> {
        let timed = self.rules_and_subsumptions().filter(|rule| rule.reads_clock());
        let is_timed = self.affected_by(timed.map(|rule| rule.head.relation));
        let constraints = self.relations.iter().zip(is_timed);
        let errors: Vec<_> = constraints
            .filter(|(relation, is_timed)| relation.role == Role::Constraint && *is_timed)
            .map(|(relation, _)| {
                Fault::new(relation.span, "a constraint cannot depend on `now()`").help(
                    "time could break it with no transaction to refuse; make it a view, and subscribe to that",
                )
            })
            .collect();
        if !errors.is_empty() {
            return Err(Diagnostics::new(Severity::Error, &self.sources, errors));
        }
        let mut rules: Vec<_> =
            alarms.iter().filter(|alarm| alarm.is_continuous()).map(|alarm| alarm.rule).collect();
        rules.dedup();
        let warning = |rule| {
            Fault::new(rule, "this rule is evaluated again every second, and before each read").help(
                "compare `now()` with a value of the rows, or coarsen it with `truncate_time(now(), \"1h\")`",
            )
        };
        Ok(Diagnostics::new(
            Severity::Warning,
            &self.sources,
            rules.into_iter().map(warning).collect(),
        ))
    }
}

struct Lowering<'a> {
    program: &'a mut Program,
    clock: RelationId,
    /// For each term that only rises with the clock, the relation that holds its value.
    levels: HashMap<Term, RelationId>,
    alarms: Vec<Alarm>,
}

/// The rule whose body is being lowered, without that body.
struct Place<'a> {
    rule: &'a Rule,
    stratum: &'a [RelationId],
    /// Whether each comparison that is left in it has an alarm.
    is_covered: bool,
}

fn has_clock(literal: &Literal) -> bool {
    let mut found = false;
    visit_terms(std::slice::from_ref(literal), &mut |term| {
        found |= matches!(term, Term::Call(Functor::Now, _))
    });
    found
}

impl Lowering<'_> {
    fn rule(&mut self, rule: &mut Rule, stratum: &[RelationId]) {
        inline_definitions(&mut rule.body, &rule.head.terms);
        let mut body = std::mem::take(&mut rule.body);
        let is_covered = !rule.head.terms.iter().any(reads_clock);
        let mut place = Place { rule, stratum, is_covered };
        self.body(&mut body, &[], &mut place);
        let needs_alarms = !place.is_covered;
        rule.body = body;
        self.join_levels(rule, needs_alarms);
    }

    /// Replaces the comparisons with the clock. `outside` are the literals around an aggregate's body.
    fn body(&mut self, body: &mut [Literal], outside: &[Literal], place: &mut Place) {
        let untimed = |body: &[Literal]| -> Vec<_> {
            body.iter().filter(|literal| !has_clock(literal)).chain(outside).cloned().collect()
        };
        let around = untimed(body);
        for literal in body.iter_mut().filter(|literal| has_clock(literal)) {
            if let Literal::Aggregate(aggregate) = literal {
                place.is_covered &= !aggregate.value.iter().any(reads_clock);
                self.body(&mut aggregate.body, &around, place);
            }
        }
        let around = untimed(body);
        for literal in body.iter_mut().filter(|literal| has_clock(literal)) {
            let is_covered = match literal {
                Literal::Aggregate(_) => true,
                Literal::Compare(comparison, left, right) => isolate(*comparison, left, right)
                    .is_some_and(|isolated| self.comparison(isolated, literal, &around, place)),
                _ => false,
            };
            place.is_covered &= is_covered;
        }
    }

    /// Says whether it could give the comparison an alarm.
    fn comparison(
        &mut self,
        Isolated { level, comparison, limit }: Isolated,
        literal: &mut Literal,
        around: &[Literal],
        &Place { rule, stratum, .. }: &Place,
    ) -> bool {
        let is_lower = |literal: &&Literal| !matches!(literal, Literal::Atom(atom) if stratum.contains(&atom.relation));
        let lower = support(&limit, around.iter().filter(is_lower).cloned().collect());
        let is_recursive = lower.is_none();
        // A recursion that drops rows has joined with some that its relations no longer hold.
        let keeps_all =
            stratum.iter().all(|&id| matches!(self.program.relations[id].keep, Keep::All));
        let Some(body) = lower.or_else(|| support(&limit, around.to_vec()).filter(|_| keeps_all))
        else {
            return false;
        };
        let span = rule.span;
        let mut names = rule.variables.clone();
        let [stored_limit, stored_level] =
            ["Limit", "Now"].map(|name| new_variable(&mut names, name));
        let inputs: Vec<_> = variables([&limit]).into_iter().map(Term::Variable).collect();
        let (head, read) = match &limit {
            Term::Variable(_) => (vec![limit], inputs.clone()),
            // It gives its argument, or fails.
            Term::Call(Functor::Builtin(Builtin::Typed(Type::Any)), argument)
                if *argument == inputs =>
            {
                (vec![limit], inputs.clone())
            }
            _ => {
                let row = |first: Term| [first].into_iter().chain(inputs.iter().cloned()).collect();
                (row(limit), row(Term::Variable(stored_limit)))
            }
        };
        let limits = self.define("limits", (head, body), (&names, span));
        self.alarms.push(Alarm::limited(level.clone(), comparison, limits, span));
        // The limits follow the recursion, so it cannot wait for them without changing its stages.
        if !is_recursive {
            let now = Term::Variable(stored_level);
            let body = vec![
                Literal::Atom(Atom { relation: limits, terms: read.clone(), span }),
                Literal::Atom(Atom {
                    relation: self.level(&level, span),
                    terms: vec![now.clone()],
                    span,
                }),
                Literal::Compare(comparison, now, read[0].clone()),
            ];
            let relation = self.define("holding", (inputs.clone(), body), (&names, span));
            *literal = Literal::Atom(Atom { relation, terms: inputs, span });
        }
        true
    }

    /// Replaces each `now()` that is left, with as much around it as only rises, by a join.
    fn join_levels(&mut self, rule: &mut Rule, needs_alarms: bool) {
        let (mut found, first) = (Vec::new(), rule.variables.len());
        rule.head.terms.iter_mut().for_each(|term| take_levels(term, &mut found, first));
        crate::walk::terms_mut(&mut rule.body, &mut |term| take_levels(term, &mut found, first));
        pass_inwards(&mut rule.body, first);
        for level in found {
            let terms = vec![Term::Variable(new_variable(&mut rule.variables, "Now"))];
            let (relation, span) = (self.level(&level, rule.span), rule.span);
            rule.body.push(Literal::Atom(Atom { relation, terms, span }));
            self.alarms.extend(needs_alarms.then(|| Alarm::stepping(level, span)));
        }
    }

    fn level(&mut self, level: &Term, span: Span) -> RelationId {
        if matches!(level, Term::Call(Functor::Now, _)) {
            return self.clock;
        } else if let Some(&known) = self.levels.get(level) {
            return known;
        }
        let mut value = level.clone();
        isolate::replace(&mut value, &Term::Call(Functor::Now, Vec::new()), &Term::Variable(0));
        let read = Atom { relation: self.clock, terms: vec![Term::Variable(0)], span };
        let id =
            self.define("level", (vec![value], vec![Literal::Atom(read)]), (&["Now".into()], span));
        self.levels.insert(level.clone(), id);
        id
    }

    /// A new relation with one rule.
    fn define(
        &mut self,
        stem: &str,
        (terms, body): (Vec<Term>, Vec<Literal>),
        (variables, span): (&[String], Span),
    ) -> RelationId {
        let relation = self.program.relations.len();
        let (name, columns) = (format!("{stem}#{relation}"), vec![Column::default(); terms.len()]);
        let role = Role::Hidden;
        self.program.relations.push(Relation { name, columns, role, span, ..Relation::default() });
        let head = Atom { relation, terms, span };
        self.program.rules.push(Rule { head, body, variables: variables.to_vec(), span });
        relation
    }
}

fn new_variable(names: &mut Vec<String>, stem: &str) -> Variable {
    names.push(format!("{stem}#{}", names.len()));
    names.len() - 1
}

/// A part of `literals` that binds the variables of `limit`: one atom and its conditions, if that will do.
fn support(limit: &Term, literals: Vec<Literal>) -> Option<Vec<Literal>> {
    let attempt = |is_taken: &dyn Fn(usize) -> bool| {
        let (mut prefix, mut open) =
            (Prefix::default(), Vec::from_iter((0..literals.len()).filter(|&at| is_taken(at))));
        while let Some(next) = prefix.choose(&literals, &open, &|_| true) {
            prefix.take(&literals[next], false);
            open.retain(|&other| other != next);
        }
        let is_enough = variables([limit]).into_iter().all(|variable| prefix.binds(variable));
        is_enough.then(|| prefix.support(std::slice::from_ref(limit)))
    };
    let mut atoms = (0..literals.len()).filter(|&at| matches!(literals[at], Literal::Atom(_)));
    let is_condition = |at: usize| matches!(literals[at], Literal::Compare(..));
    atoms
        .find_map(|atom| attempt(&|at| at == atom || is_condition(at)))
        .or_else(|| attempt(&|at| !matches!(literals[at], Literal::Not(_))))
}

/// Puts variables, numbered from `first`, in place of the levels in `term`.
fn take_levels(term: &mut Term, found: &mut Vec<Term>, first: Variable) {
    if is_level(term) {
        let position = found.iter().position(|level| level == term).unwrap_or_else(|| {
            found.push(term.clone());
            found.len() - 1
        });
        *term = Term::Variable(first + position);
    } else if let Term::Call(_, parts) | Term::Record(_, parts) = term {
        parts.iter_mut().for_each(|part| take_levels(part, found, first));
    }
}

/// Tells each aggregate that the variables from `first` on are bound outside it.
fn pass_inwards(body: &mut [Literal], first: Variable) {
    for literal in body {
        let mut used = Vec::new();
        visit_terms(std::slice::from_ref(literal), &mut |term| match term {
            Term::Variable(variable) if *variable >= first && !used.contains(variable) => {
                used.push(*variable)
            }
            _ => {}
        });
        if let Literal::Aggregate(aggregate) = literal {
            used.sort_unstable();
            aggregate.outer.extend(used);
            pass_inwards(&mut aggregate.body, first);
        }
    }
}
