//! `apply`: change logs from files and pipes.

use crate::harness::{Daemon, PATHS, Sandbox, assert_has, binary, eventually};

const COPY: &str = "copy(X) :- n(X).";

#[test]
fn transactions_are_what_the_commits_say() {
    let daemon = Daemon::start(COPY);
    let apply = |log: &str| daemon.cli(&["apply", "-"]).stdin(log).exits(0);
    assert_has(&apply("+n(1).\n+n(2).\n-n(1).").stdout, &["1 transaction;", "1 inserted"]);
    let outcome = apply(
        "+n(3).\ncommit\n{\"op\":\"insert\",\"relation\":\"n\",\"row\":[4]}\ncommit\n+n(5).\n",
    );
    assert_has(&outcome.stdout, &["2 transactions"]);
    assert_has(&outcome.stderr, &["1 unfinished change"]);
    assert_has(&apply("begin\n+n(6).\n").stderr, &["1 unfinished change"]);
    assert_eq!(daemon.rows("copy"), ["2", "3", "4"]);
}

#[test]
fn a_log_reads_alike_however_it_was_saved() {
    let daemon = Daemon::start(COPY);
    let log = "\u{feff}-n(_).\r\n\r\n+n(\"Zoë\").\r\ncommit";
    let utf16: Vec<_> = log.encode_utf16().flat_map(u16::to_be_bytes).collect();
    let legacy = b"-n(_).\n+n(\"Zo\xeb\").\n";
    for (bytes, encoding) in
        [(log.as_bytes(), "utf-8"), (&utf16, "utf-8"), (legacy, "windows-1252")]
    {
        daemon.commit(&["+n(0)"]);
        daemon.sandbox.write("log", bytes);
        daemon.cli(&["apply", "log", "--encoding", encoding]).ok();
        assert_eq!(daemon.rows("n"), ["Zoë"]);
    }
    assert_has(&daemon.cli(&["apply", "log"]).refused(), &["log", "line 2", "--encoding"]);
}

#[test]
fn a_log_that_cannot_be_read_to_its_end_is_not_half_applied() {
    let daemon = Daemon::start(COPY);
    let changes: String = (0..150_000).map(|id| format!("+n({id}).\n")).collect();
    daemon.sandbox.write("log", [changes.as_bytes(), b"\xff\n"].concat());
    assert_has(&daemon.cli(&["apply", "log"]).refused(), &["line 150001"]);
    daemon.commit(&["+n(a)"]);
    assert_eq!(daemon.rows("n"), ["a"]);
}

#[test]
fn a_pipe_is_applied_as_it_arrives_and_stops_at_a_refusal() {
    let daemon = Daemon::start(COPY);
    let version = daemon.version().to_string();
    let mut pipe = daemon.cli(&["apply", "-", "--if-version", &version, "--id", "feed"]).spawn();
    let parts = ["+n(1).\ncommit\n+n(2).\n", "commit\n", "+n(3).\ncommit\n"];
    for (index, part) in parts.iter().enumerate() {
        pipe.send(part);
        eventually("the transaction", || daemon.rows("n").len() == index + 1);
    }
    pipe.send("+n(4).\n+copy(4).\ncommit\n");
    eventually("apply to stop with its input still open", || pipe.has_ended());
    let outcome = pipe.wait();
    assert_eq!(outcome.status, Some(1));
    assert_has(&outcome.stderr, &["applied 3 transactions", "line 8", "view"]);

    daemon.commit(&["-n(_)"]);
    let again =
        daemon.cli(&["apply", "-", "--id", "feed"]).stdin(parts.concat() + "+n(4).\ncommit\n");
    assert_has(&again.ok(), &["3 earlier"]);
    assert_eq!(daemon.rows("n"), ["4"]);
}

#[test]
fn a_dry_run_shows_the_net_change_of_the_whole_log() {
    let daemon = Daemon::start(COPY);
    let call =
        daemon.cli(&["apply", "-", "--dry-run"]).stdin("+n(1).\n+n(2).\ncommit\n-n(1).\ncommit\n");
    assert_eq!(crate::harness::sorted_lines(&call.ok()), ["+copy(2).", "+n(2)."]);
    assert!(daemon.rows("n").is_empty());
}

#[test]
fn a_subscription_feeds_another_daemon() {
    let (source, target) = (Daemon::start(PATHS), Daemon::start("start(X) :- path(X, _)."));
    let until = source.commit(&["+link(1, 2)"]) + 1;
    let script = format!(
        "\"$0\" subscribe --url {} --until {until} | \"$0\" apply - --url {}",
        source.url, target.url
    );
    let mut pipeline = source.sandbox.call("sh", &["-c", &script, binary()]).spawn();
    eventually("the snapshot", || target.rows("start") == ["1"]);
    source.commit(&["-link(1, 2)", "+link(3, 4)", "+link(4, 5)"]);
    assert_eq!(pipeline.wait().status, Some(0));
    assert_eq!(target.rows("path"), source.rows("path"));
}

#[test]
fn the_examples_end_as_their_logs_say() {
    let sandbox = Sandbox::with_examples();
    for (name, goal, expected) in [
        ("metro", "must_change", &["airport museum", "harbour museum"][..]),
        ("folders", "can_read(U, \"/company/payroll/archive\")", &["alice", "bob"]),
        ("packages", "footprint(report, N), !exposed(_, _)", &["2"]),
    ] {
        let [rules, log, facts] =
            ["rules.dl", "changes.log", "facts"].map(|it| format!("examples/{name}/{it}"));
        let mut args = vec![&*rules, "--data", name];
        args.extend(sandbox.path(&facts).exists().then_some(["-F", &*facts]).into_iter().flatten());
        let daemon = Daemon::serve(&sandbox, &args);
        assert_has(&daemon.cli(&["apply", &log]).ok(), &["3 transactions"]);
        assert_eq!(daemon.rows(goal), expected);
    }
}
