//! The client commands, but for `apply`, `load` and `repl`.

use std::io::Read;
use std::process::{Command, Stdio};

use crate::harness::{Daemon, PATHS, Sandbox, assert_has, binary, sorted_lines};

#[test]
fn insert_retract_and_query() {
    let daemon = Daemon::start(PATHS);
    let version = daemon.version() + 1;
    let inserted = daemon.cli(&["insert", "link(1, 2)", "link(2, c).", "link(2, \"3\")"]).ok();
    assert_eq!(inserted, format!("version {version}: 3 inserted, 0 retracted\n"));
    let query = |args: &[&str]| daemon.cli(&[&["query"], args].concat()).ok();
    assert_eq!(query(&["path(1, X)", "--format", "jsonl"]), "[2]\n[\"3\"]\n[\"c\"]\n");
    assert_eq!(query(&["path(1, X)", "--format", "csv", "--limit", "1"]), "X\n2\n");
    assert_eq!(query(&["path(X, c)", "--format", "datalog"]), "path(1, \"c\").\npath(2, \"c\").\n");
    let json = format!("{{\"version\":{version},\"columns\":[\"X\"],\"rows\":[[2]]}}\n");
    assert_eq!(query(&["link(1, X)", "--format", "json"]), json);
    assert_eq!(query(&["path(1, c)"]) + &query(&["path(c, 1)"]), "true\nfalse\n");
    assert_eq!(query(&["path", "--count", "--timeout", "2m"]), "5\n");
    daemon.sandbox.write("extra.dl", "back(Y, X) :- link(X, Y).");
    assert_eq!(query(&["--rules", "extra.dl", "back(c, X)"]), "2\n");
    assert_has(&daemon.cli(&["retract", "link(2, _)"]).ok(), &["2 retracted"]);
    assert_eq!(query(&["path"]), "1\t2\n");
    assert_eq!(query(&["path", "--count", "--at", &version.to_string()]), "5\n");
}

#[test]
fn a_refused_transaction_leaves_no_trace() {
    let daemon = Daemon::start(PATHS);
    for (fact, cause) in
        [("link(1, X)", "quote"), ("lnik(1, 2)", "link"), ("path(1, 2)", "view"), ("link(1)", "2")]
    {
        assert_has(&daemon.cli(&["insert", "link(5, 6)", fact]).refused(), &[cause]);
    }
    assert!(daemon.rows("link").is_empty());
}

#[test]
fn dry_runs_conditions_and_ids() {
    let daemon = Daemon::start(PATHS);
    let version = daemon.commit(&["+link(1, 2)"]).to_string();
    let changes = daemon.cli(&["insert", "--dry-run", "link(2, 3)"]).ok();
    assert_eq!(sorted_lines(&changes), ["+link(2, 3).", "+path(1, 3).", "+path(2, 3)."]);
    daemon.cli(&["insert", "--if-version", &version, "--id", "once", "link(7, 8)"]).ok();
    daemon.cli(&["retract", "--if-version", &version, "link(_, _)"]).refused();
    daemon.commit(&["-link(7, 8)"]);
    assert_has(&daemon.cli(&["insert", "--id", "once", "link(7, 8)"]).ok(), &["earlier"]);
    assert_eq!(daemon.rows("link"), ["1 2"]);
}

#[test]
fn exit_statuses() {
    let sandbox = Sandbox::new();
    assert_has(
        &sandbox.tidelog(&["status", "--url", "127.0.0.1:0"]).exits(3).stderr,
        &["no daemon"],
    );
    sandbox.tidelog(&["apply", "-", "--url", "127.0.0.1:0"]).exits(3);
    sandbox.tidelog(&["subscribe", "--url", "127.0.0.1:0"]).exits(3);
    sandbox.tidelog(&["status", "--url", "ftp://127.0.0.1:0"]).exits(2);
    sandbox.tidelog(&["query"]).exits(2);
    assert_has(&sandbox.tidelog(&["run", "missing\u{1b}.dl"]).refused(), &["missing\\u{1b}.dl"]);
}

#[test]
fn every_command_has_examples_and_completions() {
    let sandbox = Sandbox::new();
    let (help, script) =
        (sandbox.tidelog(&["--help"]).ok(), sandbox.tidelog(&["completions", "bash"]).ok());
    let listed =
        help.lines().skip_while(|it| *it != "Commands:").skip(1).take_while(|it| !it.is_empty());
    let commands: Vec<_> = listed
        .filter_map(|it| it[2..].split(' ').next())
        .filter(|it| !["", "help"].contains(it))
        .collect();
    assert!(commands.len() > 10, "{help}");
    for command in commands {
        assert_has(
            &sandbox.tidelog(&[command, "--help"]).ok(),
            &["Example", &format!("tidelog {command}")],
        );
        assert_has(&script, &[command]);
    }
}

#[test]
fn a_closed_pipe_is_no_error() {
    let daemon = Daemon::start(PATHS);
    let rows: String = (0..30_000).map(|id| format!("{id}\t-{id}1\n")).collect();
    daemon.cli(&["load", "link", "-"]).stdin(rows).ok();
    for command in ["query", "subscribe"] {
        let mut call = Command::new(binary());
        call.args([command, "link", "--url", &daemon.url])
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        let mut child = call.spawn().unwrap();
        child.stdout.take().unwrap().read_exact(&mut [0]).unwrap();
        let output = child.wait_with_output().unwrap();
        assert_eq!(
            (output.status.code(), &*String::from_utf8_lossy(&output.stderr)),
            (Some(0), "")
        );
    }
}

#[test]
fn subscribe_prints_each_spelling_between_versions() {
    let daemon = Daemon::start(PATHS);
    let first = daemon.commit(&["+link(1, 2)"]);
    let last = daemon.commit(&["-link(1, 2)"]);
    let (since, until) = (first.to_string(), last.to_string());
    let printed = |flags: &[&str]| {
        daemon
            .cli(&[&["subscribe", "path", "--since", &since, "--until", &until], flags].concat())
            .ok()
    };
    let json = format!(
        "{{\"op\":\"retract\",\"relation\":\"path\",\"row\":[1,2]}}\n{{\"op\":\"commit\",\"version\":{last}}}\n"
    );
    assert!(printed(&[]).ends_with(&json));
    assert_eq!(printed(&["--format", "datalog"]), "-path(1, 2).\ncommit\n");
    assert_eq!(printed(&["--format", "csv"]), format!("retract,path,1,2\ncommit,{last}\n"));
}

#[test]
fn subscribe_resumes_across_a_crash_with_no_gap_or_repeat() {
    let mut daemon = Daemon::start(PATHS);
    let until = (daemon.commit(&["+link(1, 2)"]) + 2).to_string();
    let mut subscriber =
        daemon.cli(&["subscribe", "link", "--format", "datalog", "--until", &until]).spawn();
    let snapshot: Vec<_> = (0..3).filter_map(|_| subscriber.next_line()).collect();
    assert_eq!(snapshot, ["begin", "+link(1, 2).", "commit"]);
    let address = daemon.address().to_owned();
    subscriber.signal("STOP");
    daemon.restart_with(&["--listen", &address]);
    daemon.commit(&["+link(2, 3)"]);
    subscriber.signal("CONT");
    daemon.commit(&["-link(1, 2)"]);
    let outcome = subscriber.wait();
    assert_eq!(
        (outcome.status, &*outcome.stdout),
        (Some(0), "+link(2, 3).\ncommit\n-link(1, 2).\ncommit\n")
    );
}

#[test]
fn subscribe_ends_in_an_error_when_its_relation_goes() {
    let daemon = Daemon::start(PATHS);
    let mut subscriber = daemon.cli(&["subscribe", "path"]).spawn();
    subscriber.next_line();
    daemon.cli(&["install", "-"]).stdin("from(X) :- link(X, _).").ok();
    let outcome = subscriber.wait();
    assert_eq!(outcome.status, Some(1));
    assert_has(outcome.stdout.lines().last().unwrap(), &["\"op\":\"error\"", "relation_dropped"]);
}

#[test]
fn install_sends_includes_and_keeps_facts_unless_told_to_drop_them() {
    let daemon = Daemon::start(".decl link(a: number, b: number)\n.input link");
    daemon.commit(&["+link(1, 2)"]);
    let client = Sandbox::with(&[
        ("new.dl", "#include \"base.dl\"\n.decl start(a: number)\nstart(a) :- link(a, _)."),
        ("base.dl", ".decl link(a: number, b: number)\n.input link"),
        ("other.dl", ".decl other(a: number)\n.input other"),
    ]);
    let install =
        |args: &[&str]| client.tidelog(&[&["install", "--url", &daemon.url], args].concat());
    assert_has(&install(&["new.dl"]).ok(), &["installed"]);
    assert_has(&install(&["new.dl"]).ok(), &["already"]);
    assert_has(&install(&["other.dl"]).refused(), &["link", "--drop"]);
    install(&["other.dl", "--drop", "--dry-run"]).ok();
    assert_eq!(daemon.rows("start"), ["1"]);
    install(&["other.dl", "--drop"]).ok();
    assert!(daemon.rows("other").is_empty());
}

#[test]
fn status_shows_relations_failures_and_costs() {
    let daemon = Daemon::start("share(X, 10 / N) :- parts(X, N).");
    daemon.commit(&["+parts(a, 0)", "+parts(b, 2)"]);
    assert_has(&daemon.cli(&["status"]).ok(), &["version ", "parts", "program.dl:1", "zero"]);
    assert_has(
        &daemon.cli(&["status", "--rules"]).ok(),
        &["time (ms)", "share(X, 10 / N) :- parts(X, N)"],
    );
    let listed = daemon.cli(&["status", "--format", "tsv"]).ok();
    assert_eq!(sorted_lines(&listed), ["parts\t2\tbase\t2", "share\t2\tview\t1"]);
}

#[test]
fn the_token_comes_from_the_environment() {
    let token = "a-long-enough-secret-token";
    let daemon = Daemon::with(PATHS, &["--token", token]);
    assert_has(&daemon.cli(&["status"]).refused(), &["TIDELOG_TOKEN"]);
    daemon.cli(&["insert", "link(1, 2)"]).env("TIDELOG_TOKEN", token).ok();
    assert!(!daemon.cli(&["status", "--help"]).env("TIDELOG_TOKEN", token).ok().contains(token));
}
