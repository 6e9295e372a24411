use serde_json::json;

use super::*;
use crate::harness::*;

#[test]
fn subscribers_get_the_net_difference_of_an_install() {
    let daemon = Daemon::start(&format!("{PATHS}from(X) :- link(X, _).\n"));
    daemon.commit(&["+link(1, 2)", "+link(2, 3)"]);
    let resume = |topics: &[(&str, &str)]| daemon.subscribe(&[topics, &[("since", "1")]].concat());
    let open = || (resume(&[("q", "path")]), resume(&[]));
    let (live, mut gone) = (open(), resume(&[("q", "from(1)")]));
    let mut goal = daemon.subscribe(&[("q", "from(X), X > 1"), ("since", "1")]);
    let text = "path(X, Y) :- link(X, Y).\npath(X, X) :- link(X, 3).\nto(Y) :- link(_, Y).\n";
    assert_eq!(install(&daemon, "", text).ok()["version"], 2);
    daemon.commit(&["-link(1, 2)"]);
    for (mut path, mut bare) in [live, open()] {
        assert_eq!(path.next_commit(), commit("-path[1,3] +path[2,2]", 2));
        assert_eq!(path.next_commit(), commit("-path[1,2]", 3));
        assert_eq!(
            bare.next_commit(),
            commit("-path[1,3] +path[2,2] -from[1] -from[2] +to[2] +to[3]", 2)
        );
        assert_eq!(bare.next_commit(), commit("-path[1,2] -to[2]", 3));
    }
    for stream in [&mut gone, &mut goal] {
        let end = next_entry(stream);
        assert_eq!((&end["code"], &end["version"]), (&json!("relation_dropped"), &json!(1)));
        assert_eq!(stream.next_line(), None);
    }
    assert_eq!(daemon.http.get("/v1/program", &[]).text, text);
    assert_eq!(install(&daemon, "", text).ok()["changed"], false);
    assert_eq!(daemon.version(), 3);
}

#[test]
fn a_bare_subscription_follows_the_outputs_of_each_version() {
    let program = |output| {
        format!(
            ".decl a(x: number)\n.decl b(x: number)\na(1).\nb(x + 1) :- a(x).\n.output {output}\n"
        )
    };
    let daemon = Daemon::start(&program("a"));
    let live = daemon.subscribe(&[("since", "0")]);
    let mut named = daemon.subscribe(&[("q", "a"), ("q", "b"), ("since", "0")]);
    install(&daemon, "", &program("b")).ok();
    daemon.commit(&["+a(5)"]);
    for mut stream in [live, daemon.subscribe(&[("since", "0")])] {
        assert_eq!(stream.next_commit(), commit("-a[1] +b[2]", 1));
        assert_eq!(stream.next_commit(), commit("+b[6]", 2));
    }
    assert_eq!(named.next_commit(), commit("+a[5] +b[6]", 2));
    assert_eq!(daemon.http.get("/v1/query", &[("q", "b"), ("at", "0")]).ok()["rows"], json!([[2]]));
}

#[test]
fn a_refused_or_dry_install_changes_nothing() {
    let mut daemon = Daemon::with(&format!("{PATHS}link(1, 2).\n"), &["--max-rounds", "100"]);
    let faulty = install(&daemon, "name=new.dl", "path(X, Y) :- link(X, Z).");
    assert_has(&faulty.refused(400, "invalid_program"), &["new.dl:1:", "`Y`"]);
    assert_eq!(faulty.json()["error"]["diagnostics"][0]["line"], 1);
    install(&daemon, "", &format!("{PATHS}link(2, 2).\n:- path(X, X)."))
        .refused(409, "constraint_violated");
    install(&daemon, "", &format!("{PATHS}n(0). n(X + 1) :- n(X).")).refused(422, "limit_exceeded");
    install(&daemon, "if_version=7", PATHS).refused(409, "version_conflict");
    install(&daemon, "dialect=sql", PATHS).refused(400, "bad_request");
    assert_eq!(install(&daemon, "dry_run=true", &format!("{PATHS}link(8, 9).")).ok()["version"], 0);
    assert_eq!(daemon.commit(&["+link(2, 3)"]), 1);
    assert_eq!(daemon.rows("path"), ["1 2", "1 3", "2 3"]);
    daemon.restart_with(&[]);
    assert_eq!(daemon.rows("path"), ["1 2", "1 3", "2 3"]);
}

#[test]
fn stored_facts_are_lost_only_with_drop() {
    const OLD: &str = ".decl a(x: number)\n.decl b(x: number)\nb(7).\n";
    let mut daemon = Daemon::start(OLD);
    daemon.commit(&["+a(1)", "+a(-1)"]);
    for (text, why) in [
        (".decl b(x: number)", "`a` is removed (2 facts)"),
        (".decl a(x: number, y: number)", "`a` has other columns (2 facts)"),
        (
            ".decl a(x: symbol)\n.decl c(x: symbol)\nc(cat(x, x)) :- a(x).",
            "`a` has other columns (2 facts)",
        ),
        (".decl a(x: unsigned)", "`a` has other columns (1 fact)"),
        (".decl a(x: number)\n.decl b(x: number)\na(x) :- b(x).", "`a` becomes a view"),
    ] {
        let response = install(&daemon, "", text);
        assert_has(&response.refused(409, "needs_drop"), &[why, "--drop"]);
        assert_eq!(response.json()["error"]["relations"], json!(["a"]));
        install(&daemon, "drop=true&dry_run=true", text).ok();
    }
    // These lose nothing: `b` holds only what the text gave it, and the facts of `a` still fit.
    install(&daemon, "", "c(X) :- a(X).").ok();
    install(&daemon, "", OLD).ok();
    install(&daemon, "drop=true", ".decl a(x: unsigned)").ok();
    daemon.restart_with(&[]);
    assert_eq!(daemon.rows("a"), ["1"]);
    install(&daemon, "drop=true", ".decl a(x: number, y: number)\na(5, 6).").ok();
    daemon.restart_with(&[]);
    assert_eq!(daemon.rows("a"), ["5 6"]);
    install(&daemon, "", OLD).ok();
    assert_eq!(daemon.rows("a").len(), 0);
}

#[test]
fn the_facts_of_the_text_are_first_contents_and_a_new_text_applies_the_difference() {
    let mut daemon = Daemon::start("seen(X) :- a(X).\na(1). a(2). a(3).");
    daemon.commit(&["-a(1)", "+a(9)"]);
    daemon.restart();
    assert_eq!(
        (daemon.version(), daemon.rows("seen")),
        (1, ["2", "3", "9"].map(String::from).into())
    );
    daemon.sandbox.write("program.dl", "seen(X) :- a(X).\na(1). a(3). a(4).");
    daemon.restart();
    assert_eq!(daemon.rows("seen"), ["3", "4", "9"]);
    assert_eq!(daemon.subscribe(&[("since", "1")]).next_commit(), commit("-seen[2] +seen[4]", 2));
}

#[test]
fn serve_refuses_a_changed_program_that_loses_facts_or_is_faulty() {
    let mut daemon = Daemon::start(PATHS);
    daemon.commit(&["+link(1, 2)"]);
    daemon.stop();
    for (text, part) in [("to(Y) :- edge(_, Y).", "--drop"), ("path(X) :- ", "new.dl:1:")] {
        daemon.sandbox.write("new.dl", text);
        let error =
            daemon.sandbox.tidelog(&["serve", "new.dl", "--listen", "127.0.0.1:0"]).refused();
        assert_has(&error, &[part]);
    }
    daemon.restart_with(&[]);
    assert_eq!(daemon.rows("path"), ["1 2"]);
    daemon.sandbox.write("new.dl", "to(Y) :- edge(_, Y).");
    daemon.restart_with(&["new.dl", "--drop"]);
    daemon.http.get("/v1/query", &[("q", "link")]).refused(404, "unknown_relation");
}

#[test]
fn a_program_that_the_first_release_stored_keeps_its_words() {
    use tidelog_storage::{Options, Sign, Store, StoredProgram, Table};

    let text =
        "blank(K) :- setting(K, nil). inner(K) :- setting(K, V), setting(_, W), starts_with(V, W).";
    let sandbox = Sandbox::with(&[("program.dl", text)]);
    let store = Store::open(&sandbox.path("tidelog-data"), Options::default()).unwrap();
    let mut batch = store.batch().unwrap();
    batch.program(StoredProgram {
        name: "program.dl".into(),
        text: text.into(),
        dialect: "prolog".into(),
    });
    batch.begin(1);
    batch.rows(Table::Facts("setting".into()), Sign::Insert).push(&["a".into(), "nil".into()]);
    batch.rows(Table::Facts("starts_with".into()), Sign::Insert).push(&["x".into(), "y".into()]);
    batch.sync().unwrap();
    drop(store);

    let mut daemon = Daemon::serve(&sandbox, &["program.dl"]);
    for _ in 0..2 {
        assert_eq!((daemon.rows("blank"), daemon.rows("inner")), (vec!["a".into()], vec![]));
        assert_eq!(daemon.rows("starts_with"), ["x y"]);
        daemon.restart_with(&[]);
    }
}
