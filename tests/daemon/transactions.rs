use std::collections::BTreeSet;
use std::io::Write;

use serde_json::json;

use super::*;
use crate::harness::*;

fn insert(from: i64, to: i64) -> Json {
    json!({ "op": "insert", "relation": "link", "row": [from, to] })
}

#[test]
fn only_a_net_change_takes_a_version() {
    let daemon = Daemon::start(PATHS);
    let response =
        daemon.http.post("/v1/transactions", json!({ "changes": [insert(1, 2), insert(1, 2)] }));
    assert_eq!(response.ok(), json!({ "version": 1, "inserted": 1, "retracted": 0 }));
    let timing = response.headers["server-timing"].to_str().unwrap();
    assert!(timing.strip_prefix("engine;dur=").unwrap().parse::<f64>().unwrap() > 0.0);
    assert_eq!(daemon.commit(&["+link(1, 2)", "-link(5, 5)"]), 1);
    assert_eq!(daemon.commit(&["+link(3, 4)", "+link(3, 4)", "-link(3, 4)"]), 1);
    assert_eq!(daemon.commit(&[]), 1);
    assert_eq!(daemon.commit(&["-link(2, 3)", "+link(2, 3)"]), 2);
    assert_eq!(daemon.rows("path"), ["1 2", "1 3", "2 3"]);
}

#[test]
fn a_pattern_retracts_what_matches_at_its_place_in_the_transaction() {
    let daemon = Daemon::start(PATHS);
    daemon.commit(&["+link(1, 2)", "+link(2, 2)", "+link(3, 4)"]);
    daemon.commit(&["+link(1, 3)", "-link(1, _)", "+link(1, 4)", "-link(X, X)"]);
    assert_eq!(daemon.rows("link"), ["1 4", "3 4"]);
}

#[test]
fn a_bad_change_refuses_the_whole_transaction_and_names_its_place() {
    let daemon = Daemon::start(
        ".decl link(a: number, b: number)\n.decl to(b: number)\nto(b) :- link(_, b).",
    );
    for (change, status, code, part) in [
        (
            json!({ "op": "insert", "fact": "lnik(1, 2)" }),
            404,
            "unknown_relation",
            "did you mean `link`",
        ),
        (json!({ "op": "insert", "fact": "to(1)" }), 400, "not_base", "is a view"),
        (json!({ "op": "insert", "fact": "link(1)" }), 400, "invalid_row", "2 columns"),
        (json!({ "op": "retract", "fact": "link" }), 400, "invalid_row", "2 columns"),
        (json!({ "op": "insert", "fact": "link(1, X)" }), 400, "invalid_row", "quote"),
        (
            json!({ "op": "insert", "relation": "link", "row": [1, "a"] }),
            400,
            "invalid_row",
            "column 2",
        ),
        (json!({ "op": "insert", "relation": "link" }), 400, "bad_request", "\"row\""),
    ] {
        let response =
            daemon.http.post("/v1/transactions", json!({ "changes": [insert(1, 2), change] }));
        assert_has(&response.refused(status, code), &["change 2", part]);
    }
    for body in
        ["", "[[]]", "{", "{}", r#"{"changes":[],"dryrun":true}"#, r#"{"changes":[],"id":""}"#]
    {
        daemon.http.post("/v1/transactions", body).refused(400, "bad_request");
    }
    let misplaced =
        daemon.http.post("/v1/transactions?dry_run=true", json!({ "changes": [insert(1, 2)] }));
    misplaced.refused(400, "bad_request");
    assert_eq!((daemon.version(), daemon.rows("link").len()), (0, 0));
}

#[test]
fn a_dry_run_shows_every_change_and_makes_none() {
    let daemon = Daemon::start(PATHS);
    daemon.commit(&["+link(1, 2)"]);
    let mut stream = daemon.subscribe(&[("since", "1")]);
    let body = json!({ "changes": [insert(2, 3)], "dry_run": true, "id": "a" });
    let path = |from| json!({ "op": "insert", "relation": "path", "row": [from, 3] });
    let receipt = daemon.http.post("/v1/transactions", body).ok();
    let changes: BTreeSet<_> =
        receipt["changes"].as_array().unwrap().iter().map(Json::to_string).collect();
    assert_eq!(changes, [insert(2, 3), path(1), path(2)].map(|it| it.to_string()).into());
    assert_eq!((&receipt["version"], &receipt["inserted"]), (&json!(1), &json!(1)));
    assert_eq!(daemon.rows("path"), ["1 2"]);
    daemon.http.post("/v1/transactions", json!({ "changes": [insert(7, 8)], "id": "a" })).ok();
    assert_eq!(stream.next_commit(), commit("+path[7,8]", 2));
}

#[test]
fn a_constraint_refuses_a_transaction_and_shows_the_rows() {
    let mut daemon = Daemon::start(&format!("{PATHS}:- path(X, X).\n"));
    daemon.commit(&["+link(1, 2)"]);
    let response = daemon.http.post("/v1/transactions", json!({ "changes": [insert(2, 1)] }));
    assert_has(
        &response.refused(409, "constraint_violated"),
        &["path(X, X)", "program.dl:3", "X = 1", "X = 2"],
    );
    assert_eq!(response.json()["error"]["violations"][0]["rows"], json!([[1], [2]]));
    assert_eq!(daemon.commit(&["+link(2, 1)", "-link(1, 2)"]), 2);
    daemon.restart();
    assert_eq!(daemon.rows("path"), ["2 1"]);
}

#[test]
fn if_version_refuses_a_stale_writer() {
    let daemon = Daemon::start(PATHS);
    let attempt = |to| {
        daemon.http.post("/v1/transactions", json!({ "changes": [insert(1, to)], "if_version": 0 }))
    };
    attempt(2).ok();
    let stale = attempt(3);
    stale.refused(409, "version_conflict");
    assert_eq!(stale.json()["error"]["version"], 1);
    assert_eq!(daemon.rows("link"), ["1 2"]);
}

#[test]
fn an_id_applies_once_also_across_a_restart() {
    let mut daemon = Daemon::start(PATHS);
    let first = json!({ "changes": [insert(1, 2)], "id": "first", "if_version": 0 });
    let idle = json!({ "changes": [insert(1, 2)], "id": "changed nothing" });
    let receipts: Vec<Json> = std::thread::scope(|scope| {
        let (http, first) = (&daemon.http, &first);
        let posts: Vec<_> = (0..8)
            .map(|_| scope.spawn(move || http.post("/v1/transactions", first).ok()))
            .collect();
        posts.into_iter().map(|post| post.join().unwrap()).collect()
    });
    assert!(receipts.iter().all(|it| it["version"] == 1 && it["inserted"] == 1), "{receipts:?}");
    assert_eq!(receipts.iter().filter(|it| it["duplicate"] != true).count(), 1);
    daemon.http.post("/v1/transactions", &idle).ok();
    daemon.commit(&["-link(1, 2)"]);
    daemon.restart();
    let repeated = daemon.http.post("/v1/transactions", first).ok();
    assert_eq!(repeated, json!({ "version": 1, "inserted": 1, "retracted": 0, "duplicate": true }));
    assert_eq!(daemon.http.post("/v1/transactions", idle).ok()["duplicate"], true);
    assert_eq!((daemon.version(), daemon.rows("link").len()), (2, 0));
}

#[test]
fn concurrent_writers_get_distinct_versions_and_read_their_writes() {
    let mut daemon = Daemon::start("seen(A, B) :- link(A, B).");
    let write = |http: Http, client: i64| -> Vec<u64> {
        let one = |n| {
            let receipt =
                http.post("/v1/transactions", json!({ "changes": [insert(client, n)] })).ok();
            let answer = http.get("/v1/query", &[("q", &format!("seen({client}, {n})"))]).ok();
            assert_eq!(answer["rows"], json!([[]]));
            assert!(answer["version"].as_u64() >= receipt["version"].as_u64());
            receipt["version"].as_u64().unwrap()
        };
        (0..25).map(one).collect()
    };
    let clients: Vec<_> = (0..8).map(|client| (daemon.http.clone(), client)).collect();
    let threads: Vec<_> = clients
        .into_iter()
        .map(|(http, client)| std::thread::spawn(move || write(http, client)))
        .collect();
    let versions: BTreeSet<u64> = threads.into_iter().flat_map(|it| it.join().unwrap()).collect();
    assert_eq!(versions, (1..=200).collect());
    daemon.restart();
    assert_eq!((daemon.version(), daemon.rows("seen").len()), (200, 200));
}

#[test]
fn a_change_log_gets_a_line_for_each_transaction() {
    let daemon = Daemon::start(PATHS);
    let post = |parameters: &str, log: &str| {
        json_lines(&daemon.http.post(&format!("/v1/changes?{parameters}"), log).text)
    };
    let receipt = |version, inserted, retracted| json!({ "version": version, "inserted": inserted, "retracted": retracted });
    assert_eq!(post("", "+link(1, 2).\n+link(2, 3)."), [receipt(1, 2, 0)]);
    let log = format!("{}\ncommit\n-link(1, _).\ncommit\n+link(9, 9).\n", insert(3, 4));
    let unfinished = json!({ "unfinished": 1 });
    let tried = post("dry_run=true", &log);
    assert_eq!(
        (&tried[0]["inserted"], &tried[0]["retracted"], &tried[1]),
        (&json!(1), &json!(1), &unfinished)
    );
    assert_eq!(post("if_version=1&id=log", &log), [receipt(2, 1, 0), receipt(3, 0, 1), unfinished]);
    assert!(post("id=log", &log)[..2].iter().all(|line| line["duplicate"] == true));
    daemon.http.post("/v1/changes?if_version=1", &log).refused(409, "version_conflict");
    assert_eq!(daemon.rows("link"), ["2 3", "3 4"]);
}

#[test]
fn a_change_log_stops_at_its_first_refusal() {
    let daemon = Daemon::start(&format!("{PATHS}:- link(X, X).\n"));
    let later = "+link(5, 6).\ncommit\n".repeat(2_000);
    for (bad, code, line) in [
        ("+link(3, 3).", "constraint_violated", 4),
        ("link 3", "bad_request", 3),
        ("+path(1, 1).", "not_base", 3),
    ] {
        let response = daemon
            .http
            .post("/v1/changes", format!("+link(1, 2).\ncommit\n{bad}\ncommit\n{later}"));
        let lines = json_lines(&response.text);
        assert_eq!((response.status, lines.len()), (200, 2), "{}", response.text);
        assert_eq!(
            (&lines[1]["error"]["code"], &lines[1]["error"]["line"]),
            (&json!(code), &json!(line))
        );
    }
    assert_eq!(daemon.rows("link"), ["1 2"]);
}

#[test]
fn a_change_log_is_answered_while_it_is_sent_and_a_cut_one_applies_no_part() {
    let daemon = Daemon::start(PATHS);
    let chunk = |text: &str| format!("{:x}\r\n{text}\r\n", text.len());
    let head = |path| {
        format!("POST {path} HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: chunked\r\n\r\n")
    };
    let mut socket = connect(&daemon, &(head("/v1/changes") + &chunk("+link(1, 2).\ncommit\n")));
    read_until(&mut socket, r#""version":1"#);
    socket.write_all(chunk("+link(2, 3).\ncommit\n").as_bytes()).unwrap();
    read_until(&mut socket, r#""version":2"#);
    for (path, text) in
        [("/v1/changes", "+link(7, 8).\n"), ("/v1/load?relation=link&replace=true", "[7,8]\n")]
    {
        let mut socket = connect(&daemon, &(head(path) + &chunk(text)));
        socket.shutdown(std::net::Shutdown::Write).unwrap();
        let _ = socket.read_to_end(&mut Vec::new());
    }
    assert_eq!(daemon.commit(&[]), 2);
}

#[test]
fn a_load_is_one_transaction_and_a_replacement_commits_the_difference() {
    let daemon = Daemon::start("to(B) :- link(_, B).");
    load_chain(&daemon, 3_000);
    let rows: String = (2..3_001).map(|n| format!("[{n}, {}]\r\n\n", n + 1)).collect();
    let bad = daemon.http.post("/v1/load?relation=link&replace=true", format!("{rows}[1]"));
    assert_has(&bad.refused(400, "invalid_row"), &["line 5999"]);
    let receipt = daemon.http.post("/v1/load?relation=link&replace=true", rows.trim_end()).ok();
    assert_eq!(receipt, json!({ "version": 2, "inserted": 1, "retracted": 2 }));
    daemon.http.post("/v1/load?relation=to", "").refused(400, "not_base");
    assert_eq!(
        daemon.http.post("/v1/load?relation=link&replace=true", "").ok()["retracted"],
        2_999
    );
}

#[test]
fn long_runs_of_changes_keep_their_order() {
    let daemon = Daemon::start("to(B) :- link(_, B).");
    let run = |sign: char, rows: std::ops::Range<u32>| {
        rows.map(|n| format!("{sign}link({n}, 0).\n")).collect::<String>()
    };
    let log = run('+', 0..3_000) + &run('-', 1..3_000) + &run('+', 2_999..3_000);
    assert_eq!(daemon.http.post("/v1/changes", log).ok()["inserted"], 2);
    assert_eq!(daemon.rows("link"), ["0 0", "2999 0"]);
}

#[test]
fn every_kind_of_value_survives_a_restart() {
    let mut daemon = Daemon::start(
        ".type List = [head: number, tail: List]\n.type Shape = Dot {} | Box {side: float}\n\
         .decl r(a: number, b: unsigned, c: float, d: symbol, e: List, f: Shape)\n.decl flag()",
    );
    let row = json!([i64::MIN, u64::MAX, { "float": "-inf" }, "a\"\n\u{0}é", [1, [2, null]], { "$Box": [0.1] }]);
    let changes = json!([{ "op": "insert", "relation": "r", "row": row }, { "op": "insert", "relation": "flag", "row": [] }]);
    daemon.http.post("/v1/transactions", json!({ "changes": changes })).ok();
    daemon.restart();
    assert_eq!(daemon.http.get("/v1/query", &[("q", "r")]).ok()["rows"], json!([row]));
    assert_eq!(daemon.http.get("/v1/query", &[("q", "flag")]).ok()["rows"], json!([[]]));
}

#[test]
fn the_inverse_lists_what_takes_the_stored_facts_back() {
    let daemon = Daemon::start(PATHS);
    daemon.commit(&["+link(1, 2)", "+link(1, 3)", "+link(4, 5)"]);
    let changes = json!([
        { "op": "retract", "fact": "link(1, _)" },
        { "op": "insert", "fact": "link(1, 3)" },
        { "op": "insert", "fact": "link(4, 5)" },
        { "op": "insert", "fact": "link(6, 7)" },
    ]);
    let request = json!({ "changes": changes, "inverse": true, "id": "once" });
    let inverse = daemon.http.post("/v1/transactions", &request).ok()["inverse"].take();
    let expected = json!([
        { "op": "retract", "relation": "link", "row": [6, 7] },
        { "op": "insert", "relation": "link", "row": [1, 2] },
    ]);
    assert_eq!(inverse, expected);
    assert!(daemon.http.post("/v1/transactions", &request).ok().get("inverse").is_none());
    daemon.http.post("/v1/transactions", json!({ "changes": inverse })).ok();
    assert_eq!(daemon.rows("link"), ["1 2", "1 3", "4 5"]);
}
