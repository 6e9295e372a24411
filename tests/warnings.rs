//! The warnings that come with answers and receipts, over HTTP and on standard error.

mod goals;
mod literals;
mod writes;

use serde_json::Value as Json;

use crate::harness::Stream;

/// The warnings of an answer, a receipt, an error or a line. The member is never empty.
#[track_caller]
fn warnings(body: &Json) -> Vec<String> {
    let Some(list) = body.get("warnings") else { return Vec::new() };
    let list: Vec<String> = serde_json::from_value(list.clone()).unwrap();
    assert!(!list.is_empty());
    list
}

#[track_caller]
fn only_warning(body: &Json) -> String {
    let mut list = warnings(body);
    assert_eq!(list.len(), 1, "{body}");
    list.remove(0)
}

/// The next commit or heartbeat that is of `version` or a later one.
#[track_caller]
fn version_line(stream: &mut Stream, version: u64) -> Json {
    loop {
        let line: Json = serde_json::from_str(&stream.next_line().expect("a line")).unwrap();
        if line["version"].as_u64() >= Some(version) {
            return line;
        }
    }
}
