use std::io::Write;

use serde_json::json;

use super::*;
use crate::harness::*;

/// Each runs away once `go(1)` is inserted, and is stopped by its flag.
const RUNAWAYS: [(&str, &str, &str); 4] = [
    ("n(X) :- go(X).\nn(X + 1) :- n(X).", "--max-rounds", "200"),
    ("n(X) :- go(X).\nn(X + 1) :- n(X).", "--max-time", "2s"),
    ("d(X) :- go(_), X = range(0, 2000).\nn(A, B, C) :- d(A), d(B), d(C).", "--max-memory", "200M"),
    (
        "n(\"x\") :- go(_).\nn(cat(S, \"a long tail that is added in every round\")) :- n(S).",
        "--max-memory",
        "200M",
    ),
];

#[test]
fn a_runaway_transaction_is_refused_and_the_daemon_goes_on() {
    for (rules, flag, limit) in RUNAWAYS {
        let unlimited = if flag == "--max-rounds" { "--max-time" } else { "--max-rounds" };
        let mut daemon = Daemon::with(&format!("{rules}\n{PATHS}"), &[flag, limit, unlimited, "0"]);
        daemon.commit(&["+link(1, 2)"]);
        let mut stream =
            daemon.subscribe(&[("q", "path"), ("q", "link(X, Y), X > 1"), ("since", "1")]);
        let body = json!({ "changes": [{ "op": "insert", "fact": "go(1)" }, { "op": "insert", "fact": "link(8, 9)" }] });
        let message = daemon.http.post("/v1/transactions", body).refused(422, "limit_exceeded");
        assert_has(&message, &[flag, "program.dl:2"]);
        assert_eq!(daemon.rows("path"), ["1 2"]);
        assert_eq!(daemon.commit(&["+link(2, 3)"]), 2);
        assert_eq!(stream.next_commit(), commit("+path[1,3] +path[2,3] +goal[2,3]", 2));
        assert_eq!(metric(&daemon, "rebuilds_total"), 0.0);
        daemon.restart();
        assert_eq!((daemon.version(), daemon.rows("go").len()), (2, 0));
    }
}

#[test]
fn writers_go_on_between_another_one_s_runaways() {
    let daemon = Daemon::with(&format!("{}\n{PATHS}", RUNAWAYS[0].0), &["--max-rounds", "50"]);
    let http = daemon.http.clone();
    let saboteur = std::thread::spawn(move || {
        (0..10)
            .for_each(|_| drop(http.post("/v1/changes", "+go(1).").refused(422, "limit_exceeded")));
    });
    let mut version = 0;
    while !saboteur.is_finished() {
        version += 1;
        assert_eq!(daemon.commit(&[&format!("+link({version}, 0)")]), version);
        assert_eq!(daemon.rows("path(X, 0)").len() as u64, version);
    }
    saboteur.join().unwrap();
    assert_eq!(metric(&daemon, "rebuilds_total"), 0.0);
}

#[test]
fn a_runaway_query_is_refused_without_a_rebuild() {
    let daemon = Daemon::with(PATHS, &["--max-rounds", "200"]);
    for path in ["/v1/query", "/v1/subscribe"] {
        let response =
            daemon.http.get(path, &[("q", "n(X)"), ("rules", "n(0).\nn(X + 1) :- n(X).")]);
        assert_has(&response.refused(422, "limit_exceeded"), &["--max-rounds", ">:2"]);
    }
    assert_eq!((daemon.commit(&["+link(1, 2)"]), metric(&daemon, "rebuilds_total")), (1, 0.0));
}

#[test]
fn a_first_program_that_is_refused_leaves_the_store_new() {
    let sandbox = Sandbox::with(&[("in/link.facts", "1\t1\n")]);
    for (rules, part) in [("n(0). n(X + 1) :- n(X).", "--max-rounds"), (":- link(X, X).", "X = 1")]
    {
        sandbox.write("program.dl", format!("{PATHS}{rules}"));
        let serve = sandbox.tidelog(&[
            "serve",
            "program.dl",
            "-F",
            "in",
            "--max-rounds",
            "99",
            "--listen",
            "127.0.0.1:0",
        ]);
        assert_has(&serve.refused(), &[part]);
    }
    sandbox.write("program.dl", PATHS);
    sandbox.write("in/link.facts", "1\t2\n");
    assert_eq!(Daemon::serve(&sandbox, &["program.dl", "-F", "in"]).rows("path"), ["1 2"]);
}

#[test]
fn a_stored_program_that_the_limits_no_longer_allow_can_be_replaced() {
    let mut daemon = Daemon::start(PATHS);
    load_chain(&daemon, 40);
    daemon.sandbox.write("program.dl", "to(Y) :- link(_, Y).");
    daemon.restart_with(&["program.dl", "--max-rounds", "10"]);
    assert_eq!((daemon.version(), daemon.rows("to").len()), (2, 40));
    daemon.http.get("/v1/subscribe", &[("since", "1")]).refused(410, "version_gone");
}

#[test]
fn size_limits_refuse_and_name_their_flag() {
    let daemon = Daemon::with(PATHS, &["--max-body", "10K", "--max-transaction", "100K"]);
    let padded = format!("{{\"changes\":[]{}}}", " ".repeat(20_000));
    assert_has(
        &daemon.http.post("/v1/transactions", &padded).refused(413, "too_large"),
        &["--max-body"],
    );
    install(&daemon, "", &padded).refused(413, "too_large");
    // The answer does not wait for a body that is announced as too large.
    let head =
        "POST /v1/transactions HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9000000000\r\n\r\n";
    read_until(&mut connect(&daemon, head), "413");
    for (path, line) in [("/v1/changes", "+link(1, 2).\n"), ("/v1/load?relation=link", "[1,2]\n")] {
        let response = daemon.http.post(path, line.repeat(50_000));
        assert_has(&response.refused(413, "too_large"), &["--max-transaction"]);
    }
    daemon
        .http
        .post("/v1/transactions", json!({ "changes": [], "id": "x".repeat(257) }))
        .refused(413, "too_large");
    daemon
        .http
        .post("/v1/subscribe", json!({ "q": vec!["path"; 1_001] }))
        .refused(413, "too_large");
    assert_eq!(daemon.version(), 0);
}

#[test]
fn deep_nesting_and_huge_values_are_refused() {
    let daemon = Daemon::start(PATHS);
    for cell in ["[".repeat(100_000), format!("\"{}\"", "x".repeat(17 << 20))] {
        let body =
            format!(r#"{{"changes":[{{"op":"insert","relation":"link","row":[1,{cell}]}}]}}"#);
        daemon.http.post("/v1/transactions", body).refused(413, "too_large");
    }
    let goal = format!("link({}", "[".repeat(100_000));
    daemon.http.post("/v1/query", json!({ "q": goal })).refused(400, "invalid_goal");
    assert_eq!(daemon.version(), 0);
}

#[test]
fn connections_and_subscriptions_are_limited() {
    let daemon = Daemon::with(PATHS, &["--max-connections", "2", "--max-subscriptions", "1"]);
    let get = |path: &str| format!("GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n");
    let mut first = connect(&daemon, &get("/v1/subscribe"));
    read_until(&mut first, "commit");
    let mut second = connect(&daemon, &get("/v1/subscribe"));
    assert_has(&read_until(&mut second, "}}"), &["429", "--max-subscriptions"]);
    assert_has(
        &read_until(&mut connect(&daemon, &get("/healthz")), "}}"),
        &["429", "--max-connections"],
    );
    drop(first);
    eventually("room for another connection and subscription", || {
        daemon.http.get("/v1/status", &[]).json()["subscribers"] == 0
    });
    second.write_all(get("/v1/subscribe").as_bytes()).unwrap();
    read_until(&mut second, "200 OK");
}

#[test]
fn long_bodies_take_turns() {
    let daemon = Daemon::start(PATHS);
    let padding = " ".repeat(24 << 20);
    let length = padding.len() + r#"{"changes":[]}"#.len();
    let head = format!(
        "POST /v1/transactions HTTP/1.1\r\nHost: localhost\r\nContent-Length: {length}\r\n\r\n"
    );
    let mut unfinished: Vec<_> =
        (0..8).map(|_| connect(&daemon, &format!("{head}{padding}"))).collect();
    let mut ninth = connect(&daemon, &head);
    ninth.set_write_timeout(Some(std::time::Duration::from_millis(300))).unwrap();
    let mut sent = 0;
    while let Ok(count) = ninth.write(&padding.as_bytes()[sent..]) {
        sent += count;
        assert!(sent < padding.len(), "the ninth body was read");
    }
    assert_eq!(daemon.commit(&["+link(1, 2)"]), 1);
    unfinished.pop();
    ninth.set_write_timeout(None).unwrap();
    write!(ninth, r#"{}{{"changes":[]}}"#, &padding[sent..]).unwrap();
    read_until(&mut ninth, r#""version":1"#);
}

#[test]
fn a_writer_that_outruns_the_engine_is_no_longer_read() {
    let daemon = Daemon::with(
        &format!("{PATHS}n(X) :- go(_), X = range(0, 999999999999999), X < 0."),
        &["--max-time", "0"],
    );
    let head = "POST /v1/changes HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9000000000\r\n\r\n";
    let mut socket = connect(&daemon, &format!("{head}+link(0, 1).\ncommit\n+go(1).\ncommit\n"));
    socket.set_write_timeout(Some(std::time::Duration::from_millis(500))).unwrap();
    let log = format!("+link(1, 2).\ncommit\n% {}\n", "padding ".repeat(100)).repeat(1_000);
    let megabytes = (0..200).take_while(|_| socket.write_all(log.as_bytes()).is_ok()).count();
    assert!(megabytes < 100, "the daemon took {megabytes} MB that it could not apply");
    read_until(&mut socket, r#""version":1"#);
}
