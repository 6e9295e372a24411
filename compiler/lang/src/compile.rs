//! From text to a checked [`Program`].

use crate::{Diagnostics, Dialect, Program, RelationId};

#[derive(Clone, Debug, Default)]
pub struct Options {
    /// Overrides the guess.
    pub dialect: Option<Dialect>,
    /// Macros, each `NAME` or `NAME=TEXT`.
    pub macros: Vec<String>,
    /// The program is evaluated once and never updated, as by `run`.
    pub once: bool,
}

/// Given the name of the including file and the path as written there, gives the name and text of
/// the included file, or why there is none. One file must always get the same name.
pub type Includes<'a> = &'a (dyn Fn(&str, &str) -> Result<(String, String), String> + Sync);

/// The program and its warnings, or its errors. Without `includes` no file is read.
pub fn compile(
    _name: &str,
    _text: &str,
    _options: &Options,
    _includes: Option<Includes<'_>>,
) -> Result<(Program, Diagnostics), Diagnostics> {
    unimplemented!()
}

/// One text that [`compile`]s to the same program with no options and no includes.
pub fn bundle(
    _name: &str,
    _text: &str,
    _options: &Options,
    _includes: Option<Includes<'_>>,
) -> Result<String, Diagnostics> {
    unimplemented!()
}

impl Program {
    /// A longer program, and in it the relation that answers `goal`. `rules` is the name and text
    /// of further rules for the goal to use.
    pub fn with_goal(
        &self,
        _goal: &str,
        _rules: Option<(&str, &str)>,
    ) -> Result<(Program, RelationId), Diagnostics> {
        unimplemented!()
    }
}
