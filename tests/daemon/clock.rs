//! `now()` and `[expire]`.

use serde_json::json;

use super::*;
use crate::harness::*;

const GRANTS: &str = "valid(U) :- grant(U, Until), now() < Until.";
const MANUAL: &[&str] = &["--clock", "manual"];

#[track_caller]
fn set_clock(daemon: &Daemon, now: i64) -> u64 {
    daemon.http.post("/v1/clock", json!({ "now": now })).ok()["version"].as_u64().unwrap()
}

fn system_time() -> i64 {
    std::time::UNIX_EPOCH.elapsed().unwrap().as_millis() as i64
}

fn expiring(program: &str, line: &str) -> Sandbox {
    Sandbox::with(&[("program.dl", program), ("config.toml", &format!("[expire]\n{line}"))])
}

#[test]
fn a_grant_lapses_by_itself_in_one_tick() {
    let daemon = Daemon::start(GRANTS);
    let mut stream = daemon.subscribe(&[("q", "valid"), ("snapshot", "false")]);
    daemon.commit(&[
        "+grant(ann, now() + 1500)",
        r#"+grant(bob, now() + duration("1h"))"#,
        "+grant(cy, now() - 1)",
    ]);
    assert_eq!(stream.next_commit(), commit(r#"+valid["ann"] +valid["bob"]"#, 1));
    assert_eq!(stream.next_commit(), commit(r#"-valid["ann"]"#, 2));
    assert!(daemon.rows("grant(ann, T)")[0].parse::<i64>().unwrap() <= system_time());
    assert_eq!((daemon.rows("valid"), metric(&daemon, "ticks_total")), (vec!["bob".into()], 1.0));
}

#[test]
fn no_read_shows_a_row_that_has_lapsed() {
    let daemon = Daemon::start(GRANTS);
    let facts: Vec<_> =
        (0..200).map(|user| format!("+grant({user}, now() + {})", 3 * user)).collect();
    daemon.commit(&facts.iter().map(String::as_str).collect::<Vec<_>>());
    eventually("all grants to lapse", || {
        let queries =
            ["valid(U)", "grant(U, T), T > now()"].map(|goal| json!({ "q": goal, "count": true }));
        let answers =
            &daemon.http.post("/v1/queries", json!({ "queries": queries })).ok()["answers"];
        assert_eq!(answers[0]["count"], answers[1]["count"]);
        answers[0]["count"] == 0
    });
}

#[test]
fn what_lapsed_during_a_stop_is_gone_at_the_first_read_and_is_in_the_history() {
    let sandbox = expiring(GRANTS, r#"grant = { column = "Until", after = "1h" }"#);
    let mut daemon =
        Daemon::serve(&sandbox, &["program.dl", "--config", "config.toml", "--clock", "manual"]);
    daemon.commit(&["+grant(ann, 5000)", r#"+grant(bob, timestamp("2999-01-01"))"#]);
    daemon.restart_with(&["--config", "config.toml"]);
    assert_eq!(
        (daemon.rows("valid"), daemon.rows("grant(U, _)")),
        (vec!["bob".into()], vec!["bob".into()])
    );
    let mut stream = daemon.subscribe(&[("q", "valid"), ("since", "1")]);
    assert_eq!(stream.next_commit(), commit(r#"-valid["ann"]"#, 2));
    let ran_until = daemon.status()["now"].as_i64().unwrap();
    daemon.restart_with(MANUAL);
    assert!((ran_until - 600_000..=ran_until).contains(&daemon.status()["now"].as_i64().unwrap()));
    assert_has(
        &daemon.http.post("/v1/clock", json!({ "now": 5 })).refused(400, "bad_request"),
        &["never goes back"],
    );
}

#[test]
fn a_backup_holds_the_clock() {
    let daemon = Daemon::with(GRANTS, MANUAL);
    daemon.commit(&["+grant(ann, 5000)", "+grant(bob, 9000)"]);
    set_clock(&daemon, 6000);
    daemon.cli(&["backup", "saved"]).ok();
    daemon.sandbox.tidelog(&["restore", "saved", "--data", "copy"]).ok();
    let copy = Daemon::serve(&daemon.sandbox, &["--data", "copy", "--clock", "manual"]);
    assert_eq!(
        (copy.status()["now"].as_i64(), copy.rows("valid")),
        (Some(6000), vec!["bob".into()])
    );
}

#[test]
fn a_tick_handles_only_the_rows_that_it_passes() {
    let rules = [
        GRANTS,
        "valid(U) :- grant(U, From), span(D), now() - From < D. span(0).",
        "valid(N) :- N = count : { grant(_, T), Start = now() - 0, T > Start }.",
        "valid(count(U)) :- grant(U, T), T > now().",
        "valid(U) :- grant(U, T), now() < T. valid(V) :- valid(U), next(U, V), grant(V, T), now() < T + 1.",
    ];
    for rule in rules {
        let daemon = Daemon::with(rule, MANUAL);
        let rows: String = (0..20_000).map(|user| format!("[{user},{}]\n", user + 10)).collect();
        daemon.http.post("/v1/load?relation=grant", rows).ok();
        let handled = || -> u64 {
            let profile = &daemon.http.get("/v1/status", &[("rules", "true")]).ok()["profile"];
            profile["rules"]
                .as_array()
                .unwrap()
                .iter()
                .map(|rule| rule["rows"].as_u64().unwrap())
                .sum()
        };
        set_clock(&daemon, 10);
        let (before, version) = (handled(), daemon.version());
        (11..31).for_each(|now| _ = set_clock(&daemon, now));
        assert_eq!(daemon.version(), version + 20, "{rule}");
        assert!(handled() - before < 2_000, "{rule}: {} rows", handled() - before);
    }
}

#[test]
fn the_greatest_integer_never_comes() {
    let daemon = Daemon::with("valid(U) :- grant(U, From, Span), now() - From < Span.", MANUAL);
    daemon.commit(&["+grant(ann, 100, 9223372036854775807)"]);
    set_clock(&daemon, 1 << 50);
    assert_eq!(daemon.rows("valid"), ["ann"]);
}

#[test]
fn a_rule_with_no_limit_is_warned_of_and_is_right_at_each_read() {
    let mut daemon = Daemon::start("age(X, A) :- born(X, T), A = now() - T. born(ann, 0).");
    for _ in 0..5 {
        assert_eq!(
            daemon.rows("age(ann, A), Behind = now() - A").remove(0).split(' ').nth(1),
            Some("0")
        );
    }
    assert_has(&daemon.stop().stderr, &["evaluated again every second", "program.dl:1"]);
    let mut daemon =
        Daemon::with(r#"today(D) :- D = format_time(truncate_time(now(), "day"), "%F")."#, MANUAL);
    assert_eq!((set_clock(&daemon, 86_399_999), set_clock(&daemon, 86_400_000)), (0, 1));
    assert_eq!(daemon.rows("today"), ["1970-01-02"]);
    assert!(!daemon.stop().stderr.contains("every second"));
}

#[test]
fn a_subscribed_goal_and_an_inline_view_follow_the_system_clock() {
    let daemon = Daemon::start(
        ".decl grant(u: symbol, t: number) .decl valid(u: symbol) inline valid(u) :- grant(u, t), now() < t.",
    );
    let mut stream = daemon.subscribe(&[
        ("q", "valid"),
        ("q", "grant(U, T), T <= now(), U = U"),
        ("snapshot", "false"),
    ]);
    daemon.commit(&["+grant(ann, now() + 1000)"]);
    assert_eq!(stream.next_commit().0, [r#"+valid["ann"]"#]);
    let changes = stream.next_commit().0.join(" ");
    assert_has(&changes, &[r#"+goal["ann","#, r#"-valid["ann"]"#]);
    assert!(daemon.rows("valid").is_empty());
    assert_has(&daemon.cli(&["why-not", "valid(ann)"]).ok(), &["blocked"]);
}

#[test]
fn a_tick_that_runs_away_hides_what_it_would_change_until_the_cause_is_gone() {
    let program = "up(0) :- start(T), T <= now(). up(N + 1) :- up(N). other(1).";
    let daemon = Daemon::with(program, &["--max-rounds", "50"]);
    daemon.commit(&["+start(now() + 500)"]);
    eventually("the tick to fail", || daemon.http.get("/v1/query", &[("q", "up")]).status == 422);
    assert_has(&daemon.http.get("/v1/query", &[("q", "up")]).text, &["the clock cannot move"]);
    assert_eq!(daemon.rows("other"), ["1"]);
    assert_eq!(
        (&daemon.status()["state"], daemon.http.get("/healthz", &[]).status),
        (&json!("stalled"), 503)
    );
    daemon.commit(&["-start(_)"]);
    assert!(daemon.rows("up").is_empty());
    assert_eq!(daemon.status()["state"], "ok");
}

#[test]
fn what_time_could_break_is_refused() {
    let daemon = Daemon::start(GRANTS);
    let refusal = install(&daemon, "", &format!("{GRANTS}\n:- boss(U), !valid(U)."))
        .refused(400, "invalid_program");
    assert_has(&refusal, &["a constraint cannot depend on `now()`", ":2:"]);
    assert_has(
        &daemon.http.post("/v1/clock", json!({ "now": 1 })).refused(400, "bad_request"),
        &["--clock manual"],
    );
    let typed =
        ".decl login(user: symbol, at: number) .decl seen(user: symbol) seen(u) :- login(u, _).";
    for (program, line, cause) in [
        (typed, r#"login = { column = 2, after = "1h" }"#, "counted from 0, they are user, at"),
        (typed, r#"login = { column = 0, after = "1h" }"#, "holds no times"),
        (typed, r#"seen = { column = 0, after = "1h" }"#, "is a view"),
        (typed, r#"logins = { column = 1, after = "1h" }"#, "did you mean `login`"),
        (typed, r#"login = { column = 1, after = "soon" }"#, "line 2"),
        (
            ":- open(U), !login(U, _).",
            r#"login = { column = 1, after = "1h" }"#,
            "the constraint at program.dl:1",
        ),
    ] {
        let serve = ["serve", "program.dl", "--config", "config.toml", "--listen", "127.0.0.1:0"];
        assert_has(&expiring(program, line).tidelog(&serve).refused(), &[cause]);
    }
}

#[test]
fn run_takes_the_time_once() {
    let sandbox =
        Sandbox::with(&[("p.dl", "grant(ann, 1772614800000). ?- grant(U, T), Left = T - now().")]);
    assert_eq!(
        sandbox.tidelog(&["run", "p.dl", "--now", "2026-03-04T08:59:59Z"]).ok(),
        "ann\t1772614800000\t1000\n"
    );
    let left: i64 =
        sandbox.tidelog(&["run", "p.dl"]).ok().trim().rsplit('\t').next().unwrap().parse().unwrap();
    assert!((1772614800000 - system_time() - left).abs() < 600_000);
}

#[test]
fn an_assumed_fact_has_the_time_of_its_answer() {
    let daemon = Daemon::start("fresh(Id) :- seen(Id, T), T >= now().");
    // Reading these takes longer than a step of the clock.
    let mut assume = vec![json!({ "op": "insert", "fact": "seen(0, now())" })];
    assume.extend((1..500).map(|id| json!({ "op": "insert", "fact": format!("seen({id}, 0)") })));
    let request = json!({ "q": "fresh(0)", "assume": assume });
    assert_eq!(daemon.http.post("/v1/query", &request).ok()["count"], 1);
    let assume = json!(assume[..100]).to_string();
    daemon.http.get("/v1/why", &[("q", "fresh(0)"), ("assume", &assume)]).ok();
}

#[test]
fn a_text_is_no_time_until_it_is_read_as_one() {
    let lapsed = r#"+grant(ann, "2020-01-01T00:00:00Z")"#;
    for body in [
        "grant(U, T), now() < T",
        "grant(U, T), T <= now()",
        "grant(U, T), Start = now() - 5, T > Start",
        "grant(U, _), count : { grant(U, T), T > now() } > 0",
    ] {
        let daemon = Daemon::start(&format!("valid(U) :- {body}."));
        daemon.commit(&[lapsed, "+grant(bob, nil)"]);
        assert!(daemon.rows("valid").is_empty(), "{body}");
        assert_has(&daemon.status()["failures"].to_string(), &["2020-01-01", "not a number"]);
        assert_has(&daemon.http.get("/v1/query", &[("q", body)]).text, &["not a number"]);
        daemon.commit(&["-grant(ann, _)"]);
        assert_eq!(daemon.status()["failures"], json!([]), "{body}");
    }
    let daemon = Daemon::start(".decl grant(user: symbol, until: number) .input grant");
    daemon.commit(&[lapsed]);
    assert_eq!(daemon.rows("grant"), ["ann 1577836800000"]);
    assert_has(
        &Daemon::start(GRANTS).http.get("/v1/query", &[("q", "grant(U, T), T < now")]).text,
        &["the time is `now()`"],
    );
}

#[test]
fn a_stored_time_that_is_far_ahead_is_warned_of() {
    let mut daemon = Daemon::with(GRANTS, MANUAL);
    set_clock(&daemon, system_time() + 86_400_000);
    daemon.restart_with(&[]);
    assert_has(daemon.status()["problem"].as_str().unwrap(), &["ahead of the system's clock"]);
    assert_has(&daemon.stop().stderr, &["ahead of the system's clock"]);
}
