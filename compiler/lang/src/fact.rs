//! One fact or pattern, read without a program.

use crate::{Diagnostics, Row, Term, Value};

/// An atom whose terms are constants, variables, wildcards and records of these.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Pattern {
    pub relation: String,
    pub terms: Vec<Term>,
    /// The name of each variable, in order of first use.
    pub variables: Vec<String>,
}

impl Pattern {
    /// The value of each variable, if `row` matches.
    pub fn bind(&self, _row: &[Value]) -> Option<Row> {
        unimplemented!()
    }

    pub fn matches(&self, row: &[Value]) -> bool {
        self.bind(row).is_some()
    }
}

/// Reads `link(1, alice)`, with or without a dot, as its relation and row. Refuses a variable.
pub fn parse_fact(_text: &str) -> Result<(String, Row), Diagnostics> {
    unimplemented!()
}

/// Reads `link(1, X)`. A bare name is an atom with no terms.
pub fn parse_pattern(_text: &str) -> Result<Pattern, Diagnostics> {
    unimplemented!()
}
