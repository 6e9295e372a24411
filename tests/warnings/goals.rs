//! A goal's expressions that fail.

use serde_json::json;

use super::*;
use crate::harness::*;

/// Its own rule fails too, which is for the status to tell.
const AGES: &str = "age(ann, 0). age(bob, 5). share(N, 100 / A) :- age(N, A).";
const GOAL: &str = "age(N, A), X = 10 / A";

#[track_caller]
fn ask(daemon: &Daemon, query: &[(&str, &str)]) -> Json {
    daemon.http.get("/v1/query", query).ok()
}

#[test]
fn every_way_of_asking_tells_of_a_failure() {
    let daemon = Daemon::start(AGES);
    let answer = ask(&daemon, &[("q", GOAL)]);
    let warning = format!("goal:1: division by zero, so this derives nothing there: {GOAL}");
    assert_eq!(
        (&answer["rows"], only_warning(&answer)),
        (&json!([["bob", 5, 2]]), warning.clone())
    );
    let formats =
        ["table", "tsv", "csv", "json", "jsonl", "datalog"].map(|name| ["--format", name]);
    for flags in formats.into_iter().chain([["--count", "--at=0"], ["--limit=0", "--offset=9"]]) {
        let outcome = daemon.cli(&[&["query", GOAL], &flags[..]].concat()).exits(0);
        assert_eq!(outcome.stderr, format!("warning: {warning}\n"), "{flags:?}");
        assert!(!outcome.stdout.contains("zero"));
    }
    daemon.commit(&["-age(ann, _)"]);
    assert_eq!(warnings(&ask(&daemon, &[("q", GOAL)])), [""; 0]);
    assert_eq!(only_warning(&ask(&daemon, &[("q", GOAL), ("at", "0")])), warning);
}

#[test]
fn a_goals_own_rules_fail_only_on_what_it_asks_for() {
    let daemon = Daemon::start(AGES);
    let rules = "older(N) :- age(N, A), A > 0.\npart(N, X) :- age(N, A), X = 10 / A.\n\
                 same(A, A) :- age(_, A).";
    let warned = |goal| warnings(&ask(&daemon, &[("q", goal), ("rules", rules)]));
    let in_rules = "<rules>:2: division by zero, so this derives nothing there: \
                    part(N, X) :- age(N, A), X = 10 / A.";
    for goal in ["part", "part(ann, X)", "part(ann, X), !part(ann, 3)"] {
        assert_eq!(warned(goal), [in_rules], "{goal}");
    }
    for goal in ["age(_, A), same(10 / A, B)", "S = sum 10 / A : age(_, A)", "X = 1 / 0"] {
        assert_eq!(warned(goal).len(), 1, "{goal}");
    }
    for goal in [
        "part(bob, X)",
        "share(N, X), X > 0",
        "age(N, A), A != 0, X = 10 / A",
        "age(N, A), X = 10 / A, older(N)",
        "age(N, A), X = 10 / A, share(N, S), same(X, Y)",
    ] {
        assert_eq!(warned(goal), [""; 0], "{goal}");
    }
    let left_out = ask(&daemon, &[("q", "n(X)"), ("rules", "n(1). n(1 / 0).")]);
    assert_has(&only_warning(&left_out), &["<rules>:1: this fact is left out", "zero"]);
}

#[test]
fn many_failures_give_few_warnings() {
    let daemon = Daemon::start("word(cat(w, N)) :- N = range(0, 50).");
    let answer = ask(&daemon, &[("q", "word(W), X = to_number(W)")]);
    assert_has(&only_warning(&answer), &["\"w0\"", "and 45 more"]);
    let rules: String = (0..30).map(|n| format!("bad(X) :- X = {n} / 0.\n")).collect();
    let listed = warnings(&ask(&daemon, &[("q", "bad"), ("rules", &rules)]));
    assert_eq!((listed.len(), &*listed[10]), (11, "more warnings are left out"));
}

fn check_subscription(daemon: &Daemon) {
    let mut stream = daemon.subscribe(&[("q", GOAL)]);
    assert_has(&only_warning(&version_line(&mut stream, 0)), &["goal:1: division by zero"]);
    daemon.commit(&["-age(ann, 0)", "+age(cy, 2)"]);
    assert_eq!(version_line(&mut stream, 1), json!({ "op": "commit", "version": 1 }));
    daemon.commit(&["+age(di, old)"]);
    let line = version_line(&mut stream, 2);
    assert_eq!(line["op"], "heartbeat");
    assert_has(&only_warning(&line), &["\"old\""]);
    daemon.commit(&["+age(ed, 0)", "+age(flo, 1)"]);
    let line = version_line(&mut stream, 3);
    assert_eq!(line["op"], "commit");
    assert!(!only_warning(&line).contains("old"), "{line}");
}

#[test]
fn a_subscriber_hears_of_each_failure_when_it_arises() {
    let daemon = Daemon::start(AGES);
    check_subscription(&daemon);
    for start in [("snapshot", "false"), ("since", "3")] {
        let mut stream = daemon.subscribe(&[("q", GOAL), start]);
        assert_has(&only_warning(&version_line(&mut stream, 3)), &["zero", "\"old\""]);
    }
    let resumed = daemon.cli(&["subscribe", GOAL, "--since", "1", "--until", "2"]).exits(0);
    assert_has(&resumed.stderr, &["warning: goal:1: ", "\"old\""]);
    assert!(!resumed.stderr.contains("zero") && !resumed.stdout.contains("warning"));
}

#[test]
fn an_install_that_makes_a_subscribed_goal_fail_says_so() {
    let daemon = Daemon::start("n(1). m(X) :- n(X).");
    let mut stream = daemon.subscribe(&[("q", "m(A), X = 10 / A")]);
    assert_eq!(warnings(&version_line(&mut stream, 0)), [""; 0]);
    daemon.http.request("PUT", "/v1/program", "n(1). m(X) :- n(X). m(0).").unwrap().ok();
    assert_has(&only_warning(&version_line(&mut stream, 1)), &["zero"]);
}

#[test]
fn a_cluster_tells_of_failures_too() {
    let sandbox = Sandbox::with(&[("program.dl", AGES)]);
    sandbox.write_hosts(2);
    let _worker = sandbox.worker(1);
    let daemon = Daemon::serve(&sandbox, &["program.dl", "--hosts", "hosts"]);
    check_subscription(&daemon);
    let words = "N = range(0, 5000), X = to_number(cat(w, N))";
    assert_has(&only_warning(&ask(&daemon, &[("q", words)])), &["and 4995 more"]);
}
