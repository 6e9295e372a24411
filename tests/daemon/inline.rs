//! An `inline` view is derived only when it is asked for.

use super::*;
use crate::harness::*;

const PROGRAM: &str = ".decl row, col, shown(n: number)
.decl cell(r: number, c: number) inline
cell(r, c) :- row(r), col(c).
shown(r) :- cell(r, r).
";

fn status_of(daemon: &Daemon, name: &str) -> Json {
    let relations = daemon.status()["relations"].clone();
    relations.as_array().unwrap().iter().find(|it| it["name"] == name).unwrap().clone()
}

#[test]
fn it_holds_no_rows_and_answers_queries_and_proofs() {
    let daemon = Daemon::start(PROGRAM);
    let first = daemon.commit(&["+row(1)", "+row(2)", "+col(2)"]);
    let cell = status_of(&daemon, "cell");
    assert_eq!((&cell["inline"], &cell["rows"]), (&true.into(), &0.into()));
    assert_eq!(daemon.rows("shown"), ["2"]);
    assert_eq!(daemon.rows("cell"), ["1 2", "2 2"]);
    assert_eq!(daemon.rows("cell(1, C)"), ["2"]);
    assert_eq!(daemon.rows("cell(R, C), R < C"), ["1 2"]);
    assert_has(&daemon.cli(&["why", "cell(1, 2)"]).ok(), &["row(1)", "col(2)"]);
    assert_has(&daemon.cli(&["why", "shown(2)"]).ok(), &["row(2)", "col(2)"]);
    assert_has(&daemon.cli(&["why-not", "cell(1, 3)"]).ok(), &["blocked  col(3)"]);

    daemon.commit(&["-row(1)"]);
    assert_eq!(daemon.rows("cell"), ["2 2"]);
    assert_eq!(daemon.cli(&["query", "cell(1, C)", "--at", &first.to_string()]).ok(), "2\n");
}

#[test]
fn a_subscriber_follows_it_and_can_resume() {
    let daemon = Daemon::start(PROGRAM);
    daemon.commit(&["+row(1)", "+col(2)"]);
    let mut stream = daemon.subscribe(&[("q", "cell")]);
    assert_eq!(stream.next_commit(), commit("+cell[1,2]", 1));
    daemon.commit(&["-row(1)", "+row(3)"]);
    assert_eq!(stream.next_commit(), commit("-cell[1,2] +cell[3,2]", 2));
    let mut resumed = daemon.subscribe(&[("q", "cell(_, 2)"), ("since", "1")]);
    assert_eq!(resumed.next_commit(), commit("-cell[1,2] +cell[3,2]", 2));
}

#[test]
fn an_install_may_add_or_drop_the_qualifier() {
    let mut daemon = Daemon::start(PROGRAM);
    daemon.commit(&["+row(1)", "+col(1)"]);
    for (text, held) in [(PROGRAM.replace(" inline", ""), 1), (PROGRAM.into(), 0)] {
        install(&daemon, "", &text).ok();
        assert_eq!(status_of(&daemon, "cell")["rows"], held);
        daemon.restart_with(&[]);
        assert_eq!(status_of(&daemon, "cell")["rows"], held);
        assert_eq!([daemon.rows("cell"), daemon.rows("shown")], [["1 1"], ["1"]]);
    }
}
