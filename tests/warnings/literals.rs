//! Escapes of other languages and addresses, wherever a fact or a goal is spelt.

use serde_json::json;

use super::*;
use crate::harness::*;

const PROGRAM: &str = r#"can(U) :- admin(U). admin("José"). admin("10.0.0.1")."#;
/// Each with the advice that it gets.
const MISREAD: [(&str, &str); 2] =
    [(r#"admin("Jos\u00e9")"#, r#"`\u{e9}` for "é""#), ("admin(10.0.0.1)", r#"`"10.0.0.1"`"#)];

#[test]
fn every_command_warns_once() {
    let daemon = Daemon::start(PROGRAM);
    for (fact, advice) in MISREAD {
        let goal = format!("can(U), !{fact}");
        daemon.sandbox.write("changes", format!("-{fact}.\n"));
        daemon.sandbox.write("next.dl", format!("{PROGRAM} other(U) :- {goal}."));
        for (command, status) in [
            (&["retract", fact][..], 0),
            (&["insert", "--dry-run", fact], 0),
            (&["apply", "changes"], 0),
            (&["apply", "changes", "--dry-run"], 0),
            (&["query", fact], 0),
            (&["query", &goal], 0),
            (&["subscribe", fact, "--until", "0"], 0),
            (&["subscribe", fact, "--since", "0", "--until", "0"], 0),
            (&["subscribe", &goal, "--until", "0"], 0),
            (&["why", fact], 1),
            (&["why-not", fact], 0),
            (&["install", "next.dl", "--dry-run"], 0),
            (&["check", "next.dl"], 0),
            (&["run", "next.dl", "-D", "-"], 0),
        ] {
            let stderr = daemon.cli(command).exits(status).stderr;
            assert_eq!(stderr.matches("warning: ").count(), 1, "{command:?}: {stderr}");
            assert_has(&stderr, &[advice]);
        }
    }
    assert_eq!(daemon.version(), 0);
    assert_eq!(daemon.cli(&["retract", r#"admin("Jos\u{e9}")"#]).exits(0).stderr, "");
    assert_eq!(daemon.rows("admin"), ["10.0.0.1"]);
}

#[test]
fn a_proof_has_its_warnings_in_every_format() {
    let daemon = Daemon::start(PROGRAM);
    let (fact, advice) = MISREAD[0];
    daemon.commit(&[&format!("+{fact}")]);
    for route in ["/v1/why", "/v1/why-not"] {
        assert_has(&only_warning(&daemon.http.get(route, &[("q", fact)]).ok()), &[advice]);
    }
    for format in ["tree", "json", "dot"] {
        assert_has(&daemon.cli(&["why", fact, "--format", format]).exits(0).stderr, &[advice]);
    }
}

#[test]
fn a_warning_names_its_change_or_its_line() {
    let daemon = Daemon::start(PROGRAM);
    let (fact, _) = MISREAD[0];
    let row = json!({ "op": "insert", "relation": "admin", "row": ["\\u00e9"] });
    let spelt = json!({ "op": "insert", "fact": fact });
    let receipt = daemon.http.post("/v1/transactions", json!({ "changes": [row, spelt] })).ok();
    assert!(only_warning(&receipt).starts_with(r"change 2: `\u00e9`"));

    let log = format!("{row}\ncommit\n{spelt}\n-admin(1.2.3.4).\ncommit\n+admin(al).\ncommit\n");
    let receipts = daemon.http.post("/v1/changes", log).text;
    let places = |line: &str| -> Vec<String> {
        let listed = warnings(&serde_json::from_str(line).unwrap());
        listed.iter().map(|warning| warning[..7].to_owned()).collect()
    };
    let places: Vec<_> = receipts.lines().map(places).collect();
    assert_eq!(places, [vec![], vec!["line 3:", "line 4:"], vec![]]);
}

#[test]
fn a_refusal_keeps_the_warning_that_explains_it() {
    let daemon = Daemon::start(".decl host(name: symbol, address: number)");
    for command in ["insert", "query", "why", "subscribe"] {
        let stderr = daemon.cli(&[command, "host(1.2.3.4, 1.2.3.4)"]).refused();
        assert_has(&stderr, &["symbol", "warning: `1.2.3.4` is read as the number"]);
    }
    assert_eq!(daemon.cli(&["insert", "host(gate, 1.2.3.4)"]).exits(0).stderr, "");
}

#[test]
fn a_long_log_gives_few_warnings() {
    let daemon = Daemon::start(PROGRAM);
    for (end, most) in [("\n", 11), ("\ncommit\n", 21)] {
        let log: String = (0..200).map(|n| format!("+admin(10.0.0.{n}).{end}")).collect();
        let stderr = daemon.cli(&["apply", "-"]).stdin(log).exits(0).stderr;
        assert_eq!(stderr.lines().count(), most);
        assert!(stderr.ends_with("warning: more warnings are left out\n"));
    }
}

#[test]
fn a_followed_log_warns_in_the_daemons_log() {
    let log: String = (0..200).map(|n| format!("+admin(\"\\u00e9{n}\").\n")).collect();
    let sandbox = Sandbox::with(&[("program.dl", PROGRAM), ("changes.log", &(log + "commit\n"))]);
    let mut daemon = Daemon::serve(&sandbox, &["program.dl", "--follow", "changes.log"]);
    eventually("the log to be applied", || daemon.version() == 1);
    let logged = daemon.stop().stderr;
    assert_has(&logged, &["changes.log, line 1: `\\u00e9`", "more warnings are left out"]);
    assert!(logged.matches("is no escape").count() < 200);
}
