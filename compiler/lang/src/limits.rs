//! The bounds on what a text may ask of the compiler. docs/language.md states each.

use std::cell::Cell;

use crate::Span;
use crate::diagnostic::Fault;

/// Bytes of text, counting a file each time it is included.
pub const MAX_PROGRAM_BYTES: usize = 32 << 20;
pub(crate) const TOKENS: usize = 8_000_000;
/// Terms, parentheses, components and macro calls inside one another.
pub(crate) const NESTING: usize = 256;
pub(crate) const AGGREGATE_NESTING: usize = 16;
pub(crate) const INCLUDE_NESTING: usize = 64;
pub(crate) const INCLUSIONS: usize = 10_000;
/// Tokens that macros produce. A long token counts as several.
pub(crate) const MACRO_TOKENS: usize = 2_000_000;
pub(crate) const COLUMNS: usize = 1_000;
/// Literals in one rule.
pub(crate) const LITERALS: usize = 2_000;
/// The conjunctions that one rule's disjunctions and inlined atoms multiply out to.
pub(crate) const ALTERNATIVES: usize = 4_096;
pub(crate) const INSTANCES: usize = 20_000;
/// Terms that components, disjunctions, several heads, witnesses and inlining copy.
const COPIED_TERMS: usize = 2_000_000;
/// Analysis steps that count as much as one copied term.
const STEPS_PER_TERM: usize = 32;

/// What is left of [`COPIED_TERMS`], which also pays for analyses that are worse than linear.
pub(crate) struct Budget(Cell<usize>);

impl Default for Budget {
    fn default() -> Self {
        Self(Cell::new(COPIED_TERMS * STEPS_PER_TERM))
    }
}

impl Budget {
    pub(crate) fn copy(&self, terms: usize, span: Span) -> Result<(), Fault> {
        self.step(terms.saturating_mul(STEPS_PER_TERM), span)
    }

    pub(crate) fn step(&self, steps: usize, span: Span) -> Result<(), Fault> {
        self.0.set(self.0.get().saturating_sub(steps));
        if self.is_spent() {
            let message = format!("the program expands to more than {COPIED_TERMS} terms");
            return Err(
                Fault::new(span, message).help("give repeated parts a relation of their own")
            );
        }
        Ok(())
    }

    pub(crate) fn is_spent(&self) -> bool {
        self.0.get() == 0
    }
}

pub(crate) fn too_deep(span: Span, what: &str, limit: usize) -> Fault {
    Fault::new(span, format!("{what} nest more than {limit} deep"))
}
