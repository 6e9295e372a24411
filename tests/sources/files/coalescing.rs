//! A source that may make one version of several transactions.

use super::*;

const CONFIG: &str = "[sources.log]\nkind = \"file\"\npath = \"in.log\"\ncoalesce = true\n";

/// Each transaction moves the one fact on by a step.
fn steps(range: std::ops::Range<u64>) -> String {
    range.map(|step| format!("-n({step}).\n+n({}).\ncommit\n", step + 1)).collect()
}

#[test]
fn a_backlog_takes_few_versions_and_no_transaction_is_split_or_repeated() {
    let sandbox = Sandbox::with(&[("in.log", "")]);
    let mut daemon = serve(&sandbox, &format!("{COPY}:- n(X), n(Y), X < Y."), CONFIG);
    append(&sandbox, "in.log", steps(0..5_000));
    settles(&daemon, "seen", &["5000"]);
    wait(&daemon, "5,000 transactions", || source(&daemon)["transactions"] == 5_000);
    assert!(daemon.version() < 2_500, "{}", daemon.version());
    append(&sandbox, "in.log", steps(5_000..10_000));
    daemon.restart();
    settles(&daemon, "seen", &["10000"]);
}

#[test]
fn a_refusal_names_its_own_transaction_and_those_before_it_commit() {
    let log = format!("{}+n(-1).\ncommit\n{}", steps(0..500), steps(500..1_000));
    let daemon =
        serve(&Sandbox::with(&[("in.log", &log)]), &format!("{COPY}:- n(X), X < 0."), CONFIG);
    fails(&daemon, "stopped", &["1502", "X = -1"]);
    assert_eq!(daemon.rows("seen"), ["500"]);
}
