//! Warns of what is legal and probably not meant, and checks the hints that are otherwise ignored.

use std::collections::HashSet;

use super::Checker;
use super::relations::rules;
use crate::diagnostic::Fault;
use crate::functor::check_pattern;
use crate::syntax::ast::{Form, Item, Node, Part, Rule};
use crate::syntax::functions::tests;
use crate::syntax::misread::bare_words;
use crate::{Builtin, Dialect, Functor, Value};

/// Each suggestion compares a name with every other.
const MAX_WARNINGS: usize = 50;

impl Checker<'_> {
    pub(super) fn lint(&mut self, items: &[Item]) {
        let relations = self.program.relations.len();
        let (mut filled, mut uses) = (vec![false; relations], vec![Vec::new(); relations]);
        // A regular expression has escapes of its own, which the string passes on to it.
        let (escapes, mut patterns) = (std::mem::take(&mut self.warnings), HashSet::new());
        for rule in rules(items) {
            let heads = rule.heads.iter().filter_map(|head| self.names.get(&head.relation.text));
            heads.for_each(|&id| filled[id] = true);
            rule.body.walk(&mut |part| {
                let Part::Atom(atom) = part else { return };
                if let Some(&id) = self.names.get(&atom.relation.text) {
                    uses[id].push(&atom.relation);
                } else if let ("match", [pattern, _]) = (&*atom.relation.text, &atom.terms[..])
                    && let Node::Constant(Value::Str(text)) = &pattern.node
                {
                    patterns.insert(pattern.span);
                    self.warnings.extend(check_pattern(text).err().map(|failure| {
                        Fault::new(pattern.span, failure.0).help("this rule derives nothing")
                    }));
                }
            });
            rule.walk(&mut |part| {
                if let Part::Expression(term) = part
                    && matches!(term.node, Node::Call(Functor::Builtin(Builtin::Capture)))
                {
                    patterns.insert(term.operands[0].span);
                }
            });
            self.warnings.extend(self.without_variables(rule));
            self.warnings.extend(bare_words(rule));
            self.faults.extend(misplanned(rule));
        }
        for (id, relation) in self.program.relations.iter().enumerate().skip(self.first_new) {
            if let [name] = uses[id][..]
                && !filled[id]
                && relation.inputs.is_empty()
                && self.warnings.len() < MAX_WARNINGS
            {
                let fault = Fault::new(
                    name.span,
                    format!("`{name}` is used once, and no rule or fact fills it"),
                )
                .help(match self.extending {
                    true => "it belongs to this goal alone, and stays empty",
                    false => "it is a base relation, empty until facts are loaded or inserted",
                });
                let others = self.names.keys().map(|other| &**other);
                let others = others.chain(tests().filter(|_| relation.arity() == 2));
                let others = others.filter(|_| !self.declared.contains_key(&id));
                self.warnings.push(fault.suggest(&name.text, others));
            }
        }
        self.warnings.extend(escapes.into_iter().filter(|fault| !patterns.contains(&fault.span)));
        if self.is_quiet() {
            self.warnings.clear();
        }
    }

    /// Whether a pragma asks for no warnings. The program's pragmas do not silence its goals.
    pub(super) fn is_quiet(&self) -> bool {
        let pragmas = &self.program.pragmas;
        !self.extending
            && (pragmas.contains_key("no-warn")
                || pragmas.get("suppress-warnings").is_some_and(|names| names == "*"))
    }

    fn without_variables(&self, rule: &Rule) -> Option<Fault> {
        if self.dialect == Dialect::Souffle || rule.form != Form::Rule || !rule.variables.is_empty()
        {
            return None;
        }
        let (mut wildcards, mut bare_names) = (false, false);
        rule.walk(&mut |part| {
            let Part::Expression(term) = part else { return };
            wildcards |= matches!(term.node, Node::Wildcard);
            bare_names |= matches!(&term.node, Node::Constant(Value::Str(text)) if **text == *self.program.sources.text(term.span));
        });
        let help = match self.dialect {
            Dialect::Prolog => {
                "here a variable starts with a capital; `--dialect textbook` makes every bare name a variable"
            }
            _ => "here every bare name is a variable; `--dialect` chooses another convention",
        };
        let message = format!("this rule has no variables in the {} dialect", self.dialect);
        (bare_names || !wildcards).then(|| Fault::new(rule.span, message).help(help))
    }
}

/// A `.plan` that fits no form of its rule is a mistake.
fn misplanned(rule: &Rule) -> Option<Fault> {
    rule.plans.iter().find_map(|plan| {
        let mut sorted = plan.order.clone();
        sorted.sort_unstable();
        let message = match () {
            _ if !sorted.into_iter().eq(1..=plan.order.len()) => {
                "a plan must list each atom's position once, counted from 1"
            }
            _ if plan.version >= plan.order.len().max(1) => {
                "a rule has a plan for each recursive atom, counted from 0, and no more"
            }
            _ => return None,
        };
        Some(
            Fault::new(plan.span, message)
                .help("Tidelog orders joins itself, so the `.plan` can go"),
        )
    })
}
