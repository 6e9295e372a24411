//! `why` and `why-not` on a live daemon.

use serde_json::json;

use crate::harness::*;

#[test]
fn a_proof_follows_the_data_through_retractions() {
    let daemon = Daemon::start(PATHS);
    let version = daemon.commit(&["+link(1, 2)", "+link(2, 3)", "+link(1, 3)", "+link(3, 1)"]);
    let why = || daemon.http.get("/v1/why", &[("q", "path(1, 3)")]);
    let proof = why().ok();
    assert_eq!(proof["premises"], json!([{"fact": "link(1, 3)", "kind": "base"}]));
    assert_eq!((&proof["version"], &proof["line"]), (&json!(version), &json!(1)));

    daemon.commit(&["-link(1, 3)"]);
    let proof = why().ok();
    assert_eq!(proof["rule"], "path(X, Z) :- path(X, Y), link(Y, Z).");
    assert_eq!(proof["premises"][0]["premises"][0]["fact"], "link(1, 2)");
    assert_has(&daemon.cli(&["why", "path(1, 3)"]).ok(), &["└─ link(2, 3)  (base fact)"]);
    assert_has(&daemon.cli(&["why", "path(1, 3)", "--depth", "1"]).ok(), &["1 proof left out"]);
    assert!(daemon.cli(&["why", "path(1, 3)", "--format", "dot"]).ok().starts_with("digraph"));
    assert_eq!(daemon.cli(&["why-not", "path(1, 3)"]).exits(1).stdout, "path(1, 3) holds\n");

    daemon.commit(&["-link(2, 3)"]);
    why().refused(404, "fact_absent");
    assert_has(&daemon.cli(&["why", "path(1, 3)"]).refused(), &["does not hold", "why-not"]);
    assert_has(
        &daemon.cli(&["why-not", "path(1, 3)"]).ok(),
        &["holds    path(1, 2)", "blocked  link(2, 3)"],
    );
    let answer = daemon.http.get("/v1/why-not", &[("q", "path(1, 3)")]).ok();
    assert_eq!(
        (&answer["holds"], &answer["rules"][0]["blocked"]),
        (&json!(false), &json!("link(1, 3)"))
    );
}

#[test]
fn a_question_that_is_not_a_fact_is_refused() {
    let daemon = Daemon::start(PATHS);
    for route in ["/v1/why", "/v1/why-not"] {
        let ask = |fact| daemon.http.get(route, &[("q", fact)]);
        ask("path(1, X)").refused(400, "invalid_goal");
        ask("path(1").refused(400, "invalid_goal");
        ask("path(1)").refused(400, "invalid_row");
        assert_has(&ask("paht(1, 2)").refused(404, "unknown_relation"), &["`path`"]);
        daemon
            .http
            .get(route, &[("q", "path(1, 2)"), ("format", "xml")])
            .refused(400, "bad_request");
    }
}

#[test]
fn a_long_proof_is_cut_unless_all_of_it_is_asked_for() {
    let daemon = Daemon::start("n(0). n(X + 1) :- n(X), step(X). step(X) :- X = range(0, 6000).");
    let why = ["why", "n(6000)", "--timeout", "10m"];
    assert_has(&daemon.cli(&why).ok(), &["left out", "--limit"]);
    for format in ["tree", "json", "dot"] {
        let proof = daemon.cli(&[&why[..], &["--limit", "0", "--format", format]].concat()).ok();
        assert!(
            proof.contains("step(0)")
                && !proof.contains("left out")
                && !proof.contains("truncated")
        );
    }
}

#[test]
fn a_search_that_takes_too_long_is_stopped() {
    let daemon = Daemon::start("p(X) :- N = count : { Y = range(0, X), Y < 0 }, n(X), N > 0.");
    let question = [("q", "p(1000000000000)"), ("timeout", "0.05")];
    assert_has(&daemon.http.get("/v1/why-not", &question).refused(422, "timeout"), &["--timeout"]);
    daemon.commit(&["+n(3)"]);
}

#[test]
fn a_call_with_many_values_shows_the_one_that_it_gave() {
    let daemon = Daemon::start(
        r#"list("a,b"). each(split(L, ",")) :- list(L). last(X) :- list(L), X = split(L, ","), X > a."#,
    );
    for fact in ["each(b)", "last(b)"] {
        let proof = daemon.cli(&["why", fact]).ok();
        assert_has(&proof, &[r#""b" = split("a,b", ",")"#]);
        assert!(!proof.contains("range") && !proof.contains("element"), "{proof}");
    }
    assert_has(
        &daemon.cli(&["insert", r#"list(split("c,d", ","))"#]).refused(),
        &["gives many values"],
    );
}
