//! `repl`, fed through a pipe.

use crate::harness::{Daemon, Outcome, PATHS, Sandbox, assert_has};

fn in_memory(input: &str) -> Outcome {
    Sandbox::new().tidelog(&["repl", "--url", "127.0.0.1:0"]).stdin(input).exits(0)
}

#[test]
fn shows_the_views_changes_after_each_statement() {
    let input = "link(1, 2).\npath(X, Y) :- link(X, Y).\npath(X, Z) :-\n  path(X, Y), link(Y, Z).\n\
                 link(2, 3). link(2, 3).\n?- path(1, X).\n-link(1, _).\n";
    let expected =
        "+path(1, 2).\n+path(1, 3).\n+path(2, 3).\nno change\n2\n3\n-path(1, 2).\n-path(1, 3).\n";
    assert_eq!(in_memory(input).stdout, expected);
}

#[test]
fn a_relation_keeps_its_facts_when_it_gets_a_rule() {
    let input = "seen(a).\nseen(b).\n-seen(a).\nnext(b, c).\nseen(Y) :- seen(X), next(X, Y).\n?- seen(X).\n";
    assert!(in_memory(input).stdout.ends_with("+seen(\"c\").\nb\nc\n"));
}

#[test]
fn an_error_changes_nothing_and_the_session_goes_on() {
    let outcome =
        in_memory("n(1).\nbad(X) :- n(Y).\n:nonsense\nm(X) :- n(X).\n:program\n:quit\nn(2).\n");
    assert_has(&outcome.stderr, &["bad(X) :- n(Y).", ":nonsense"]);
    assert_eq!(outcome.stdout, "+m(1).\nn(1).\nm(X) :- n(X).\n");
}

#[test]
fn declarations_can_be_typed_too() {
    let input = ".decl n(a: number)\n.input n\n.decl m(a: number)\nm(x + 1) :- n(x).\nn(1).\n";
    assert_eq!(in_memory(input).stdout, "+m(2).\n");
}

#[test]
fn starts_from_a_program_with_its_includes_and_facts() {
    let sandbox = Sandbox::with(&[
        ("p.dl", "#include \"paths.dl\"\n"),
        ("paths.dl", PATHS),
        ("link.facts", "1\t2\n"),
    ]);
    let input = "start(X) :- path(X, _).\nwhy start(1)\nwhy-not start(2)\n";
    let printed = sandbox.tidelog(&["repl", "p.dl", "-F", "."]).stdin(input).ok();
    assert_has(&printed, &["+start(1).", "link(1, 2)", "path(2, _)"]);
}

#[test]
fn works_on_a_daemon_and_can_take_a_rule_back() {
    let daemon = Daemon::start(PATHS);
    let input = "link(1, 2).\npath(Y, X) :- link(X, Y).\n:undo\nlnik(3, 4).\n";
    let outcome = daemon.cli(&["repl"]).stdin(input).exits(0);
    let expected = "+path(1, 2).\n+path(2, 1).\n+path(2, 2).\n-path(2, 1).\n-path(2, 2).\n";
    assert_eq!(outcome.stdout, expected);
    assert_has(&outcome.stderr, &["lnik"]);
    assert_eq!(daemon.http.get("/v1/program", &[]).text, PATHS);
}

#[test]
fn only_a_statement_with_its_dot_writes() {
    let program = "can(U) :- admin(U).\nadmin(ann).\n";
    let daemon = Daemon::start(program);
    let input = "admin(eve)\nadmin(ann)\n+admin(eve)\n-admin(_)\nretract admin(ann)\n\
                 other(U) :- admin(U)\n  admin(bob).\nadmin(eve)\n:- admin(eve).\n# 1 comment\n\
                 admin('=') % is it one.\n-admin(ann)";
    let outcome = daemon.cli(&["repl"]).stdin(input).exits(0);
    assert_eq!(outcome.stdout, "false\ntrue\nfalse\nfalse\n");
    assert_eq!(outcome.stderr.matches("nothing was changed").count(), 7, "{}", outcome.stderr);
    let cut_short = daemon.cli(&["repl"]).stdin("other(U) :- admin(U),\n").refused();
    assert_has(&cut_short, &["ends inside a statement"]);
    assert_eq!(daemon.version(), 0);
}

#[test]
fn warnings_go_to_standard_error() {
    let sandbox = Sandbox::with(&[("p.dl", "host(1.2.3.4).")]);
    assert_has(
        &sandbox.tidelog(&["repl", "p.dl"]).stdin("").exits(0).stderr,
        &["`1.2.3.4` is read"],
    );
    let outcome = in_memory(
        "age(\"Jos\\u00e9\", 0).\nage(N, A), X = 10 / A\n-age(1.2.3.4, _).\nwhy-not age('\\xe9', 1)\n",
    );
    assert_has(
        &outcome.stderr,
        &["warning: `\\u00e9`", "division by zero", "`1.2.3.4`", "`\\xe9`"],
    );
}
