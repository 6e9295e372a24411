//! What an answer or a receipt says beside its result: lines for people, and few of them.

use std::io::Write;

use tidelog_lang::{Diagnostic, Program};

/// How many warnings one answer, receipt or line of a subscription holds.
pub const MOST: usize = 10;
const LEFT_OUT: &str = "more warnings are left out";

/// The first [`MOST`] distinct warnings, and then a note if there were more.
pub fn bounded(warnings: impl IntoIterator<Item = String>) -> Vec<String> {
    let mut kept = Vec::new();
    for warning in warnings {
        if kept.contains(&warning) {
            continue;
        }
        if kept.len() == MOST {
            kept.push(LEFT_OUT.into());
            break;
        }
        kept.push(warning);
    }
    kept
}

/// The warnings about a fact or a pattern in Datalog's spelling.
pub fn of_fact(program: &Program, text: &str) -> Vec<String> {
    bounded(program.fact_warnings(text).0.iter().map(Diagnostic::summary))
}

/// Adds `"warnings"` to a JSON object that is open and has members, unless there are none.
pub fn write_member(out: &mut Vec<u8>, warnings: &[String]) {
    if !warnings.is_empty() {
        let _ = write!(out, r#","warnings":{}"#, serde_json::json!(warnings));
    }
}
