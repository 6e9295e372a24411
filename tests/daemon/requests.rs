//! Parameters, batches, assumed facts, order, and the changes beyond an insertion or a retraction.

use serde_json::json;

use super::*;
use crate::harness::*;

const ACCESS: &str = r#"
    .decl member(user: symbol, team: symbol)
    .decl grant(team: symbol, doc: symbol, weight: float)
    .decl address(ip: symbol)
    .decl can(user: symbol, doc: symbol)
    can(u, d) :- member(u, t), grant(t, d, _).
    .decl may(user: symbol, doc: symbol)
    may(u, d) :- can(u, d), address(a), in_cidr(a, "10.0.0.0/8").
    member("ann", "ops"). member("bob", "dev"). grant("ops", "plan", 2). grant("dev", "code", 1.5).
"#;

const STOCK: &str =
    ".decl stock(shop: symbol, item: symbol, left: number?) .decl closed(shop: symbol)";

#[track_caller]
fn rows(daemon: &Daemon, request: Json) -> Json {
    daemon.http.post("/v1/query", request).ok()["rows"].take()
}

fn transact(daemon: &Daemon, changes: Json) -> Response {
    daemon.http.post("/v1/transactions", json!({ "changes": changes }))
}

#[test]
fn a_parameter_is_a_value_wherever_it_stands() {
    let (daemon, name) = (Daemon::start(ACCESS), r#"ann",_) ; can("ann"#);
    let mut stream = daemon.http.stream(
        "/v1/subscribe",
        &[
            ("q", "can($1, _)"),
            ("q", "member($1, T), T != $2"),
            ("params", &json!([name, "x"]).to_string()),
            ("snapshot", "false"),
        ],
    );
    for goal in ["can($1, plan)", "can($1, D), D = plan", "can(U, plan), U = lower($1)"] {
        assert_eq!(rows(&daemon, json!({ "q": goal, "params": [name] })), json!([]));
        assert_eq!(
            rows(&daemon, json!({ "q": goal, "params": ["ann"] })).as_array().unwrap().len(),
            1
        );
    }
    daemon.cli(&["insert", "member($1, $2)", "--param", name, "--param-json", r#""dev""#]).ok();
    assert_eq!(
        stream.next_commit().0,
        [format!("+can{}", json!([name, "code"])), r#"+goal["dev"]"#.into()]
    );
    assert_has(&daemon.cli(&["why", "can($1, code)", "--param", name]).ok(), &["(base fact)"]);
    let own =
        json!({ "q": "heavy(D)", "rules": "heavy(D) :- grant(_, D, W), W >= $1.", "params": [2] });
    assert_eq!(rows(&daemon, own), json!([["plan"]]));
    assert_eq!(
        rows(&daemon, json!({ "q": "in_cidr($1, $2)", "params": ["10.1.1.1", "10.0.0.0/8"] })),
        json!([[]])
    );
    let retraction = json!([{ "op": "retract", "fact": "member($1, _)", "params": [name] }]);
    assert_eq!(transact(&daemon, retraction).ok()["retracted"], 1);
}

#[test]
fn a_missing_unused_or_misfit_parameter_is_refused() {
    let daemon = Daemon::start(ACCESS);
    for (goal, params, cause) in [
        ("can($1, $2)", json!(["ann"]), "`$2` has no value"),
        ("can($1, D), D != x", json!([]), "`$1` has no value"),
        ("can($0, D)", json!([]), "`$0` is no parameter"),
        (r#"can("$1", D)"#, json!(["ann"]), "`$1` is given a value, and is not used"),
        ("can($2, D)", json!(["ann", "bob"]), "`$1` is given a value"),
        ("can($1, D), D != x", json!([3]), "holds a symbol"),
    ] {
        let response = daemon.http.post("/v1/query", json!({ "q": goal, "params": params }));
        assert_eq!(response.status, 400, "{goal}");
        assert_has(&response.text, &[cause]);
    }
    let unused = json!({ "changes": [{ "op": "insert", "fact": "member(a, b)" }], "params": [1] });
    daemon.http.post("/v1/transactions", unused).refused(400, "bad_request");
    assert_has(
        &install(&daemon, "", "p($1).").refused(400, "invalid_program"),
        &["a program has no parameters"],
    );
}

#[test]
fn a_repeated_goal_is_compiled_once_for_each_program() {
    let daemon = Daemon::start(ACCESS);
    let ask = |user: &str| {
        rows(&daemon, json!({ "q": "member($1, T), grant(T, D, _)", "params": [user] }))
    };
    assert_eq!(
        [ask("ann"), ask("bob"), ask("cy")],
        [json!([["ops", "plan"]]), json!([["dev", "code"]]), json!([])]
    );
    assert_eq!(metric(&daemon, "goals_compiled_total"), 1.0);
    install(&daemon, "", &format!(r#".decl first(x: number) {ACCESS} member("cy", "ops")."#)).ok();
    assert_eq!(
        (ask("cy"), metric(&daemon, "goals_compiled_total")),
        (json!([["ops", "plan"]]), 2.0)
    );
}

#[test]
fn a_batch_is_of_one_version_while_transactions_go_on() {
    let daemon = Daemon::start("total(N) :- N = count : { link(_, _) }.");
    load_chain(&daemon, 5_000);
    let queries = json!([{ "q": "total" }, { "q": "link(X, $1)", "params": [7] }, { "q": "link(X, _), X >= 0", "count": true }]);
    std::thread::scope(|scope| {
        let http = daemon.http.clone();
        scope.spawn(move || {
            (0..100).for_each(|n| _ = http.post("/v1/changes", format!("+link({}, 0).", 9_000 + n)))
        });
        for _ in 0..10 {
            let batch = daemon.http.post("/v1/queries", json!({ "queries": queries })).ok();
            let answers = batch["answers"].as_array().unwrap();
            assert!(answers.iter().all(|answer| answer["version"] == batch["version"]));
            assert_eq!(
                (&answers[0]["rows"][0][0], &answers[1]["rows"]),
                (&answers[2]["count"], &json!([[6]]))
            );
        }
    });
    let past = daemon.http.post("/v1/queries", json!({ "queries": queries, "at": 1 })).ok();
    assert_eq!(past["answers"][0]["rows"], json!([[5_000]]));
    let bad = json!({ "queries": [{ "q": "total" }, { "q": "totals" }] });
    assert_has(
        &daemon.http.post("/v1/queries", bad).refused(404, "unknown_relation"),
        &["query 2: "],
    );
}

#[test]
fn assumed_facts_hold_for_one_query_with_a_read_token() {
    let daemon = Daemon::with(ACCESS, &["--read-token", "reader"]);
    let query =
        |args: &[&str]| daemon.cli(&[&["query"], args].concat()).env("TIDELOG_TOKEN", "reader");
    let inside = ["--assume", "+address($1)", "--param", "10.0.0.7"];
    assert_eq!(query(&[&["may(ann, D)"], &inside[..]].concat()).ok(), "plan\n");
    assert_eq!(
        query(&[&["may(U, D)", "--assume", "-member(_, ops)"], &inside[..]].concat()).ok(),
        "bob\tcode\n"
    );
    assert_eq!(
        query(&[&["may", "--at", "0"], &inside[..]].concat()).ok(),
        "ann\tplan\nbob\tcode\n"
    );
    assert_eq!(query(&["may"]).ok(), "");
    assert_has(
        &query(&["may(ann, D)", "--assume", "+address(here)"]).exits(0).stderr,
        &["not an IP address"],
    );
    assert_has(&query(&["may", "--assume", "+can(a, b)"]).refused(), &["in `assume`", "is a view"]);
}

#[test]
fn an_assumed_fact_reaches_far_and_through_a_base_relation_with_rules() {
    let daemon = Daemon::start(
        ".decl link(a: number, b: number) .decl seen(a: number) .input seen seen(b) :- seen(a), link(a, b).",
    );
    load_chain(&daemon, 3_000);
    daemon.commit(&["+seen(2998)"]);
    let count = |assume: Json| {
        daemon.http.post("/v1/query", json!({ "q": "seen", "assume": assume })).ok()["count"]
            .clone()
    };
    assert_eq!(count(json!([{ "op": "insert", "fact": "seen(1)" }])), 3_000);
    assert_eq!(count(json!([{ "op": "upsert", "fact": "link(2998, 2000)", "key": [0] }])), 999);
    assert_eq!(count(json!([{ "op": "retract", "fact": "seen(X)", "where": "X > 5" }])), 0);
}

#[test]
fn an_order_comes_before_the_page_and_puts_nil_last() {
    let daemon = Daemon::start(STOCK);
    daemon.commit(&[
        "+stock(b, tea, 5)",
        "+stock(a, tea, nil)",
        "+stock(a, jam, 5)",
        "+stock(c, oil, 9)",
    ]);
    assert_eq!(
        daemon.cli(&["query", "stock(S, _, N)", "--order=-N,-S", "--limit", "3"]).ok(),
        "c\t9\nb\t5\na\t5\n"
    );
    let answer = daemon
        .http
        .get("/v1/query", &[("q", "stock"), ("order", "left"), ("offset", "2"), ("limit", "2")])
        .ok();
    assert_eq!(
        (&answer["count"], &answer["rows"]),
        (&json!(4), &json!([["c", "oil", 9], ["a", "tea", null]]))
    );
    let unknown = daemon.http.post("/v1/query", json!({ "q": "stock", "order": ["-lefts"] }));
    assert_has(&unknown.refused(400, "bad_request"), &["did you mean `left`"]);
}

#[test]
fn upserts_apply_in_order_and_rows_may_be_objects() {
    let mut daemon = Daemon::start(STOCK);
    daemon.commit(&["+stock(a, tea, 1)", "+stock(a, tea, 2)", "+stock(a, jam, 3)"]);
    let upsert =
        |row: Json| json!({ "op": "upsert", "relation": "stock", "row": row, "key": [0, "item"] });
    let changes = json!([
        upsert(json!(["a", "tea", 7])),
        upsert(json!({ "item": "tea", "shop": "a" })),
        upsert(json!(["b", true, 1]))
    ]);
    let receipt = transact(&daemon, changes).ok();
    assert_eq!((&receipt["inserted"], &receipt["retracted"]), (&json!(2), &json!(2)));
    daemon.cli(&["upsert", "stock(b, oil, 4)", "--key", "shop"]).ok();
    daemon
        .http
        .post("/v1/load?relation=stock", r#"{"shop": "c", "item": {"id": 1}, "left": 0}"#)
        .ok();
    daemon.restart();
    assert_eq!(daemon.rows("stock"), ["a jam 3", "a tea null", "b oil 4", r#"c {"id":1} 0"#]);
    for (change, cause) in [
        (json!({ "op": "upsert", "fact": "closed(a)" }), "needs a \\\"key\\\""),
        (json!({ "op": "insert", "fact": "closed(a)", "key": [0] }), "only an upsert"),
        (json!({ "op": "upsert", "fact": "closed(a)", "key": [1] }), "no column 1"),
        (json!({ "op": "insert", "relation": "closed", "row": { "shops": "a" } }), "shop"),
        (json!({ "op": "insert", "fact": "closed(2026-03-04)" }), "expected"),
    ] {
        let response = transact(&daemon, json!([change]));
        assert_eq!(response.status, 400, "{change}");
        assert_has(&response.text, &[cause]);
    }
}

#[test]
fn a_condition_sees_the_changes_before_it() {
    let daemon = Daemon::start(STOCK);
    let rows: String =
        (0..5_000).map(|left| format!("[\"s{}\",\"tea\",{left}]\n", left % 2)).collect();
    daemon.http.post("/v1/load?relation=stock", rows).ok();
    assert_has(
        &daemon
            .cli(&["retract", "stock(_, _, N)", "--where", "N >= $1; N = 0", "--param-json", "4"])
            .ok(),
        &["4997 retracted"],
    );
    let changes = json!([
        { "op": "insert", "fact": "closed(s1)" },
        { "op": "insert", "fact": "stock(s1, jam, 8)" },
        { "op": "retract", "fact": "stock(S, _, N)", "where": "closed(S), 8 / (N - 1) > 0" },
        { "op": "insert", "fact": "stock(s1, oil, 9)" },
    ]);
    assert_has(&transact(&daemon, changes).text, &["division by zero"]);
    assert_eq!(daemon.rows("stock"), ["s0 tea 2", "s1 oil 9", "s1 tea 1"]);
    for condition in ["M > 1", "M > M", "true) ; (closed(S)", "Shop = s1", "closed(T)", "S > now"] {
        let change = json!([{ "op": "retract", "fact": "stock(S, _, _)", "where": condition }]);
        transact(&daemon, change).refused(400, "invalid_goal");
    }
}

#[test]
fn a_change_log_takes_the_changes_of_a_request() {
    let log = [
        json!({ "op": "insert", "relation": "stock", "row": { "shop": "a", "item": ["x"], "left": 1 } }),
        json!({ "op": "upsert", "relation": "stock", "row": ["b", "tea", 2], "key": [0] }),
        json!({ "op": "upsert", "fact": "stock($1, jam, 3)", "params": ["b"], "key": [0] }),
        json!({ "op": "insert", "fact": "stock(c, oil, 9)" }),
        json!({ "op": "retract", "fact": "stock(_, _, N)", "where": "N > 5" }),
        json!({ "op": "commit" }),
    ];
    let log: String = log.iter().map(|line| format!("{line}\n")).collect();
    let sandbox = Sandbox::with(&[("program.dl", STOCK), ("stock.log", &log)]);
    let followed = Daemon::serve(&sandbox, &["program.dl", "--follow", "stock.log"]);
    let applied = Daemon::serve(&sandbox, &["program.dl", "--data", "other"]);
    applied.cli(&["apply", "stock.log"]).ok();
    eventually("the log to be read", || followed.version() == 1);
    for daemon in [followed, applied] {
        assert_eq!(daemon.rows("stock"), [r#"a ["x"] 1"#, "b jam 3"]);
    }
}

#[test]
fn a_view_of_totals_names_its_columns() {
    let daemon =
        Daemon::start(r#"total(Team, count(), sum(P), join(Who, ",")) :- pay(Who, Team, P)."#);
    let answer = daemon.http.get("/v1/query", &[("q", "total")]).ok();
    assert_eq!(answer["columns"], json!(["Team", "count", "sum_P", "join_Who"]));
}

#[test]
fn an_array_parameter_is_read_as_json() {
    let daemon = Daemon::start(r#".decl tag(name: symbol) tag("x"). tag("y")."#);
    for (goal, array, rows) in [
        ("tag(T), T = json_each($1)", json!(["x", "z"]), json!([["x"]])),
        ("tag(T), !json_contains($1, T)", json!(["x", 1]), json!([["y"]])),
        (r#"X = json_get($1, "0.a")"#, json!([{ "a": true }]), json!([["true"]])),
    ] {
        let answer = daemon.http.post("/v1/query", json!({ "q": goal, "params": [array] })).ok();
        assert_eq!(answer["rows"], rows, "{goal}");
    }
}

#[test]
fn an_array_parameter_is_refused_where_only_its_text_can_be() {
    let daemon = Daemon::start("seen(V) :- r(V).");
    daemon.http.post("/v1/load?relation=r", "[\"[1,2]\"]").ok();
    for (goal, count) in
        [("seen($1)", 1), ("r(_), !seen($1)", 0), ("r(V), V = $1", 1), ("$1 != V, seen(V)", 0)]
    {
        let ask = |value| daemon.http.post("/v1/query", json!({ "q": goal, "params": [value] }));
        assert_eq!(ask(json!([1, 2])).status, 400, "{goal}");
        assert_eq!(ask(json!("[1,2]")).ok()["count"], count);
    }
    let others = json!({ "op": "retract", "fact": "r(V)", "where": "V != $1", "params": [[1, 2]] });
    assert_eq!(daemon.http.post("/v1/transactions", json!({ "changes": [others] })).status, 400);
    assert_eq!(daemon.rows("seen").len(), 1);
}

#[test]
fn a_check_takes_no_dataflow_though_its_view_is_empty_without_the_assumed_fact() {
    let daemon = Daemon::start(
        "trusted(T) :- network(T, Block), address(A), in_cidr(A, Block). may(U) :- member(U, T), trusted(T).",
    );
    for (relation, second) in [("member", "7"), ("network", r#""10.0.0.0/8""#)] {
        let rows: String = (0..5_000).map(|first| format!("[{first},{second}]\n")).collect();
        daemon.http.post(&format!("/v1/load?relation={relation}"), rows).ok();
    }
    let assume = json!([{ "op": "insert", "relation": "address", "row": ["10.1.2.3"] }]);
    for user in 0..50 {
        let request = json!({ "q": "may($1)", "params": [user], "assume": assume });
        assert_eq!(rows(&daemon, request), json!([[]]));
    }
    // A busy machine may run one out of time.
    assert!(metric(&daemon, "goals_branched_total") < 10.0);
}
