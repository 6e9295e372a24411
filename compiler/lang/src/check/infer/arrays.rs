//! Refuses a parameter's array that could equal nothing, not even the JSON text that a row's array becomes.

use std::collections::HashMap;

use crate::Type;
use crate::check::clause::Literal;
use crate::check::{Checked, Checker};
use crate::diagnostic::Fault;
use crate::syntax::ast::{Expression, Node};

impl Checker<'_> {
    /// Those that stand in an undeclared column with no lists, or are compared with a variable that does.
    pub(super) fn refuse_stray_arrays(&self, body: &[Literal]) -> Checked {
        if !self.extending {
            return Ok(());
        }
        let is_array = |term: &Expression| {
            matches!(term.node, Node::Record(_))
                && self.program.sources.text(term.span).starts_with('$')
        };
        // For each variable, the first array that it is compared with.
        let mut compared = HashMap::new();
        for literal in body {
            let Literal::Compare(_, [one, other]) = literal else { continue };
            for (own, array) in [(one, other), (other, one)] {
                if let Some(variable) = own.variable().filter(|_| is_array(array)) {
                    compared.entry(variable).or_insert(array.span);
                }
            }
        }
        let array_at = |term: &Expression| match term.variable() {
            Some(variable) => compared.get(&variable).copied(),
            None => is_array(term).then_some(term.span),
        };
        for literal in body {
            let (Literal::Atom(atom) | Literal::Not(atom)) = literal else { continue };
            let relation = &self.program.relations[atom.relation];
            for (term, column) in atom.terms.iter().zip(&relation.columns) {
                if column.kind == Type::Any
                    && atom.relation < self.first_new
                    && let Some(span) = array_at(term)
                    && !self.program.holds_lists(atom.relation, column)
                {
                    let place = format!("column `{}` of `{}`", column.name, relation.name);
                    return Err(Fault::new(
                        span,
                        format!("this is a list, but {place} holds none"),
                    )
                    .help("a fact holds an array as its JSON text, so give that text"));
                }
            }
        }
        Ok(())
    }
}
