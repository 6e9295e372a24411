use serde_json::json;

use super::*;
use crate::harness::*;

const CLOSURE: &str = "tc(X, Y) :- link(X, Y).\ntc(X, Z) :- tc(X, Y), link(Y, Z).\n";

#[track_caller]
fn ask(daemon: &Daemon, query: &[(&str, &str)]) -> Json {
    daemon.http.get("/v1/query", query).ok()
}

#[test]
fn a_goal_gives_the_distinct_values_of_its_variables_in_order() {
    let daemon = Daemon::start(PATHS);
    daemon.commit(&["+link(2, 3)", "+link(1, 2)", "+link(3, 3)", "+link(alice, 1)"]);
    for (goal, columns, rows) in [
        ("path(1, X)", json!(["X"]), json!([[2], [3]])),
        ("path(Y, _)", json!(["Y"]), json!([[1], [2], [3], ["alice"]])),
        ("path(X, X)", json!(["X"]), json!([[3]])),
        ("link(B, A)", json!(["B", "A"]), json!([[1, 2], [2, 3], [3, 3], ["alice", 1]])),
        ("path(alice, 3)", json!([]), json!([[]])),
        ("path(_, 3)", json!([]), json!([[]])),
        ("path(3, 1)", json!([]), json!([])),
        ("link(X, Y), !path(Y, Y), X != alice", json!(["X", "Y"]), json!([[1, 2]])),
        ("N = count : { path(1, _) }", json!(["N"]), json!([[2]])),
    ] {
        let answer = ask(&daemon, &[("q", goal)]);
        assert_eq!(
            (&answer["columns"], &answer["rows"], &answer["version"]),
            (&columns, &rows, &json!(1)),
            "{goal}"
        );
    }
}

#[test]
fn a_bad_goal_is_refused_with_its_cause() {
    let daemon = Daemon::start(PATHS);
    let refused = |query: &[(&str, &str)], status, code| {
        daemon.http.get("/v1/query", query).refused(status, code)
    };
    assert_has(&refused(&[("q", "pth(1, X)")], 404, "unknown_relation"), &["did you mean `path`"]);
    assert_has(&refused(&[("q", "path(1)")], 400, "invalid_goal"), &["2 columns"]);
    for goal in ["", "path(1,", "!path(X, 1)"] {
        refused(&[("q", goal)], 400, "invalid_goal");
    }
    for (name, value) in [("limit", "-1"), ("timeout", "0"), ("timeout", "NaN"), ("limt", "1")] {
        refused(&[("q", "path"), (name, value)], 400, "bad_request");
    }
    refused(&[("q", "path"), ("at", "1")], 400, "future_version");
}

#[test]
fn a_long_answer_is_streamed_counted_and_paged() {
    let daemon = Daemon::start("to(B) :- link(_, B).");
    load_chain(&daemon, 20_000);
    let rows: Vec<_> = (0..20_000).map(|n| json!([n, n + 1])).collect();
    assert_eq!(ask(&daemon, &[("q", "link")])["rows"], json!(rows));
    let page = ask(&daemon, &[("q", "link(_, Y)"), ("offset", "5"), ("limit", "2")]);
    assert_eq!((&page["count"], &page["rows"]), (&json!(20_000), &json!([[6], [7]])));
    let count = daemon.http.post("/v1/query", json!({ "q": "to(X), X > 100", "count": true })).ok();
    assert_eq!((&count["count"], &count["rows"]), (&json!(19_900), &json!([])));
    let whole = ask(&daemon, &[("q", "link"), ("count", "true")]);
    assert_eq!((&whole["count"], &whole["rows"]), (&json!(20_000), &json!([])));
    let mut paged = Vec::new();
    for offset in ["0", "7000", "14000", "21000"] {
        let page = ask(
            &daemon,
            &[("q", "link(A, B)"), ("sort", "false"), ("offset", offset), ("limit", "7000")],
        );
        assert_eq!((&page["count"], &page["columns"]), (&json!(20_000), &json!(["A", "B"])));
        paged.extend(page["rows"].as_array().unwrap().iter().cloned());
    }
    paged.sort_by_key(|row| row[0].as_u64());
    assert_eq!(paged, rows);
}

#[test]
fn a_bound_column_gets_one_index_up_to_the_limit() {
    let mut daemon = Daemon::with("far(A, B, B + 1) :- link(A, B).", &["--max-indexes", "1"]);
    load_chain(&daemon, 5_000);
    assert_eq!(daemon.rows("far(A, _, 9)"), ["7"]);
    daemon.commit(&["+link(70, 8)"]);
    assert_eq!(daemon.rows("far(A, _, 9)"), ["7", "70"]);
    assert_eq!(daemon.rows("far(A, 8, _)"), ["7", "70"]);
    assert_eq!(daemon.stop().stderr.matches("built an index").count(), 1);
}

/// The rows that have gone into indexes of `relation` with this key, counted from 0.
fn indexed_rows(daemon: &Daemon, relation: &str, key: &[u64]) -> Option<u64> {
    let status = daemon.http.get("/v1/status", &[("rules", "true")]).ok();
    let mut indexes = status["profile"]["indexes"].as_array().unwrap().iter();
    indexes.find(|it| it["relation"] == relation && it["key"] == json!(key))?["rows"].as_u64()
}

#[test]
fn lookups_ranges_joins_and_retractions_keep_their_indexes_up_to_the_limit() {
    let rules = "item(A mod 2, A, B) :- link(A, B).";
    let daemon = Daemon::with(rules, &["--max-indexes", "3"]);
    load_chain(&daemon, 5_000);
    assert_eq!(daemon.rows("item(1, 7, T)"), ["8"]);
    assert_eq!(daemon.rows("item(_, A, T), T > 10, T <= 12"), ["10 11", "11 12"]);
    daemon.commit(&["-link(_, 12)"]);
    assert_eq!(daemon.rows("item(_, A, T), T > 10, T <= 12"), ["10 11"]);
    assert_eq!(daemon.rows("link(X, 9), item(_, X, _)"), ["8"]);
    let kept = [("item", &[0, 1][..]), ("item", &[2]), ("link", &[1]), ("item", &[1])];
    let rows = kept.map(|(relation, key)| indexed_rows(&daemon, relation, key));
    assert_eq!(rows, [Some(4_999), Some(4_999), Some(4_999), None]);
}

#[test]
fn a_sorted_page_is_the_same_from_its_index() {
    let daemon = Daemon::start("item(A mod 2, -A, B) :- link(A, B).");
    load_chain(&daemon, 5_000);
    for change in ["+link(9000, 1)", "-link(4999, 5000)", "+link(9001, 1)"] {
        for goal in ["item", "item(1, A, B)"] {
            let page = ask(&daemon, &[("q", goal), ("offset", "1"), ("limit", "3")]);
            let whole = ask(&daemon, &[("q", goal)]);
            assert_eq!(page["rows"], json!(whole["rows"].as_array().unwrap()[1..4]));
            assert_eq!((&page["count"], &page["columns"]), (&whole["count"], &whole["columns"]));
        }
        daemon.commit(&[change]);
    }
    assert!(indexed_rows(&daemon, "item", &[0, 1, 2]).is_some());
}

#[test]
fn a_bound_goal_with_rules_derives_only_what_it_needs() {
    // The whole closure has 200 million rows.
    let daemon = Daemon::with(".decl link(a: number, b: number)", &["--max-memory", "1G"]);
    load_chain(&daemon, 20_000);
    let answer = ask(&daemon, &[("q", "tc(19000, Y)"), ("rules", CLOSURE), ("count", "true")]);
    assert_eq!(answer["count"], 1_000);
    daemon.http.get("/v1/query", &[("q", "tc")]).refused(404, "unknown_relation");
}

#[test]
fn a_goals_own_facts_and_relations_are_its_alone() {
    let daemon = Daemon::start(PATHS);
    daemon.commit(&["+link(1, 2)", "+link(2, 3)"]);
    let mut other = daemon.subscribe(&[("q", "seed(X), link(X, Y)"), ("rules", "seed(1).")]);
    assert_eq!(other.next_commit(), commit("+goal[1,2]", 1));
    assert_eq!(
        ask(&daemon, &[("q", "seed(X), link(X, Y)"), ("rules", "seed(2).")])["rows"],
        json!([[2, 3]])
    );
    assert_eq!(
        ask(&daemon, &[("q", "tc"), ("rules", CLOSURE)])["rows"],
        json!([[1, 2], [1, 3], [2, 3]])
    );
}

#[test]
fn at_reads_a_retained_version_across_installs_and_restarts() {
    let mut daemon = Daemon::start(PATHS);
    daemon.commit(&["+link(1, 2)", "+link(2, 3)"]);
    daemon.commit(&["-link(1, 2)", "+link(0, 2)"]);
    install(&daemon, "", "to(Y) :- link(_, Y).").ok();
    install(&daemon, "", "to(Y) :- link(_, Y).\npath(X) :- link(X, _).").ok();
    daemon.commit(&["+link(3, 4)"]);
    daemon.restart_with(&[]);
    let at =
        |version: &str, goal: &str| daemon.http.get("/v1/query", &[("q", goal), ("at", version)]);
    assert_eq!(at("0", "link").ok()["rows"], json!([]));
    assert_eq!(at("1", "path").ok()["rows"], json!([[1, 2], [1, 3], [2, 3]]));
    assert_eq!(at("2", "path(X, 3)").ok()["rows"], json!([[0], [2]]));
    assert_eq!(
        at("1", "link(X, Y), link(Y, Z)").ok(),
        json!({ "version": 1, "columns": ["X", "Y", "Z"], "count": 1, "rows": [[1, 2, 3]] })
    );
    assert_eq!(at("3", "to").ok()["rows"], json!([[2], [3]]));
    assert_eq!(at("4", "path").ok()["rows"], json!([[0], [2]]));
    at("3", "path").refused(404, "unknown_relation");
    at("2", "to(X), X > 0").refused(404, "unknown_relation");
    at("2", "path(X)").refused(400, "invalid_goal");
}

#[test]
fn a_goals_rules_name_the_programs_types_also_after_a_restart() {
    let mut daemon = Daemon::start(
        r#".type Town <: symbol  .comp Map { .type Leg = [a: Town, b: Town] }  .init map = Map
           .decl road(a: Town, b: Town)  road("Ely", "Rye")."#,
    );
    daemon.restart_with(&[]);
    let rules = ".decl leg(a: Town, l: map.Leg) leg(a, [a, b]) :- road(a, b).";
    let answer = ask(&daemon, &[("q", "leg"), ("rules", rules)]);
    assert_eq!(answer["rows"], json!([["Ely", ["Ely", "Rye"]]]));
}
