//! Refuses a parameter's array that could equal nothing, not even the JSON text that a row's array becomes.

use crate::Type;
use crate::check::clause::Literal;
use crate::check::{Checked, Checker};
use crate::diagnostic::Fault;
use crate::syntax::ast::{Expression, Node};

impl Checker<'_> {
    /// Those that stand in an undeclared column with no lists, or are compared with a variable that does.
    pub(super) fn refuse_stray_arrays(&self, body: &[Literal]) -> Checked {
        let is_array = |term: &Expression| {
            matches!(term.node, Node::Record(_))
                && self.program.sources.text(term.span).starts_with('$')
        };
        let compared = |term: &Expression| {
            let variable = term.variable()?;
            body.iter().find_map(|literal| match literal {
                Literal::Compare(_, [one, other]) => [(one, other), (other, one)]
                    .into_iter()
                    .find(|(own, array)| own.variable() == Some(variable) && is_array(array))
                    .map(|(_, array)| array.span),
                _ => None,
            })
        };
        for literal in body.iter().filter(|_| self.extending) {
            let (Literal::Atom(atom) | Literal::Not(atom)) = literal else { continue };
            let relation = &self.program.relations[atom.relation];
            for (term, column) in atom.terms.iter().zip(&relation.columns) {
                if column.kind == Type::Any
                    && atom.relation < self.first_new
                    && let Some(span) =
                        is_array(term).then_some(term.span).or_else(|| compared(term))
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
