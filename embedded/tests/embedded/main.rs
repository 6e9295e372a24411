//! The crate as an application uses it.

mod functions;
mod lifetime;
mod model;
mod rows;

use tidelog_embedded::{Error, ErrorKind};

const PATHS: &str = "path(X, Y) :- link(X, Y). path(X, Z) :- path(X, Y), link(Y, Z).";

#[track_caller]
fn assert_refused<T: std::fmt::Debug>(result: Result<T, Error>, kind: ErrorKind, text: &str) {
    let error = result.unwrap_err();
    assert!(error.kind() == kind && error.to_string().contains(text), "{error:?}");
}
