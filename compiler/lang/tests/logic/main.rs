//! The reference evaluator, magic sets, proofs and the analyses.

mod analysis;
mod functions;
mod magic;
mod proofs;
mod reference;
mod warnings;

use tidelog_lang::show_fact;
use tidelog_testkit::Oracle;

/// The facts of one relation of a program, in order.
fn facts(text: &str, relation: &str) -> String {
    let rows = &Oracle::new(text).rows()[relation];
    rows.iter().map(|row| show_fact(relation, row).to_string()).collect::<Vec<_>>().join(" ")
}
