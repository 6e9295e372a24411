//! What the property tests share: seeded programs and transactions, the rows that they should
//! give, and a checker for proofs.
//!
//! `TIDELOG_CASES=N` sets how many seeds each test tries, and `TIDELOG_SEED=S` the first of them.
//! With a seed alone, only that one is tried.

mod checker;
mod classics;
mod generator;
mod oracle;
mod rule;
mod schema;

use std::fmt::Display;
use std::ops::Range;

pub use checker::check_proof;
pub use classics::classics;
pub use generator::{Edit, Generator};
pub use oracle::{Oracle, compiled};

/// The seeds for a test that tries `cases` of them by default.
pub fn seeds(cases: u64) -> Range<u64> {
    let read = |name| {
        let text = std::env::var(name).ok()?;
        Some(text.parse::<u64>().unwrap_or_else(|_| panic!("{name} must be a number")))
    };
    let first = read("TIDELOG_SEED");
    let cases = read("TIDELOG_CASES").unwrap_or(if first.is_some() { 1 } else { cases });
    first.unwrap_or(0)..first.unwrap_or(0) + cases
}

/// What a test case has done so far. It is printed if the case panics.
pub struct Transcript(String);

impl Transcript {
    pub fn new(seed: u64) -> Self {
        Self(format!("to repeat this case: TIDELOG_SEED={seed}\n"))
    }

    pub fn note(&mut self, line: impl Display) {
        self.0 += &format!("{line}\n");
    }

    pub fn note_edits(&mut self, edits: &[Edit]) {
        self.note(edits.iter().map(|edit| format!("{edit} ")).collect::<String>() + "commit");
    }
}

impl Drop for Transcript {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.0);
        }
    }
}
