//! Finds rules and body atoms that can go, by uniform containment (Sagiv's minimisation).

use std::collections::{HashMap, HashSet};

use super::chase::Theory;
use super::clause::Clause;
use super::{Analysis, Finding, Kind};
use crate::magic::stratum_of;
use crate::walk::variables;
use crate::{Keep, Role, Span, Stopped};

impl Analysis<'_> {
    /// Each finding assumes that those before it are acted on, so all can be at once.
    pub(super) fn redundancies(&mut self) -> Vec<Finding> {
        let program = self.program;
        let stratum = stratum_of(self.strata);
        let (mut theory, mut rules) = (Theory::default(), Vec::new());
        // Which rows a `Keep` admits depends on more than what follows from the rules.
        let is_plain =
            |id: &usize| matches!(program.relations[*id].keep, Keep::All | Keep::Equivalence);
        let plain: Vec<bool> =
            self.strata.iter().map(|it| it.relations.iter().all(is_plain)).collect();
        for id in (0..program.relations.len()).filter(|&id| plain[stratum[id]]) {
            if program.relations[id].role != Role::Base && program.relations[id].facts.len() <= 16 {
                self.facts(id).for_each(|fact| _ = theory.add(fact));
            }
            for (rule, clause) in &self.clauses[id] {
                rules.push((*rule, theory.add(clause.clone())));
            }
        }
        rules.retain(|(rule, _)| program.relations[program.rules[*rule].head.relation].is_named());
        // Of two rules that say the same, the later is the one to report.
        rules.sort_unstable_by(|a, b| b.cmp(a));
        let mut cases: HashMap<Span, usize> = HashMap::new();
        program.rules.iter().for_each(|rule| *cases.entry(rule.span).or_default() += 1);

        // A rule with no clause contradicts itself.
        let possible: HashSet<usize> = self.clauses.iter().flatten().map(|it| it.0).collect();
        let mut findings = Vec::new();
        for (at, rule) in program.rules.iter().enumerate() {
            let is_alone = cases[&rule.span] == 1;
            if !possible.contains(&at) && is_alone && plain[stratum[rule.head.relation]] {
                let message = "this rule is redundant: its body can never hold".into();
                findings.push(Finding::new(
                    Kind::RedundantRule,
                    rule.span,
                    message,
                    "remove or mend it",
                ));
            }
        }
        let mut implies = |theory: &Theory, claim: &Clause| {
            let matters = |id: usize| stratum[id] <= stratum[claim.head.relation];
            let ask = |_: &Self, budget: &_| -> Result<_, Stopped> {
                theory.implies(claim, &matters, budget)
            };
            self.within_budget("redundancy", ask) == Some(true)
        };
        for &(rule, at) in &rules {
            let (rule, Some(clause)) = (&program.rules[rule], theory.clauses[at].take()) else {
                continue;
            };
            if implies(&theory, &clause) {
                let subject = match cases[&rule.span] {
                    1 => "this rule".into(),
                    _ => format!("the case `{}` of this rule", program.show_rule(rule)),
                };
                let message =
                    format!("{subject} is redundant: the other rules derive all that it does");
                findings.push(Finding::new(Kind::RedundantRule, rule.span, message, "remove it"));
            } else {
                theory.clauses[at] = Some(clause);
            }
        }
        // An atom that several cases of a rule share may be needed in one of them.
        for &(rule, at) in rules.iter().filter(|it| cases[&program.rules[it.0].span] == 1) {
            let Some(mut clause) = theory.clauses[at].clone() else { continue };
            for position in (0..clause.body.len()).rev() {
                // An atom from elsewhere, such as an `inline` relation's, serves other rules too.
                let (span, whole) = (clause.body[position].span, program.rules[rule].span);
                if span.file == whole.file
                    && (whole.start..whole.end).contains(&span.start)
                    && let Some(shorter) = without(&clause, position, program.relations.len())
                    && implies(&theory, &shorter)
                {
                    let message = "this atom is redundant: the program derives the same without it";
                    findings.push(Finding::new(
                        Kind::RedundantAtom,
                        span,
                        message.into(),
                        "remove it",
                    ));
                    theory.clauses[at] = Some(shorter.clone());
                    clause = shorter;
                }
            }
        }
        findings
    }
}

/// `clause` without a plain atom, if the others still bind its variables. Relations from `opaque`
/// on bind none.
fn without(clause: &Clause, position: usize, opaque: usize) -> Option<Clause> {
    let mut shorter = clause.clone();
    let removed = shorter.body.remove(position);
    let plain = shorter.body.iter().filter(|goal| goal.relation < opaque);
    let lost = &variables(&removed.terms) - &variables(plain.flat_map(|goal| &goal.terms));
    let is_safe = lost.is_disjoint(&variables(shorter.goals().flat_map(|goal| &goal.terms)));
    (removed.relation < opaque && is_safe).then_some(shorter)
}
