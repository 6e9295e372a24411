//! `check`, `contains` and `stages`, as commands. The language's tests cover the analyses.

use serde_json::{Value as Json, json};

use crate::harness::*;

fn parsed(text: &str) -> Json {
    serde_json::from_str(text).unwrap()
}

#[test]
fn check_reports_as_json_with_or_without_errors() {
    let sandbox = Sandbox::with(&[
        ("p.dl", &format!("{PATHS}path(X, Y) :- link(X, Y), link(Y, X).")),
        ("bad.dl", "p(X) :- q(Y)."),
    ]);
    let report = parsed(&sandbox.tidelog(&["check", "p.dl", "--format", "json"]).ok());
    assert_eq!((&report["class"], &report["linear"]), (&json!("positive"), &json!(true)));
    let bound = json!({"status": "unknown", "unfolded": 4});
    let stratum = json!({"relations": ["path"], "recursive": true, "linear": true, "bound": bound});
    assert_eq!(report["strata"], json!([stratum]));
    assert_eq!(
        (&report["warnings"][0]["kind"], &report["warnings"][0]["line"]),
        (&json!("redundant_rule"), &json!(3))
    );

    assert_has(&sandbox.tidelog(&["check", "p.dl"]).exits(0).stderr, &["redundant", "p.dl:3:1"]);
    sandbox.tidelog(&["check", "p.dl", "--deny-warnings"]).exits(1);
    let counter = ".decl n(x: number) .output n n(autoinc()) :- 1 < 2.";
    assert_has(
        &sandbox.tidelog(&["check", "-"]).stdin(counter).exits(0).stderr,
        &["warning", "autoinc"],
    );
    assert_has(&sandbox.tidelog(&["check", "bad.dl"]).refused(), &["bad.dl:1:"]);
    let refused = sandbox.tidelog(&["check", "bad.dl", "--format", "json"]).exits(1);
    assert_eq!(parsed(&refused.stdout)["errors"][0]["line"], 1);
}

#[test]
fn contains_answers_or_refuses() {
    let sandbox = Sandbox::with(&[
        ("linear.dl", PATHS),
        (
            "doubling.dl",
            "path(x, y) :- link(x, y).\n.decl link(a: number, b: number)\n.decl path(a: number, b: number)\npath(x, z) :- path(x, y), path(y, z).",
        ),
        ("negated.dl", "path(X, Y) :- link(X, Y), !link(Y, X)."),
    ]);
    assert_eq!(sandbox.tidelog(&["contains", "linear.dl", "doubling.dl"]).ok(), "yes\n");
    let answer = sandbox.tidelog(&["contains", "doubling.dl", "linear.dl"]).ok();
    assert!(answer.starts_with("no\n"));
    assert_has(&answer, &["path(1, 2).", "path(2, 3).", "derives path(1, 3)"]);
    assert_has(
        &sandbox.tidelog(&["contains", "linear.dl", "negated.dl"]).refused(),
        &["negated.dl:1"],
    );
}

#[test]
fn stages_read_fact_files_under_both_semantics() {
    let sandbox = Sandbox::with(&[("p.dl", PATHS), ("facts/link.facts", "1\t2\n2\t3\n")]);
    let stages = "stage 1\n  path(1, 2)\n  path(2, 3)\nstage 2\n  path(1, 3)\ncloses at stage 2\n";
    assert_eq!(
        sandbox.tidelog(&["stages", "p.dl", "-F", "facts"]).ok(),
        format!("stratum 1: path\n{stages}")
    );
    assert_eq!(
        sandbox.tidelog(&["stages", "p.dl", "-F", "facts", "--semantics", "inflationary"]).ok(),
        stages
    );
    let trace =
        parsed(&sandbox.tidelog(&["stages", "p.dl", "-F", "facts", "--format", "json"]).ok());
    assert_eq!(trace["strata"][0]["stages"][1], json!({"stage": 2, "facts": ["path(1, 3)"]}));
}

#[test]
fn inflationary_stages_take_what_cannot_be_stratified() {
    let sandbox = Sandbox::with(&[
        ("p.dl", "n(1). n(2). m(1). a(X) :- m(X), !b(X). b(X) :- n(X), a(_), !a(X)."),
        ("endless.dl", "n(0). n(X + 1) :- n(X)."),
    ]);
    sandbox.tidelog(&["stages", "p.dl"]).refused();
    let stages = sandbox.tidelog(&["stages", "p.dl", "--semantics", "inflationary"]).ok();
    assert_eq!(stages, "stage 1\n  a(1)\nstage 2\n  b(2)\ncloses at stage 2\n");
    for semantics in ["stratified", "inflationary"] {
        let args = ["stages", "endless.dl", "--semantics", semantics, "--max-rounds", "20"];
        assert_has(&sandbox.tidelog(&args).refused(), &["--max-rounds"]);
    }
}

#[test]
fn explain_draws_scopes_antijoins_and_indexes() {
    let rules = format!("{PATHS}near(X, Y) :- path(X, _), link(Y, _), X < Y, !path(Y, X).");
    let graph =
        Sandbox::with(&[("p.dl", &rules)]).tidelog(&["explain", "p.dl", "--format", "dot"]).ok();
    assert!(graph.starts_with("digraph") && graph.trim_end().ends_with('}'), "{graph}");
    for part in
        ["iterate scope", "\"antijoin\"", "\"range join\"", "sorted on column 1", "next round"]
    {
        assert!(graph.contains(part), "{part} is not in {graph}");
    }
}
