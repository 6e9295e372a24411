//! Nobody waits for somebody else's work. That work never ends here, so no test depends on a clock.

use std::io::{Read, Write};

use serde_json::json;

use super::*;
use crate::harness::*;

const NO_LIMITS: [&str; 6] = ["--max-rounds", "0", "--max-time", "0", "--query-timeout", "1h"];
/// Takes no memory, and never ends.
const SEARCH: &str = "X = range(0, 999999999999999), X < 0";

fn get(daemon: &Daemon, path: &str, query: &[(&str, &str)]) -> TcpStream {
    let query = serde_urlencoded::to_string(query).unwrap();
    connect(daemon, &format!("GET {path}?{query} HTTP/1.1\r\nHost: localhost\r\n\r\n"))
}

fn send(daemon: &Daemon, start: &str, body: &str) -> TcpStream {
    let length = body.len();
    connect(
        daemon,
        &format!("{start} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {length}\r\n\r\n{body}"),
    )
}

/// Reads of every kind, of a chain of 50 links from 0.
#[track_caller]
fn assert_reads(daemon: &Daemon) {
    assert_eq!(daemon.rows("path(48, X)"), ["49", "50"]);
    assert_eq!(daemon.rows("path(X, 2)"), ["0", "1"]);
    assert_eq!(daemon.rows("path(X, 2), link(Y, X)"), ["1 0"]);
    let page = daemon.http.get("/v1/query", &[("q", "path"), ("limit", "1")]).ok();
    assert_eq!(page["rows"], json!([[0, 1]]));
    daemon.http.get("/v1/why", &[("q", "path(0, 50)")]).ok();
    assert_eq!(daemon.subscribe(&[("q", "path(49, X)")]).next_commit().0, ["+path[49,50]"]);
    assert_eq!(daemon.status()["state"], "ok");
}

#[test]
fn goals_proofs_and_installs_hold_up_nobody_and_end_when_their_clients_leave() {
    let program = format!("{PATHS}p(Y) :- N = count : {{ X = range(0, Y), X < 0 }}, k(Y, N).");
    for processes in [1, 2] {
        let sandbox = Sandbox::with(&[("program.dl", &program)]);
        sandbox.write_hosts(processes);
        let _worker = (processes > 1).then(|| sandbox.worker(1));
        let hosts: &[_] = if processes > 1 { &["--hosts", "hosts"] } else { &[] };
        let daemon = Daemon::serve(&sandbox, &[&["program.dl"], hosts, &NO_LIMITS].concat());
        load_chain(&daemon, 50);
        let endless = format!("link(0, _), {SEARCH}");
        let starts: [&dyn Fn() -> TcpStream; 4] = [
            &|| get(&daemon, "/v1/query", &[("q", &endless)]),
            &|| get(&daemon, "/v1/subscribe", &[("q", &endless)]),
            &|| get(&daemon, "/v1/why-not", &[("q", "p(999999999999999)"), ("timeout", "3600")]),
            &|| send(&daemon, "PUT /v1/program", &format!("{program}\nn(X) :- {endless}.")),
        ];
        for (start, node) in starts.iter().zip(100..) {
            let socket = start();
            await_metric(&daemon, "evaluations", 1.0);
            daemon.commit(&[&format!("+link({node}, -1)")]);
            assert_reads(&daemon);
            drop(socket);
            await_metric(&daemon, "evaluations", 0.0);
        }
        assert_eq!(metric(&daemon, "rebuilds_total"), 0.0);
    }
}

#[test]
fn a_goal_ends_at_its_timeout() {
    let daemon = Daemon::with(PATHS, &NO_LIMITS);
    let timed = daemon.http.get("/v1/query", &[("q", SEARCH), ("timeout", "0.2")]);
    assert_has(&timed.refused(422, "timeout"), &["--timeout"]);
    await_metric(&daemon, "evaluations", 0.0);
}

#[test]
fn reads_see_the_last_durable_version_while_a_transaction_is_evaluated() {
    // By the time that `n` is reached, `path` has changed.
    let daemon = Daemon::with(&format!("{PATHS}n(X) :- path(-1, 50), {SEARCH}."), &NO_LIMITS);
    load_chain(&daemon, 50);
    let log = "+link(70, 71).\ncommit\n+link(-1, 0).\n+link(50, 51).\n-link(48, 49).\n+link(48, 50).\ncommit\n";
    let mut socket = send(&daemon, "POST /v1/changes", log);
    read_until(&mut socket, r#""version":2"#);
    for _ in 0..3 {
        assert_reads(&daemon);
        assert_eq!((daemon.version(), daemon.rows("path").len()), (2, 50 * 51 / 2 + 1));
    }
}

#[test]
fn an_install_catches_up_with_the_transactions_beside_it() {
    let daemon = Daemon::start(&format!("{PATHS}gone(X) :- extra(X)."));
    load_chain(&daemon, 30);
    let mut stream = daemon.subscribe(&[("q", "path")]);
    let (mut rows, _) = stream.next_commit();
    let slow = "n(0). n(I + 1) :- n(I), I < 3000.";
    let backwards =
        format!("{slow} path(Y, X) :- link(X, Y), n(3000). path(X, Z) :- path(X, Y), link(Z, Y).");
    let http = daemon.http.clone();
    let installing =
        std::thread::spawn(move || http.request("PUT", "/v1/program", &backwards).unwrap());
    let mut node = 30;
    while !installing.is_finished() {
        daemon.commit(&[
            &format!("+link({node}, {})", node + 1),
            &format!("-link({}, _)", node - 30),
        ]);
        node += 1;
    }
    installing.join().unwrap().ok();
    let last = daemon.commit(&["+link(-2, -1)"]);
    loop {
        let (changes, version) = stream.next_commit();
        for change in changes {
            let row = format!("+{}", &change[1..]);
            assert_eq!(rows.contains(&row), row != change, "{change} at {version}");
            if row == change { rows.push(row) } else { rows.retain(|held| *held != row) }
        }
        if version == last {
            break;
        }
    }
    let pairs = (node - 30..node)
        .flat_map(|from| (from + 1..=node).map(move |to| [to, from]))
        .chain([[-1, -2]]);
    let mut expected: Vec<_> = pairs.map(|[from, to]| format!("+path[{from},{to}]")).collect();
    expected.sort();
    rows.sort();
    assert_eq!((rows, daemon.rows("path").len()), (expected.clone(), expected.len()));
}

#[test]
fn an_install_does_not_lose_facts_that_arrive_beside_it() {
    let daemon = Daemon::start(&format!("{PATHS}gone(X) :- extra(X)."));
    let mut socket =
        send(&daemon, "PUT /v1/program", &format!("{PATHS}n(0). n(I + 1) :- n(I), I < 20000."));
    eventually("the install to begin", || {
        metric(&daemon, "evaluations") + metric(&daemon, "installs_total") > 0.0
    });
    let is_stored = daemon.http.post("/v1/changes", "+extra(1).").status == 200;
    let answer = read_until(&mut socket, "}");
    assert_eq!(answer.contains("needs_drop"), is_stored, "{answer}");
}

#[test]
fn an_idle_upload_keeps_no_other_value_alive_and_is_ended() {
    let daemon = Daemon::start("v(X) :- s(X). w(X) :- u(X).");
    let rows: String = (0..6_000).map(|n| format!("[\"kept {n}\"]\n")).collect();
    let head = "POST /v1/load?relation=u HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: chunked\r\n\r\n";
    let upload = format!("{head}{:x}\r\n{rows}\r\n", rows.len());
    let (mut idle, mut turn) = (connect(&daemon, &upload), 0);
    eventually("the replaced strings to be freed", || {
        turn += 1;
        let rows: String = (0..1_000).map(|n| format!("[\"{turn}/{n}\"]\n")).collect();
        daemon.http.post("/v1/load?relation=s&replace=true", rows).ok();
        let status = daemon.http.get("/v1/status", &[("rules", "true")]).ok();
        turn > 30 && status["profile"]["dictionary_entries"].as_u64().unwrap() < 15_000
    });
    idle.write_all(b"0\r\n\r\n").unwrap();
    read_until(&mut idle, r#""inserted":6000"#);
    assert_eq!(daemon.rows("w(\"kept 2000\")"), [""]);

    let impatient = Daemon::with("w(X) :- u(X).", &["--stall-timeout", "0.2s"]);
    assert_has(&read_until(&mut connect(&impatient, &upload), "}}"), &["400", "stalled"]);
    assert_eq!(impatient.version(), 0);
}

#[test]
fn a_log_may_pause_between_transactions_but_not_within_one() {
    let daemon = Daemon::with(PATHS, &["--stall-timeout", "0.2s"]);
    let head = "POST /v1/changes HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9999\r\n\r\n";
    let [mut between, mut within] =
        ["+link(1, 2).\ncommit\n", "+link(3, 4).\ncommit\n+link(5, 6).\n"]
            .map(|log| connect(&daemon, &format!("{head}{log}")));
    read_until(&mut within, "stalled");
    read_until(&mut connect(&daemon, &format!("{head}+link(5")), "stalled");
    let trial = head.replace("changes", "changes?dry_run=true");
    read_until(&mut connect(&daemon, &format!("{trial}+link(5, 6).\ncommit\n")), "stalled");
    between.write_all(b"+link(7, 8).\ncommit\n").unwrap();
    read_until(&mut between, r#""version":3"#);
    assert_eq!(daemon.rows("link"), ["1 2", "3 4", "7 8"]);
}

#[test]
fn a_subscriber_that_stops_reading_is_let_go() {
    let daemon =
        Daemon::with("wide(X, Y) :- s(X), Y = range(0, 400).", &["--stall-timeout", "0.2s"]);
    daemon.commit(&[&format!("+s(\"{}\")", "x".repeat(100_000))]);
    let mut socket = get(&daemon, "/v1/subscribe", &[("q", "wide")]);
    read_until(&mut socket, "200 OK");
    await_metric(&daemon, "subscribers", 0.0);
    let mut rest = Vec::new();
    let _ = socket.read_to_end(&mut rest);
    assert!(rest.len() < 400 * 100_000);
}

#[test]
fn a_goal_is_stopped_before_its_snapshot_keeps_too_much_alive() {
    let flags = [&NO_LIMITS[..], &["--max-memory", "160M"]].concat();
    let daemon = Daemon::with("v(X, Y, Y, Y, Y, Y) :- s(X), Y = range(0, 20000).", &flags);
    let http = daemon.http.clone();
    let asking = std::thread::spawn(move || http.get("/v1/query", &[("q", SEARCH)]));
    while !asking.is_finished() {
        daemon.commit(&["+s(1)"]);
        daemon.commit(&["-s(1)"]);
    }
    assert_has(&asking.join().unwrap().refused(422, "limit_exceeded"), &["--max-memory"]);
}
