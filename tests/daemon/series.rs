//! Small transactions that wait together are evaluated together, and nobody can tell.

use super::*;
use crate::harness::*;

/// Each transaction moves the one token on, and every third then changes nothing.
fn moves(nodes: std::ops::Range<u64>) -> String {
    let step = |node: u64| {
        let idle = if node.is_multiple_of(3) { "-at(-1).\ncommit\n" } else { "" };
        format!("-at({}).\n+at({node}).\ncommit\n{idle}", node - 1)
    };
    nodes.map(step).collect()
}

#[test]
fn each_has_its_own_version_receipt_and_changes() {
    let daemon = Daemon::start("near(X) :- at(X). near(X + 1) :- near(X), at(Y), X < Y + 2.");
    let mut streams = ["near", "near(X), X > 0"].map(|goal| daemon.subscribe(&[("q", goal)]));
    streams.iter_mut().for_each(|stream| drop(stream.next_commit()));
    let receipts = json_lines(&daemon.http.post("/v1/changes?id=log", moves(1..300)).text);

    let changed = receipts.iter().filter(|receipt| receipt["inserted"] == 1);
    assert!(changed.map(|receipt| receipt["version"].as_u64().unwrap()).eq(1..300));
    assert!(receipts.is_sorted_by_key(|receipt| receipt["version"].as_u64()));
    for (stream, name) in streams.iter_mut().zip(["near", "goal"]) {
        assert_eq!(stream.next_commit(), commit(&format!("+{name}[1] +{name}[2] +{name}[3]"), 1));
        for at in 2..300 {
            assert_eq!(
                stream.next_commit(),
                commit(&format!("-{name}[{}] +{name}[{}]", at - 1, at + 2), at)
            );
        }
    }
    let past = daemon.http.get("/v1/query", &[("q", "near"), ("at", "200")]).ok();
    assert_eq!(past["rows"], serde_json::json!([[200], [201], [202]]));

    let again = json_lines(&daemon.http.post("/v1/changes?id=log", moves(1..310)).text);
    assert_eq!(again.iter().filter(|receipt| receipt["duplicate"] == true).count(), receipts.len());
    assert_eq!((daemon.version(), daemon.rows("at")), (309, vec!["309".into()]));
}

#[test]
fn one_that_is_refused_takes_no_other_with_it_and_the_next_does_not_mend_it() {
    let refusals = [
        (":- at(150).", "constraint_violated"),
        ("n(0) :- at(150). n(X + 1) :- n(X).", "limit_exceeded"),
    ];
    for (rules, code) in refusals {
        let daemon =
            Daemon::with(&format!("next(X + 1) :- at(X). {rules}"), &["--max-rounds", "50"]);
        let receipts = json_lines(&daemon.http.post("/v1/changes", moves(1..200)).text);
        let [.., last, refusal] = &receipts[..] else { panic!("{receipts:?}") };
        assert_eq!((&last["version"], &refusal["error"]["code"]), (&149.into(), &code.into()));
        assert_eq!(daemon.rows("next"), ["150"]);
        assert_eq!(daemon.commit(&["-at(149)", "+at(7)"]), 150);
        assert_eq!(daemon.rows("next"), ["8"]);
        assert_eq!(metric(&daemon, "rebuilds_total"), 0.0);
    }
}
