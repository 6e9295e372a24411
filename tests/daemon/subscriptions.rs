use std::io::{BufRead, BufReader};

use serde_json::json;

use super::*;
use crate::harness::*;

#[test]
fn a_subscription_opens_with_a_snapshot_and_then_sends_net_changes() {
    let daemon = Daemon::start(PATHS);
    daemon.commit(&["+link(1, 2)"]);
    let mut stream = daemon.subscribe(&[]);
    for line in [
        r#"{"op":"begin","snapshot":true}"#,
        r#"{"op":"insert","relation":"path","row":[1,2]}"#,
        r#"{"op":"commit","version":1}"#,
    ] {
        assert_eq!(stream.next_line().unwrap(), line);
    }
    daemon.commit(&["-link(1, 2)", "+link(1, 3)", "+link(3, 2)"]);
    assert_eq!(stream.next_commit(), commit("+path[1,3] +path[3,2]", 2));
}

#[test]
fn patterns_filter_whole_rows_and_send_each_once() {
    let daemon = Daemon::start(PATHS);
    daemon.commit(&["+link(1, 2)", "+link(5, 6)"]);
    let patterns = [("q", "path(1, X)"), ("q", "path(_, 2)"), ("q", "link(X, X)")];
    let mut live = daemon.subscribe(&patterns);
    assert_eq!(live.next_commit(), commit("+path[1,2]", 1));
    daemon.commit(&["+link(6, 7)"]);
    daemon.commit(&["+link(2, 2)", "-link(1, 2)"]);
    let resumed = daemon.subscribe(&[&patterns[..], &[("since", "1")]].concat());
    for mut stream in [live, resumed] {
        assert_eq!(stream.next_commit(), commit("+link[2,2] +path[2,2] -path[1,2]", 3));
    }
    daemon.http.get("/v1/subscribe", &[("q", "pth")]).refused(404, "unknown_relation");
    daemon.http.get("/v1/subscribe", &[("q", "path(1)")]).refused(400, "invalid_goal");
}

#[test]
fn each_of_many_bound_subscribers_gets_its_own_rows() {
    let daemon = Daemon::start("owns(A, B) :- link(A, B).");
    let open = |n| daemon.subscribe(&[("q", &format!("owns(_, {n})")), ("since", "0")]);
    let streams: Vec<_> = (1..=50).map(open).collect();
    load_chain(&daemon, 50);
    for (n, mut stream) in (1..).zip(streams) {
        assert_eq!(stream.next_commit(), commit(&format!("+owns[{},{n}]", n - 1), 1));
    }
}

#[test]
fn heartbeats_carry_a_version_to_resume_from_and_until_ends_the_stream() {
    let daemon = Daemon::start(PATHS);
    let mut beating =
        daemon.subscribe(&[("q", "path(9, X)"), ("snapshot", "false"), ("heartbeat", "0.05")]);
    let mut ending = daemon.subscribe(&[("q", "path(1, X)"), ("since", "0"), ("until", "2")]);
    assert_eq!(beating.next_line().unwrap(), r#"{"op":"heartbeat","version":0}"#);
    for link in ["+link(1, 2)", "+link(5, 6)", "+link(1, 3)"] {
        daemon.commit(&[link]);
    }
    while beating.next_line().unwrap() != r#"{"op":"heartbeat","version":3}"# {}
    assert_eq!(ending.next_commit(), commit("+path[1,2]", 1));
    let rest: Vec<_> = std::iter::from_fn(|| ending.next_line()).collect();
    assert_eq!(rest.last().unwrap(), r#"{"op":"heartbeat","version":2}"#);
    assert!(rest.iter().all(|line| line.contains("heartbeat")), "{rest:?}");
}

#[test]
fn server_sent_events_resume_from_the_last_event_id() {
    let mut daemon = Daemon::start(PATHS);
    daemon.commit(&["+link(1, 2)"]);
    daemon.commit(&["+link(5, 6)"]);
    daemon.restart();
    let browser = daemon.http.header("accept", "text/event-stream").header("last-event-id", "1");
    let response = browser.get("/v1/subscribe", &[("q", "path"), ("since", "0"), ("until", "2")]);
    assert_eq!(response.headers["content-type"], "text/event-stream");
    let events = "data: {\"op\":\"insert\",\"relation\":\"path\",\"row\":[5,6]}\n\n\
                  id: 2\ndata: {\"op\":\"commit\",\"version\":2}\n\n";
    assert_eq!(response.text, events);
}

#[test]
fn a_version_beyond_the_retention_is_gone() {
    let daemon = Daemon::with(PATHS, &["--retain-versions", "2"]);
    for n in 1..=5 {
        daemon.commit(&[&format!("+link({n}, 0)")]);
    }
    for (path, name) in [("/v1/subscribe", "since"), ("/v1/query", "at")] {
        let response = daemon.http.get(path, &[("q", "path"), (name, "2")]);
        assert_has(&response.refused(410, "version_gone"), &["--retain-versions"]);
        assert_eq!(response.json()["error"]["horizon"], 3);
        daemon.http.get(path, &[("q", "path"), (name, "6")]).refused(400, "future_version");
    }
    assert_eq!(daemon.subscribe(&[("since", "3")]).next_commit(), commit("+path[4,0]", 4));
}

#[test]
fn a_version_too_large_to_retain_or_to_buffer_still_reaches_live_subscribers() {
    let daemon = Daemon::with(
        "to(B) :- link(_, B).",
        &["--retain-bytes", "4K", "--subscriber-buffer", "4K"],
    );
    let mut stream = daemon.subscribe(&[("since", "0")]);
    load_chain(&daemon, 20_000);
    daemon.commit(&["+link(0, 0)"]);
    let (changes, version) = stream.next_commit();
    assert_eq!((changes.len(), version), (20_000, 1));
    assert_eq!(stream.next_commit(), commit("+to[0]", 2));
    daemon.http.get("/v1/subscribe", &[("since", "0")]).refused(410, "version_gone");
    assert_eq!(daemon.status()["horizon"], 1);
}

#[test]
fn a_subscriber_that_never_reads_is_cut_off_with_the_version_to_resume_from() {
    let daemon = Daemon::with(
        "said(N, T) :- tick(N), text(T).",
        &["--subscriber-buffer", "1M", "--retain-bytes", "1G"],
    );
    daemon.commit(&[&format!("+text(\"{}\")", "x".repeat(100_000))]);
    let socket = connect(&daemon, "GET /v1/subscribe?q=said&since=1 HTTP/1.0\r\n\r\n");
    eventually("the subscription", || daemon.status()["subscribers"] == 1);
    let mut version = 1;
    while metric(&daemon, "subscribers_cut_total") == 0.0 {
        version = daemon.commit(&[&format!("+tick({})", version + 1)]);
        assert!(version < 500, "the daemon holds 50 MB for one subscriber");
    }
    let lines =
        BufReader::new(socket).lines().map(Result::unwrap).filter(|line| line.starts_with('{'));
    let mut entries: Vec<Json> = lines.map(|line| serde_json::from_str(&line).unwrap()).collect();
    let end = entries.pop().unwrap();
    assert_eq!((&end["op"], &end["code"]), (&json!("error"), &json!("slow_subscriber")));
    let resume = end["version"].as_u64().unwrap();
    let ticks =
        entries.iter().filter(|it| it["op"] == "insert").map(|it| it["row"][0].as_u64().unwrap());
    assert_eq!(ticks.collect::<Vec<_>>(), (2..=resume).collect::<Vec<_>>());
    let mut resumed = daemon.subscribe(&[("q", "said"), ("since", &resume.to_string())]);
    (resume + 1..=version).for_each(|expected| assert_eq!(resumed.next_commit().1, expected));
}

#[test]
fn a_goal_is_maintained_for_its_subscriber_and_resumes() {
    let mut daemon = Daemon::start("to(Y) :- link(_, Y).");
    let rules = ("rules", "tc(X, Y) :- link(X, Y).\ntc(X, Z) :- tc(X, Y), link(Y, Z).");
    let goals = [("q", "tc(1, _)"), ("q", "to(Y), !link(Y, _)"), ("q", "link(2, _)"), rules];
    daemon.commit(&["+link(1, 2)"]);
    let mut live = daemon.subscribe(&goals);
    assert_eq!(live.next_commit(), commit("+tc[1,2] +goal[2]", 1));
    daemon.commit(&["+link(2, 3)"]);
    install(&daemon, "", "to(Y) :- link(_, Y).\nto(7).").ok();
    daemon.commit(&["-link(1, 2)"]);
    let check = |mut stream: Stream| {
        assert_eq!(stream.next_commit(), commit("+tc[1,3] -goal[2] +goal[3] +link[2,3]", 2));
        assert_eq!(stream.next_commit(), commit("+goal[7]", 3));
        assert_eq!(stream.next_commit(), commit("-tc[1,2] -tc[1,3]", 4));
    };
    check(live);
    daemon.restart_with(&[]);
    check(daemon.subscribe(&[&goals[..], &[("since", "1")]].concat()));
}

#[test]
fn a_goal_goes_with_its_subscriber() {
    let daemon = Daemon::with("to(Y) :- link(_, Y).", &["--max-rounds", "50"]);
    // It runs away as soon as there is a link.
    let query = serde_urlencoded::to_string([
        ("q", "n(X)"),
        ("rules", "n(X) :- link(X, _). n(X + 1) :- n(X)."),
    ]);
    let mut socket =
        connect(&daemon, &format!("GET /v1/subscribe?{} HTTP/1.0\r\n\r\n", query.unwrap()));
    read_until(&mut socket, "commit");
    drop(socket);
    eventually("the subscriber to go", || daemon.status()["subscribers"] == 0);
    assert_eq!(daemon.commit(&["+link(1, 2)"]), 1);
}

#[test]
fn a_pattern_gets_its_pairs_when_two_classes_merge_and_part() {
    let daemon = Daemon::start(
        ".decl link(a: number, b: number) .decl same(a: number, b: number) eqrel
         same(a, b) :- link(a, b).",
    );
    let links: Vec<_> = (2..40).map(|n| format!("+link({}, {n})", n % 2)).collect();
    daemon.commit(&links.iter().map(String::as_str).collect::<Vec<_>>());
    let patterns = [("q", "same(4, _)"), ("q", "same(4, 5)"), ("q", "same(_, 7)")];
    let mut stream = daemon.subscribe(&[&patterns[..], &[("snapshot", "false")]].concat());
    for (sign, version) in [('+', 2), ('-', 3)] {
        daemon.commit(&[&format!("{sign}link(0, 1)")]);
        let pairs = (0..20).flat_map(|n| [(4, 2 * n + 1), (2 * n, 7)]);
        let rows: std::collections::BTreeSet<_> =
            pairs.map(|(a, b)| format!("{sign}same[{a},{b}]")).collect();
        assert_eq!(stream.next_commit(), commit(&Vec::from_iter(rows).join(" "), version));
    }
}
