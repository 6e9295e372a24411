//! A relation's name, or one atom over it, checked against a program.

use std::sync::Arc;

use tidelog_dataflow::Filter;
use tidelog_lang::{Pattern, RelationId, Term, Value};

use crate::api::{ApiError, Code};
use crate::catalog::Catalog;

/// The rows of one relation that a pattern matches.
#[derive(Clone)]
pub(crate) struct Selector {
    pub(crate) relation: Arc<str>,
    pub(crate) arity: usize,
    /// `None` selects every row.
    pub(crate) pattern: Option<Pattern>,
    /// Passes every row that the pattern does, and no other if it [`is_flat`].
    pub(crate) filter: Filter,
}

impl Selector {
    pub(crate) fn whole(relation: Arc<str>, arity: usize) -> Self {
        Self { relation, arity, pattern: None, filter: Filter::default() }
    }

    /// The rows whose first column is `first`, or else all.
    pub(crate) fn starting_with(relation: Arc<str>, arity: usize, first: Option<Value>) -> Self {
        let Some(first) = first else { return Self::whole(relation, arity) };
        let mut terms = vec![Term::Wildcard; arity];
        terms[0] = Term::Constant(first);
        let pattern = Pattern { relation: relation.to_string(), terms, variables: Vec::new() };
        Self::matching(relation, pattern)
    }

    /// A pattern with no terms is the relation's bare name.
    pub(crate) fn new(
        catalog: &Catalog,
        pattern: &Pattern,
    ) -> Result<(RelationId, Self), ApiError> {
        let id = catalog.relation(&pattern.relation)?;
        let name = catalog.names[id].clone();
        if pattern.terms.is_empty() {
            return Ok((id, Self::whole(name, catalog.arity(id))));
        }
        let pattern = (catalog.program.coerce_pattern(id, pattern.clone()))
            .map_err(|error| ApiError::new(Code::InvalidGoal, error.to_string()))?;
        Ok((id, Self::matching(name, pattern)))
    }

    pub(crate) fn matching(relation: Arc<str>, pattern: Pattern) -> Self {
        Self {
            relation,
            arity: pattern.terms.len(),
            filter: filter(&pattern),
            pattern: Some(pattern),
        }
    }

    pub(crate) fn matches(&self, row: &[Value]) -> bool {
        match &self.pattern {
            _ if row.len() != self.arity => false,
            None => true,
            Some(pattern) if !is_flat(pattern) => pattern.matches(row),
            Some(_) => self.filter.matches(row),
        }
    }

    pub(crate) fn bound_columns(&self) -> Vec<usize> {
        self.filter.bound.iter().map(|(column, _)| *column).collect()
    }
}

/// Whether the pattern looks inside no record.
pub(crate) fn is_flat(pattern: &Pattern) -> bool {
    !pattern.terms.iter().any(|term| matches!(term, Term::Record(..)))
}

/// Whether a flat pattern has a variable of its own for each column, or is a bare name.
pub(crate) fn is_whole(pattern: &Pattern) -> bool {
    pattern.variables.len() == pattern.terms.len()
}

pub(crate) fn filter(pattern: &Pattern) -> Filter {
    let mut filter = Filter::default();
    for (column, term) in pattern.terms.iter().enumerate() {
        match term {
            Term::Constant(value) => filter.bound.push((column, value.clone())),
            Term::Variable(_) => {
                let first = pattern.terms[..column].iter().position(|other| other == term);
                filter.equal.extend(first.map(|first| (first, column)));
            }
            _ => {}
        }
    }
    filter
}
